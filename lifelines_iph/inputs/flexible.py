"""The design of a flexible fit, which takes covariates with gaps, outliers and unseen levels.

It is an ordinary design whose columns are then made robust, followed by an indicator of the gaps in
each covariate that had any. Curves are added to it as to any other design.

Settings
--------
_CLIPPED_TAIL
    The proportion of subjects at each end of a column who count as being at that quantile.
_FENCE
    A value counts for at most this many interdecile ranges beyond the nearer decile, apart from its
    rank. That limits the harm of a code such as 999 in more than ``_CLIPPED_TAIL`` of the rows.
    A value is wild if it lies beyond the clipped range by this many times that range's length,
    and for a positive column also by that range's length on the log scale.
_N_KNOTS
    The quantiles between which a score is interpolated.
_CURVE_TERMS
    The basis functions of each curve. The prior would leave almost nothing of rougher ones.
_SUBJECTS_PER_CURVE, _MAX_CURVES
    Wider data get no curves. They could not support them, and the cost is cubic in the columns.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lifelines_iph._typing import Flags, Floats
from lifelines_iph.estimation.observations import weighted_quantiles
from lifelines_iph.inputs.columns import refuse_missing
from lifelines_iph.inputs.curves import Curve, CurvedDesign
from lifelines_iph.inputs.formulas import categories
from lifelines_iph.inputs.formulas.design import Design, covariates_of
from lifelines_iph.inputs.limits import MAX_TEXT_LEVELS
from lifelines_iph.inputs.missing import filled, gaps_in, learn_fill_values, with_value

_CLIPPED_TAIL = 0.005
_FENCE = 3.0
_N_KNOTS = 21
_CURVE_TERMS = 3
_SUBJECTS_PER_CURVE = 5
_MAX_CURVES = 150


class RobustScore(NamedTuple):
    """An increasing function of a column, linear between ``knots`` and constant beyond them.

    ``heights`` are its values at the knots, on the column's own scale. ``mean`` is its mean in the
    fitted data, which stands in for a gap, and for the ``wild`` values that those data had. These
    are taken for errors or codes. Any other value beyond the knots is taken as real, and clipped.
    """

    knots: Floats
    heights: Floats
    mean: float
    wild: Floats = np.empty(0)

    @classmethod
    def learn(cls, values: Floats, weights: Floats, n_subjects: float, ranked: bool) -> RobustScore:
        """Clip the tails, which always hold the most extreme subject at each end.

        If ``ranked``, the score is halfway between the clipped values and their normal scores. The
        first keep a straight effect straight, and the second suit a skewed covariate.
        """
        tail = min(max(_CLIPPED_TAIL, 1 / n_subjects), 0.25)
        levels = special.ndtr(np.linspace(special.ndtri(tail), 0, _N_KNOTS // 2 + 1))
        lower = weighted_quantiles(values, weights, np.append(levels, 0.1))
        upper = -weighted_quantiles(-values, weights, np.append(levels, 0.1))
        margin = _FENCE * (upper[0] - lower[0]) or np.inf
        skewed_limit = upper[0] ** 2 / lower[0] if lower[0] > 0 else -np.inf
        tame = (values >= lower[0] - margin) & (values <= max(upper[0] + margin, skewed_limit))
        if not tame.all():
            n_tame = n_subjects * weights[tame].sum() / weights.sum()
            score = cls.learn(values[tame], weights[tame], n_tame, ranked)
            return score._replace(wild=np.union1d(score.wild, values[~tame]))
        knots = np.unique([lower[:-1], upper[:-1]])
        if knots.size == 1:  # nearly everyone has the same value
            knots = np.unique([values.min(), values.max()])
        heights = knots
        if not ranked:
            knots = heights = np.unique(knots[[0, -1]])
        elif knots.size > 2:
            reach = _FENCE * (upper[-1] - lower[-1]) or np.inf
            fenced = knots.clip(lower[-1] - reach, upper[-1] + reach)
            heights = _blended(knots, fenced, values, weights / weights.sum())
        mean = weights @ np.interp(values, knots, heights) / weights.sum()
        return cls(knots, heights, float(mean))

    def __call__(self, values: Floats) -> Floats:
        scores = np.interp(values, self.knots, self.heights)
        return np.where(np.isin(values, self.wild), self.mean, scores)


def _blended(knots: Floats, heights: Floats, values: Floats, proportions: Floats) -> Floats:
    """Average some heights with the knots' normal scores, given the same mean and variance."""
    below = proportions @ (values[:, None] < knots)
    above = proportions @ (values[:, None] > knots)
    normal_scores = special.ndtri((1 + below - above) / 2)

    def moments(at_knots: Floats) -> tuple[float, float]:
        by_row = np.interp(values, knots, at_knots)
        mean = float(proportions @ by_row)
        return mean, float(np.sqrt(proportions @ (by_row - mean) ** 2))

    mean, sd = moments(heights)
    normal_mean, normal_sd = moments(normal_scores)
    return (heights + mean + sd * (normal_scores - normal_mean) / normal_sd) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class FlexibleDesign(Design):
    """The columns of ``plain`` made robust, followed by the indicators of gaps.

    Attributes
    ----------
    scores
        For each column of ``plain``, the function that it passes through. None for a column that
        depends on categories alone.
    fill_values
        Each covariate's median or mode. It holds the place of a gap or an unseen level while
        ``plain`` is evaluated, and for a number inside a formula's transform it is the imputation.
    indicated
        The covariates whose gaps have an indicator. With more covariates than subjects, none has.
    imputes
        If not, a gap is an error.
    """

    plain: Design
    scores: Sequence[RobustScore | None]
    fill_values: dict[Hashable, Any]
    indicated: list[Hashable]
    imputes: bool

    @classmethod
    def of(cls, plain: Design, indicated: list[Hashable], **fields: Any) -> FlexibleDesign:
        """Name the indicators as in ``missing(age)``."""
        names = [*plain.names, *(f"missing({name})" for name in indicated)]
        return cls(names, plain.levels, plain.formula, plain=plain, indicated=indicated, **fields)

    @classmethod
    def learn_from(
        cls,
        df: pd.DataFrame,
        spec: Any,
        reserved: Collection[Hashable],
        weights: Floats,
        n_subjects: float,
        imputes: bool,
    ) -> FlexibleDesign:
        """Learn the design of a formula, as :meth:`Design.learn` takes it, from weighted rows."""
        labels, declared = covariates_of(df, spec, reserved)
        gaps = {label: gaps_in(df, label) for label in labels}
        if not imputes:
            for label in labels:
                refuse_missing(df, gaps[label], label)
        elif not isinstance(spec, str):  # an empty column says nothing
            spec = labels = [label for label in labels if not gaps[label].all()]
        fill_values = learn_fill_values(df, labels, weights, declared)
        rows = _without_ids(filled(df, fill_values), labels, fill_values)
        counts = weights * n_subjects / weights.sum()
        plain = Design.learn(rows, spec, reserved, allow_constant=True, counts=counts)
        scores: list[RobustScore | None] = []
        columns = zip(plain.names, plain.sources(rows.head(1)), plain.matrix(rows).T, strict=True)
        for name, used, values in columns:
            if all(plain.levels[label] is not None for label in used):
                scores.append(None)
                continue
            is_main_effect = used == {name}
            seen = ~gaps[name] if is_main_effect else np.ones(len(df), bool)
            n_seen = counts[seen].sum()
            scores.append(RobustScore.learn(values[seen], weights[seen], n_seen, is_main_effect))
        is_wide = len(labels) > n_subjects
        indicated = [label for label in labels if gaps[label].any() and not is_wide]
        return cls.of(plain, indicated, scores=scores, fill_values=fill_values, imputes=imputes)

    @property
    def continuous(self) -> list[Hashable]:
        """The numeric covariates that are terms by themselves, and have over two values."""
        pairs = zip(self.plain.names, self.scores, strict=True)
        return [name for name, score in pairs if score and score.knots.size > 2]

    def sources(self, df: pd.DataFrame) -> list[set[Hashable]]:
        """An indicator of gaps is its own source: it is no part of its covariate's effect."""
        indicators = [{name} for name in self.names[len(self.plain.names) :]]
        rows = df if self.formula is None else self._known(df)[0]
        return [*self.plain.sources(rows), *indicators]

    def matrix(self, df: pd.DataFrame) -> Floats:
        rows, unknown = self._known(df)
        matrix = self.plain.matrix(rows)
        if averaged := {name: flags for name, flags in unknown.items() if self.levels[name]}:
            matrix += self._to_average_level(rows, averaged, matrix)
        for name, score, values in zip(self.plain.names, self.scores, matrix.T, strict=True):
            if score is not None:
                values[:] = score(values)
                if name in unknown:
                    values[unknown[name]] = score.mean
        indicators = [gaps_in(df, name) for name in self.indicated]
        return np.asfortranarray(np.column_stack([matrix, *indicators]))

    def _known(self, df: pd.DataFrame) -> tuple[pd.DataFrame, dict[Hashable, Flags]]:
        """Return the frame with its unknown values replaced, and their rows in each column."""
        rows = df.copy(deep=False)
        unknown = {}
        for name, levels in self.levels.items():
            gaps = gaps_in(df, name)
            if not self.imputes:
                refuse_missing(df, gaps, name)
            flags = gaps if levels is None else categories.level_codes(df[name], levels) < 0
            if flags.any():
                rows[name] = with_value(df[name], flags, self.fill_values[name])
                unknown[name] = flags
        return rows, unknown

    def _to_average_level(
        self, rows: pd.DataFrame, unknown: dict[Hashable, Flags], matrix: Floats
    ) -> Floats:
        """Return what to add to the matrix, so that an unknown level is the known ones' average.

        The levels count equally, because their average is then the prior mean of a new one.
        """
        change = np.zeros(matrix.shape)
        if self.formula is None:
            sources = self.plain.sources(rows)
            for name, flags in unknown.items():
                cells = np.ix_(flags, np.array([used == {name} for used in sources], bool))
                change[cells] = 1 / len(self.levels[name] or ()) - matrix[cells]
            return change
        for name, flags in unknown.items():
            levels = self.levels[name] or []
            subjects = rows[flags].copy()
            for level in levels:
                subjects[name] = level
                change[flags] += (self.plain.matrix(subjects) - matrix[flags]) / len(levels)
        return change


