"""Piecewise cubics on shared knots, extrapolated linearly beyond the outer knots."""

import numpy as np

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.compilation import kernel


def cubics(knots: Floats, coefficients: Floats, u: Numeric) -> tuple[Floats, Floats]:
    """The values and the first derivatives of several piecewise cubics at the points ``u``.

    ``coefficients`` has shape (..., pieces, 4). Its last axis holds the rising powers of the
    distance from a piece's first knot, and the leading axes index the curves. Both results have
    those leading axes, followed by the shape of ``u``.
    """
    curves = np.array(coefficients, order="C").reshape(-1, *coefficients.shape[-2:])
    points = np.require(np.ravel(u), float, ["C", "W"])
    heights, slopes = (np.empty((len(curves), points.size)) for _ in range(2))
    _evaluate(np.array(knots), curves, points, heights, slopes)
    shape = coefficients.shape[:-2] + np.shape(u)
    return heights.reshape(shape), slopes.reshape(shape)


@kernel
def _evaluate(knots: Floats, curves: Floats, u: Floats, heights: Floats, slopes: Floats) -> None:
    """Fill ``heights`` and ``slopes``, each of shape (curves, points), by Horner's rule."""
    first, last = knots[0], knots[knots.size - 1]
    for n in range(np.uintp(u.size)):
        clipped = first if u[n] < first else last if u[n] > last else u[n]
        piece = np.uintp(0)
        for k in range(1, knots.size - 1):
            piece += np.uintp(clipped >= knots[k])
        x = clipped - knots[piece]
        beyond = u[n] - clipped
        for i in range(curves.shape[0]):
            c = curves[i, piece]
            higher_terms = c[2] + x * c[3]
            secant = c[1] + x * higher_terms
            slopes[i, n] = slope = secant + x * (higher_terms + x * c[3])
            heights[i, n] = c[0] + x * secant + beyond * slope
