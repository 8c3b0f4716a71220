"""Proves from a rule's traced program that it is smooth in τ. Start at `proof.py`."""
