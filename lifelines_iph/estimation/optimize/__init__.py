"""Global minimisation of the objective, which usually has many local optima.

``search`` adds one phase at a time. At each size ``starts`` draws starting points, ``em`` improves
them, ``descent`` takes each to a local optimum, ``multistart`` chooses the best, and ``polish``
finishes that one to full precision.

Throughout, ``x`` is a parameter vector, or a matrix with one in each row. A *value* is that of the
objective, so lower is better. Tolerances are in *units*: a unit is the change in the objective that
is worth about 1 in log-likelihood, as ``Criterion.unit`` gives it.
"""
