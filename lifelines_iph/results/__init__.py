"""The immutable fit, and what it answers."""
