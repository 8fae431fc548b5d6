"""Between the user's units and the standardised ones that the parameter vector is in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax

from lifelines_iph._typing import Flags, Floats, Integers, Numeric
from lifelines_iph.estimation.blocks import (
    NO_WHITENING,
    ByDesign,
    Names,
    Whitening,
    whitening_matrix,
)
from lifelines_iph.estimation.parameters import LOG_ZERO, Covariates, Model

#: Columns are turned if a unit combination of them has less variance than this. Otherwise the
#: optimisers and the Hessian cope, and turning would only cost time.
_CORRELATED = 0.02
#: A combination of standardised columns with a smaller spread is rounding error.
_REDUNDANT = 1e-11
_ROWS_AT_ONCE = 8192


class Scaling(NamedTuple):
    """The mean and standard deviation of each column of the four design matrices, and the turn
    that makes a matrix's standardised columns uncorrelated where they were nearly collinear.
    """

    means: ByDesign[Floats]
    scales: ByDesign[Floats]
    whitening: Whitening = NO_WHITENING

    @classmethod
    def of(cls, matrices: Sequence[Floats], weights: Floats, count: float) -> Scaling:
        """For rows that stand for ``count`` subjects. A constant column will become zeros."""
        shares, unbiased = weights / weights.sum(), 1 + 1 / max(count - 1, 1)
        means, scales = [shares @ matrix for matrix in matrices], []
        for matrix, mean in zip(matrices, means, strict=True):
            constant = is_constant(matrix)
            mean[constant] = matrix[0, constant]
            squares = [shares @ (own - at) ** 2 for own, at in zip(matrix.T, mean, strict=True)]
            scales.append(np.where(constant, 1.0, np.sqrt(np.array(squares) * unbiased)))
        return cls(ByDesign._make(means), ByDesign._make(scales))

    def standardize(self, matrices: Sequence[Floats]) -> Covariates:
        """In place: at ten million rows a copy is 80 MB a column."""
        for matrix, mean, spread in zip(matrices, self.means, self.scales, strict=True):
            matrix -= mean
            matrix /= spread
        return self.whitened(Covariates(*matrices))

    def whitened(self, standardized: Covariates) -> Covariates:
        return Covariates(*map(_turned, standardized, self.whitening))

    def per_unit(self, *designs: str) -> Floats:
        """The matrix that takes the vector's coefficients to those per unit of each column."""
        widths = ByDesign[int]._make(map(len, self.means))
        scales = np.concatenate([getattr(self.scales, name) for name in designs])
        return whitening_matrix(self.whitening, widths, *designs) / scales[:, None]


def is_constant(matrix: Floats) -> Flags:
    """Whether each column varies by no more than rounding."""
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    return high / 2 - low / 2 <= 5e-15 * np.abs(high)


def ridge_whitening(standardized: Floats, ridge: Floats, fixed: Flags) -> Floats | None:
    """The least change that makes the columns' covariance, plus a ridge, the identity.

    The ``fixed`` columns keep their axes, as a lasso needs.
    """
    free = np.flatnonzero(~fixed)
    if not nearly_collinear(standardized, free, ridge[free]):
        return None
    root = np.vstack([covariance_root(standardized, free), np.diag(np.sqrt(ridge[free]))])
    _, lengths, axes = np.linalg.svd(root, full_matrices=False)
    result = np.eye(fixed.size)
    result[np.ix_(free, free)] = axes.T / lengths @ axes
    return result


def nearly_collinear(standardized: Floats, columns: Integers, ridge: Numeric = 0.0) -> bool:
    if columns.size < 2:
        return False
    gram = (standardized.T @ standardized)[np.ix_(columns, columns)] / len(standardized)
    return bool(np.linalg.eigvalsh(gram + ridge * np.eye(columns.size))[0] < _CORRELATED)


def covariance_root(matrix: Floats, columns: Integers, weights: Floats | None = None) -> Floats:
    """R with R'R the covariance of some columns. Forming that itself would lose half the digits."""
    weights = np.ones(len(matrix)) if weights is None else weights
    root: Any = np.zeros((columns.size + 1,) * 2)
    for first in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        part = np.insert(matrix[rows, columns], 0, 1.0, axis=1) * np.sqrt(weights[rows, None])
        root = np.linalg.qr(np.vstack([root, part]), mode="r")
    return root[1:, 1:] / np.sqrt(weights.sum())


