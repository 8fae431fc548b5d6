"""The lifelines subclasses: settings, signatures and docstrings."""
