"""Quadrature rules: Gauss–Legendre on given panels, and Gauss–Lobatto for adaptive integration."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from lifelines_iph._typing import Floats

_standard_rule = cache(legendre.leggauss)


def gauss_legendre(edges: Floats, order: int) -> tuple[Floats, Floats]:
    """The nodes and weights of the composite rule, with ``order`` nodes between adjacent edges."""
    positions, weights = _standard_rule(order)
    half_widths = np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + half_widths * (1 + positions)
    return nodes.ravel(), (half_widths * weights).ravel()