def prior_whitening(
    standardized: Floats, weights: Floats, shrunk: Flags, families: Sequence[Integers]
) -> Floats | None:
    """Makes each family's shrunk columns uncorrelated, with each other and with its other ones.

    A family is the columns that share a covariate. An even prior on the turned columns then does
    not depend on a reference level, or on the origin of a polynomial or an interaction.
    """
    result = ridge_whitening(standardized, np.zeros(shrunk.size), shrunk)
    for family in families:
        free, held = family[~shrunk[family]], family[shrunk[family]]
        if family.size < 2 or not held.size:
            continue
        root, n = covariance_root(standardized, np.append(free, held), weights), free.size
        _, lengths, axes = np.linalg.svd(root[n:, n:])
        own = axes.T / np.where(lengths > _REDUNDANT, lengths, 1.0) @ axes
        result = np.eye(shrunk.size) if result is None else result
        result[np.ix_(held, held)] = own
        result[np.ix_(free, held)] = -np.linalg.solve(root[:n, :n], root[:n, n:] @ own)
    return result


def _turned(matrix: Floats, by: Floats | None) -> Floats:
    """Without BLAS, whose sums depend on a row's place: equal rows must stay equal."""
    if by is None:
        return matrix
    result = np.zeros(matrix.shape, order="F")
    for first in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        for source, target in np.argwhere(by):
            result[rows, target] += by[source, target] * matrix[rows, source]
    return result


class ReportedParameters:
    """The parameters as the user reads them: in the data's units, at covariates zero.

    In the vector's order, but with a coefficient for each jump and per-phase covariate.
    ``order`` sorts them into lifelines' blocks, where each log rate is the intercept of its own.
    """

    def __init__(self, model: Model, scaling: Scaling, names: Names) -> None:
        self.model, self.scaling = model, scaling
        self._phase_means = np.append(scaling.means.exits, scaling.means.moves)
        self._beta, self._gamma = scaling.per_unit("intensity"), scaling.per_unit("shape")
        self._by_phase = scaling.per_unit("exits", "moves")
        entries = [(at, block.kind) for block in model.blocks for at in block.labels(model, names)]
        blocks = list(dict.fromkeys(label[0] for label, _ in entries))
        self.order: Integers = np.argsort([blocks.index(e[0][0]) for e in entries], kind="stable")
        self.labels = [entries[i][0] for i in self.order]
        kinds = np.array([entries[i][1] for i in self.order])
        self.is_baseline: Flags = kinds == "baseline"
        self.is_regression: Flags = self.order < model.regression.stop
        #: The coefficients of covariates, per-phase ones included.
        self.is_effect: Flags = kinds == "effect"

    def values(self, x: Floats) -> Floats:
        model, means = self.model, self.scaling.means
        own = x[: model.effects.start].copy()
        own[model.beta], own[model.gamma] = self._beta @ x[model.beta], self._gamma @ x[model.gamma]
        own[self._theta] -= means.shape @ own[model.gamma]
        effects = model.phase_coefficients(x) @ self._by_phase.T
        own[model.log_rates] -= self._rate_shift(x) + effects @ self._phase_means
        if model.free_initial:
            own[model.logits] = log_softmax(own[model.logits])
        return np.append(own, effects[model.acts_on])[self.order]

    def vector(self, values: Floats) -> Floats:
        """The inverse of :meth:`values`."""
        model, means = self.model, self.scaling.means
        own = np.empty(values.size)
        own[self.order] = values
        x = np.append(own[: model.effects.start], np.zeros(model.effect_basis.shape[1]))
        effects = np.zeros(model.acts_on.shape)
        effects[model.acts_on] = own[model.effects.start :]
        x[self._theta] += means.shape @ x[model.gamma]
        x[model.beta] = np.linalg.solve(self._beta, x[model.beta])
        x[model.gamma] = np.linalg.solve(self._gamma, x[model.gamma])
        by_jump = np.linalg.solve(self._by_phase, effects.T).T
        x[model.effects] = by_jump[model.acts_on] @ model.effect_basis
        x[model.log_rates] += self._rate_shift(x) + effects @ self._phase_means
        x[model.baseline] = x[model.baseline].clip(LOG_ZERO)
        return x

    def flags(self, entries: Flags) -> Flags:
        """Flags on the vector, as flags on the labels. A rate's flag extends to its effects."""
        model = self.model
        effects = entries[model.log_rates][np.nonzero(model.acts_on)[0]]
        return np.append(entries[: model.effects.start], effects)[self.order]

    @property
    def _theta(self) -> list[int]:
        first = self.model.log_clock.start
        return [first + i for i, name in enumerate(self.model.clock_start) if name == "theta"]

    def _rate_shift(self, x: Floats) -> float:
        """The log of the mean subject's operational time at the reference time."""
        model = self.model
        predictor = np.array([model.link_offsets @ x[model.beta]])
        log_link = predictor if isinstance(model.link, str) else np.log(model.link(predictor))
        return model.log_reference(x) + float(log_link[0])