def _without_ids(
    df: pd.DataFrame, labels: list[Hashable], fill_values: dict[Hashable, Any]
) -> pd.DataFrame:
    """Keep only the commonest levels of a text column that would be refused as an id.

    The others, and any that occur once, become unseen levels.
    """
    result = df.copy(deep=False)
    for label in labels:
        if not isinstance(fill_values[label], str) or (series := df[label]).dtype == "category":
            continue
        counts = Counter(series.astype(str))
        if categories.looks_like_id(len(counts), len(df)) and categories.is_categorical(
            df, label, allow_ids=True
        ):
            commonest = sorted(counts, key=lambda level: (-counts[level], level))
            kept = [level for level in commonest[: MAX_TEXT_LEVELS - 1] if counts[level] > 1]
            is_rare = ~series.astype(str).isin(kept).to_numpy()
            result[label] = with_value(series, is_rare, fill_values[label]).astype("category")
    return result


def with_all_curves(design: Design, df: pd.DataFrame, weights: Floats, n_subjects: float) -> Design:
    """Give a curve to each continuous covariate of a flexible design, which may have strata.

    A curve is a function of the covariate's score, and is learnt from the rows without a gap.
    """
    flexible = getattr(design, "unstratified", design)
    assert isinstance(flexible, FlexibleDesign)
    names = flexible.continuous
    if not 0 < len(names) <= min(n_subjects / _SUBJECTS_PER_CURVE, _MAX_CURVES):
        return design
    matrix = flexible.matrix(df)
    curves = []
    for name in names:
        seen = ~gaps_in(df, name)
        scores = matrix[seen, flexible.names.index(name)]
        curves.append(Curve.learn(name, scores, weights[seen]).smoothest(_CURVE_TERMS))
    return CurvedDesign.of(design, curves)
