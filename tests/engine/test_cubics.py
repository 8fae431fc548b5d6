"""Piecewise cubics, against SciPy's splines."""

import numpy as np
from scipy.interpolate import CubicSpline

from lifelines_iph.engine.cubics import cubics


def test_they_are_scipys_between_the_knots_and_straight_beyond():
    random, knots = np.random.default_rng(0), np.array([-1.0, -0.2, 0.1, 1.5, 2.0])
    spline = CubicSpline(knots, random.normal(size=(3, knots.size)), axis=1)
    u = np.r_[knots, random.uniform(-3, 4, 95)].reshape(4, 25)
    inside = u.clip(knots[0], knots[-1])
    heights, slopes = cubics(knots, spline.c[::-1].T, u)
    np.testing.assert_allclose(slopes, spline(inside, 1), atol=1e-12)
    np.testing.assert_allclose(heights, spline(inside) + slopes * (u - inside), atol=1e-12)
