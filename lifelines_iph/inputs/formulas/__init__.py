"""Formulas and categories, and the design matrices that they make."""
