"""What identifies a function, a noise or a policy, in stores and in the seeds of cells."""
