"""The one place where a frame is checked and becomes arrays."""
