"""The model written out from its definition, with a matrix exponential for every row.

It reads nothing but a Series like ``params_``, so it also checks what each label means.
"""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

CLOCKS = {
    "weibull": lambda y, theta: y**theta,
    "gompertz": lambda y, theta: np.expm1(theta * y) / theta,
    "identity": lambda y: y,
    "pareto": lambda y, theta: np.log1p(y / theta),
    "loglogistic": lambda y, theta, scale: np.log1p((y / scale) ** theta),
    "lognormal": lambda y, theta, scale: np.log1p(y / scale) ** theta,
}


RATES = ("exit", "transition", "initial")


def spline_clock(event_times):
    """The spline clock of these deaths, as the manual defines it."""
    logs = np.log(np.sort(event_times))
    u, shares = (logs - logs.mean()) / logs.std(), np.linspace(0, 1, 7)
    knots = (
        u[np.minimum((shares * u.size + 1e-6).astype(int), u.size - 1)]
        + np.linspace(u[0], u[-1], 7)
    ) / 2

    def clock(y, theta, **bends):
        steps = np.cumsum([0, *(np.log(bends[f"bend_{k}"][0]) for k in range(1, 8))])
        slope = BSpline(np.r_[[u[0]] * 2, knots, [u[-1]] * 2], np.exp(steps - steps.mean()), 2)
        at, area = (np.log(y) - logs.mean()) / logs.std(), slope.antiderivative()
        inside = np.clip(at.real, u[0], u[-1])
        return np.exp(theta * (area(inside) - area(0) + slope(inside) * (at - inside)))

    return clock


def expm(matrices):
    """Taylor's series and squaring, for a whole stack at once: SciPy's takes them one by one."""
    halvings = np.log2(1 + 20 * np.abs(matrices).max(axis=(1, 2), keepdims=True)) // 1
    small, result = matrices / 2**halvings, np.eye(matrices.shape[1])
    for order in range(10, 0, -1):
        result = np.eye(matrices.shape[1]) + small @ result / order
    for done in range(int(halvings.max())):
        result = np.where(done < halvings, result @ result, result)
    return result


class Twin:
    """The laws of the rows of ``df``, whose columns are named as in ``params``."""

    def __init__(self, params, df, clock, link=np.exp):
        blocks = {"beta": np.zeros(len(df))}
        for (block, name), value in params.items():
            column = np.ones(len(df)) if name == "Intercept" else df[name].to_numpy(float)
            blocks[block[:-1]] = blocks.get(block[:-1], 0) + value * column
        self.speed, self.clock = link(blocks.pop("beta")), CLOCKS.get(clock, clock)
        self.shape = {name: np.exp(v) for name, v in blocks.items() if not name.startswith(RATES)}
        size = max(int(name[-1]) for name in blocks if name.startswith(RATES))
        self.initial, flows = np.eye(size)[0], np.zeros((len(df), size, size + 1))
        for name in blocks.keys() - self.shape.keys():
            kind, *phases = name.split("_")
            source, target = (int(phase) - 1 for phase in [*phases, size + 1][:2])
            if kind == "initial":
                self.initial[source] = np.exp(blocks[name][0])
            else:
                flows[:, source, target] = np.exp(blocks[name])
        self.matrix = flows[..., :size] - np.eye(size) * flows.sum(axis=2, keepdims=True)
        self.exits = flows[..., size]

    def _occupancy(self, y):
        y = np.zeros(self.speed.size) + np.asarray(y, float)
        z = np.where(y > 0, self.speed * self.clock(np.where(y > 0, y, 1), **self.shape), 0)
        return self.initial @ expm(self.matrix * z[:, None, None])

    def survival(self, y):
        return self._occupancy(y).sum(axis=1)

    def density(self, y):
        return self.rate(y) * (self._occupancy(y) * self.exits).sum(axis=1)

    def along(self, ids, start, stop):
        """With the rows as spells in order: each subject's chance in each phase at their end."""
        pace = [self.speed * self.clock(np.maximum(t, 1e-300), **self.shape) for t in (start, stop)]
        first = np.r_[True, np.diff(ids) != 0]
        steps = expm(self.matrix * (pace[1] - np.where(first, 0, pace[0]))[:, None, None])
        states = np.empty((len(ids), self.initial.size))
        for row, step in enumerate(steps):
            states[row] = (self.initial if first[row] else states[row - 1]) @ step
        return states[np.roll(first, -1)]

    def rate(self, y):
        """The derivative of operational time, by a complex step."""
        return self.speed * self.clock(np.asarray(y, float) + 1e-30j, **self.shape).imag / 1e-30

    def right_censored(self, time, event):
        """Each row's log-likelihood."""
        return np.log(np.where(event, self.density(time), self.survival(time)))

    def between(self, lower, upper, entry=0.0):
        """Each row's log-likelihood, for a life watched from ``entry`` and ended in a window."""
        lower, upper, entry = map(np.asarray, (lower, upper, entry))
        closed = np.isfinite(upper)
        end = np.where(closed, upper, 1.0)
        window = self.survival(np.maximum(lower, entry)) - closed * self.survival(end)
        return np.log(np.where(lower == upper, self.density(end), window) / self.survival(entry))


def derivatives(function, params, steps):
    """By central differences, along the first axis, for each label of ``steps``."""
    moves = pd.DataFrame(np.diag(steps), columns=steps.index).reindex(columns=params.index)
    pairs = zip(moves.fillna(0).to_numpy(), steps, strict=True)
    return np.array([(function(params + d) - function(params - d)) / (2 * h) for d, h in pairs])


def steps_for(model):
    """Small steps for the parameters that are off the boundary."""
    return 4e-3 / np.sqrt(pd.Series(np.diag(np.linalg.inv(_known(model))), _known(model).index))


def _known(model):
    free = model.standard_errors_.dropna().index
    return model.variance_matrix_.loc[free, free]


def gradient(rows, model, weights=1.0):
    """Of the weighted sum of ``rows(params)``, at the model's estimate."""
    steps = steps_for(model)
    by_row = derivatives(rows, model.params_, steps)
    return pd.Series((by_row * np.asarray(weights)).sum(axis=1), steps.index)


def covariance(rows, model, weights=1.0, robust=False):
    """The inverse information of the log-likelihoods ``rows(params)``, or the sandwich."""
    steps = steps_for(model)

    def scores(params):
        return derivatives(rows, params, steps) * np.asarray(weights)

    bread = np.linalg.inv(-derivatives(lambda at: scores(at).sum(axis=1), model.params_, steps))
    meat = scores(model.params_) @ scores(model.params_).T
    return pd.DataFrame(bread @ meat @ bread if robust else bread, steps.index, steps.index)


def assert_is_maximum(rows, model, weights=1.0):
    """The model reports the twin's likelihood, and is within 0.01 standard errors of its peak."""
    total = (rows(model.params_) * np.asarray(weights)).sum()
    np.testing.assert_allclose(model.log_likelihood_, total, rtol=1e-9)
    slope = gradient(rows, model, weights)
    assert slope @ _known(model) @ slope < 1e-4


def assert_has_covariance(model, expected):
    scale = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    np.testing.assert_allclose(_known(model) / scale, expected / scale, atol=1e-3)
    errors = model.summary["se(coef)"][expected.index]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(expected)), rtol=1e-3)
