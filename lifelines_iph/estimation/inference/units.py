"""Between the user's units and the standardised ones that the parameter vector is in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.blocks import ByDesign, Names
from lifelines_iph.estimation.parameters import LOG_ZERO, Covariates, Model


class Units(NamedTuple):
    """The mean and standard deviation of each column of the four design matrices."""

    means: ByDesign[Floats]
    spreads: ByDesign[Floats]

    @classmethod
    def of(cls, matrices: Sequence[Floats], weights: Floats) -> Units:
        total = weights.sum()
        count = total if (weights % 1 == 0).all() else np.count_nonzero(weights)
        means = ByDesign(*(weights @ matrix / total for matrix in matrices))
        variances = (
            np.array([weights @ (column - at) ** 2 for column, at in zip(m.T, mean, strict=True)])
            for m, mean in zip(matrices, means, strict=True)
        )
        unbiased = count / max(count - 1, 1)
        return cls(means, ByDesign(*(np.sqrt(v / total * unbiased) for v in variances)))

    def standardize(self, matrices: Sequence[Floats]) -> Covariates:
        """In place: at ten million rows a copy is 80 MB a column."""
        for matrix, mean, spread in zip(matrices, self.means, self.spreads, strict=True):
            matrix -= mean
            matrix /= spread
        return Covariates(*matrices)


class Report:
    """The parameters as the user reads them: in the data's units, at covariates zero.

    In the vector's order, but with a coefficient for each jump and per-phase covariate.
    ``order`` sorts them into lifelines' blocks, where each log rate is the intercept of its own.
    """

    def __init__(self, model: Model, units: Units, names: Names) -> None:
        self.model, self.units = model, units
        self._phase_means, self._phase_spreads = (np.append(p.exits, p.moves) for p in units)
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
        model, (means, spreads) = self.model, self.units
        own = x[: model.effects.start].copy()
        own[model.beta] /= spreads.intensity
        own[model.gamma] /= spreads.shape
        own[self._theta] -= means.shape @ own[model.gamma]
        effects = model.phase_coefficients(x) / self._phase_spreads
        own[model.log_rates] -= self._rate_shift(x) + effects @ self._phase_means
        if model.free_initial:
            own[model.logits] = log_softmax(own[model.logits])
        return np.append(own, effects[model.acts_on])[self.order]

    def vector(self, values: Floats) -> Floats:
        """The inverse of :meth:`values`."""
        model, (means, spreads) = self.model, self.units
        own = np.empty(values.size)
        own[self.order] = values
        x = np.append(own[: model.effects.start], np.zeros(model.effect_basis.shape[1]))
        effects = np.zeros(model.acts_on.shape)
        effects[model.acts_on] = own[model.effects.start :]
        x[self._theta] += means.shape @ x[model.gamma]
        x[model.beta] *= spreads.intensity
        x[model.gamma] *= spreads.shape
        x[model.effects] = (effects * self._phase_spreads)[model.acts_on] @ model.effect_basis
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
