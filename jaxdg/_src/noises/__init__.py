"""How a set's value becomes a reward."""
