"""Build design matrices from formulas and lists of columns.

``design`` is the entry point. ``syntax`` parses a formula into terms, each a product of factors.
``factors`` evaluates one factor, with ``expressions`` guarding its arithmetic. ``formula``
multiplies the factors into columns, and ``categories`` finds the levels of categorical covariates.
"""
