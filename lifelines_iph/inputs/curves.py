"""Curves in place of straight lines: more columns of a design, for a prior to hold back."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh, null_space

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.observations import weighted_quantiles
from lifelines_iph.inputs.columns import listing, numbers, show
from lifelines_iph.inputs.formulas.design import Design

#: The quantiles of a column at which its curve has knots. Beyond the outer ones it is straight.
_SHARES = np.linspace(0.025, 0.975, 7)


class Curve(NamedTuple):
    """Natural cubic splines in one column, uncorrelated with it and with each other."""

    column: Hashable
    knots: Floats
    #: Of each spline (across) at each knot (down).
    heights: Floats
    #: How much more each spline bends than the first, which is the smoothest.
    roughness: Floats

    @classmethod
    def learn(cls, column: Hashable, values: Floats, weights: Floats) -> Curve:
        knots = np.unique(weighted_quantiles(values, weights, _SHARES))
        if knots.size < 3:  # nearly all have one value, so place the knots among the others
            distinct = np.unique(values)
            knots = np.unique(weighted_quantiles(distinct, np.ones(distinct.size), _SHARES))
        if knots.size < 3:
            raise ValueError(
                f"Column {show(column)} has fewer than three values, so it cannot have a curve. "
                "Leave it out of curved."
            )
        basis, shares = _splines(knots, np.eye(knots.size), values), weights / weights.sum()
        gram = basis.T @ (basis * shares[:, None])
        bent = null_space(np.vander(_scaled(knots, knots), 2).T @ gram)
        # Slopes are compared from knot to knot, so a curve bends most where the data are dense.
        bends = np.diff(bent, 2, axis=0)
        roughness, axes = eigh(bends.T @ bends, bent.T @ gram @ bent)
        heights = bent @ axes
        return cls(column, knots, heights * np.sign(heights[0]), roughness / roughness[0])

    @property
    def name(self) -> str:
        return f"curve({self.column})"

    def matrix(self, df: pd.DataFrame) -> Floats:
        return _splines(self.knots, self.heights, numbers(df, self.column))


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvedDesign(Design):
    """A design, and after its columns those of some curves."""

    straight: Design
    curves: Sequence[Curve]

    @classmethod
    def of(cls, straight: Design, curves: Sequence[Curve]) -> CurvedDesign:
        extra = [f"{own.name}[{k + 1}]" for own in curves for k in range(own.roughness.size)]
        names = [*straight.names, *extra]
        return cls(names, straight.levels, straight.formula, straight=straight, curves=curves)

    @property
    def places(self) -> dict[str, tuple[slice, Floats]]:
        """By name, each curve's columns and their roughness."""
        result, first = {}, len(self.straight.names)
        for curve in self.curves:
            result[curve.name] = slice(first, first + curve.roughness.size), curve.roughness
            first += curve.roughness.size
        return result

    def sources(self, df: pd.DataFrame) -> list[set[Hashable]]:
        extra = [{curve.column} for curve in self.curves for _ in curve.roughness]
        return [*self.straight.sources(df), *extra]

    def matrix(self, df: pd.DataFrame) -> Floats:
        parts = [self.straight.matrix(df), *(curve.matrix(df) for curve in self.curves if len(df))]
        return np.asfortranarray(np.hstack(parts)) if len(df) else np.empty((0, len(self.names)))


def with_curves(
    design: Design, columns: Sequence[Hashable], df: pd.DataFrame, weights: Floats
) -> Design:
    if not columns or isinstance(design, CurvedDesign):
        return design
    numeric = [name for name in design.names if design.levels.get(name, []) is None]
    if unfit := [name for name in columns if name not in numeric]:
        raise ValueError(
            f"curved names {listing(unfit)}, but a curve takes the place of a numeric column that "
            f"is a term of formula by itself. Those are: {listing(numeric) or 'none'}."
        )
    return CurvedDesign.of(design, [Curve.learn(c, numbers(df, c), weights) for c in columns])


def _splines(knots: Floats, heights: Floats, values: Floats) -> Floats:
    at = _scaled(values, knots)
    inside, spline = at.clip(0, 1), CubicSpline(_scaled(knots, knots), heights, bc_type="natural")
    return spline(inside) + spline(inside, 1) * (at - inside)[:, None]


def _scaled(values: Floats, knots: Floats) -> Floats:
    return (values - knots[0]) / (knots[-1] - knots[0])
