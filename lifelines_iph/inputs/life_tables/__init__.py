"""Read life tables. ``table_columns`` is the entry point.

A *population* is a set of rows that share their covariates, and so has each age at most once.
Throughout, ``groups`` numbers the population of each row.
"""
