"""Resolves a public call's arguments into a `Cell`, which is all that engines and the theory see.

They ask its facts, and never a user's class or signature. Start at `cell.py`.
"""
