"""Clocks, links, structures and the laws that they make."""
