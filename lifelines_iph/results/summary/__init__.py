"""A fit's printed summary."""
