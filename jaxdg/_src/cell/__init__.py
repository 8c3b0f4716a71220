"""Resolves a public call's arguments into a `Cell`, which is all that engines and the theory see.

Only here are users' classes and signatures inspected. Start at `cell.py`.
"""
