"""Between the user's units and the standardised ones that the parameter vector is in."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from lifelines_iph._typing import Flags, Floats, Integers
from lifelines_iph.estimation.parameters import LOG_ZERO, Covariates, Model

INTERCEPT = "Intercept"


class Units(NamedTuple):
    """The mean and standard deviation of each column of the four design matrices."""

    means: tuple[Floats, ...]
    spreads: tuple[Floats, ...]

    @classmethod
    def of(cls, matrices: Sequence[Floats], weights: Floats) -> Units:
        total = weights.sum()
        count = total if (weights % 1 == 0).all() else np.count_nonzero(weights)
        means = tuple(weights @ matrix / total for matrix in matrices)
        variances = (
            np.array([weights @ (column - at) ** 2 for column, at in zip(m.T, mean, strict=True)])
            for m, mean in zip(matrices, means, strict=True)
        )
        return cls(means, tuple(np.sqrt(v / total * count / max(count - 1, 1)) for v in variances))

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

    def __init__(self, model: Model, units: Units, names: Sequence[Sequence[Hashable]]) -> None:
        self.model, self.units = model, units
        self._phase_means, self._phase_spreads = (np.concatenate(part[2:]) for part in units)
        jumps = [
            f"exit_{k + 1}_" if j == model.n_phases else f"transition_{k + 1}_{j + 1}_"
            for k, j in zip(model.sources, model.targets, strict=True)
        ]
        phase_names = [*names[2], *names[3]]
        labels = [
            *(("beta_", name) for name in names[0]),
            *((f"{name}_", INTERCEPT) for name in model.clock_start),
            *(("theta_", name) for name in names[1]),
            *((jump, INTERCEPT) for jump in jumps),
            *((f"initial_{k + 1}_", INTERCEPT) for k in range(model.n_phases * model.free_initial)),
            *((jumps[j], phase_names[c]) for j, c in np.argwhere(model.acts_on)),
        ]
        blocks = list(dict.fromkeys(block for block, _ in labels))
        self.order: Integers = np.argsort([blocks.index(b) for b, _ in labels], kind="stable")
        self.labels = [labels[i] for i in self.order]
        self.is_baseline: Flags = np.isin(self.order, np.r_[model.baseline])
        self.is_regression: Flags = self.order < model.regression.stop
        #: The coefficients of covariates, per-phase ones included.
        self.is_effect: Flags = ~self.is_baseline & ~np.isin(self.order, np.r_[model.log_clock])

    def values(self, x: Floats) -> Floats:
        model, (means, spreads) = self.model, self.units
        own = x[: model.effects.start].copy()
        own[model.beta] /= spreads[0]
        own[model.gamma] /= spreads[1]
        own[self._theta] -= means[1] @ own[model.gamma]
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
        x[self._theta] += means[1] @ x[model.gamma]
        x[model.beta] *= spreads[0]
        x[model.gamma] *= spreads[1]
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
