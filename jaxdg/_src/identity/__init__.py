"""What identifies a function, a noise or a policy: in compiled code, stores and seeds.

Data is known by its `fingerprint`. A user's code is known by the digest of its traced program,
which `tracing` makes and `sameness` compares.
"""
