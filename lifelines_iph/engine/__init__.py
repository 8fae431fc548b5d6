"""Compiled numerical kernels, which take and return plain arrays."""
