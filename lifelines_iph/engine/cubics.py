"""Piecewise cubics on shared knots, continued as straight lines beyond them."""

import numpy as np

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.engine.compilation import kernel


def cubics(knots: Floats, coefficients: Floats, u: Numeric) -> tuple[Floats, Floats]:
    """The heights and the slopes of some curves, each with the shape of ``u``.

    The last two axes of ``coefficients`` are the pieces, and the rising powers of the distance
    from a piece's first knot. Any axes before those tell the curves apart.
    """
    curves = np.array(coefficients, order="C").reshape(-1, *coefficients.shape[-2:])
    points = np.require(np.ravel(u), float, ["C", "W"])
    heights, slopes = (np.empty((len(curves), points.size)) for _ in range(2))
    _evaluate(np.array(knots), curves, points, heights, slopes)
    shape = coefficients.shape[:-2] + np.shape(u)
    return heights.reshape(shape), slopes.reshape(shape)


@kernel
def _evaluate(knots: Floats, curves: Floats, u: Floats, heights: Floats, slopes: Floats) -> None:
    first, last = knots[0], knots[knots.size - 1]
    for n in range(np.uintp(u.size)):
        inside = first if u[n] < first else last if u[n] > last else u[n]
        piece = np.uintp(0)
        for k in range(1, knots.size - 1):
            piece += np.uintp(inside >= knots[k])
        x, beyond = inside - knots[piece], u[n] - inside
        for i in range(curves.shape[0]):
            own = curves[i, piece]
            upper = own[2] + x * own[3]
            mean = own[1] + x * upper
            slopes[i, n] = slope = mean + x * (upper + x * own[3])
            heights[i, n] = own[0] + x * mean + beyond * slope
