"""Lifetimes simulated jump by jump, with no use of the package."""

import numpy as np
import pandas as pd


def operational_times(random, initial, moves, exits):
    """One time for each subject. ``moves`` is (n, p, p) and ``exits`` (n, p)."""
    n, p = exits.shape
    phase, time = random.choice(p, n, p=initial), np.zeros(n)
    alive = np.arange(n)
    while alive.size:
        flows = np.column_stack([moves[alive, phase[alive]], exits[alive, phase[alive]]])
        with np.errstate(divide="ignore"):
            waits = random.standard_exponential(flows.shape) / flows
        time[alive] += waits.min(axis=1)
        phase[alive] = waits.argmin(axis=1)
        alive = alive[(phase[alive] < p) & np.isfinite(time[alive])]
    return time


def study(n, initial, moves, exits, inverse=lambda z: z, beta=0.7, censored=0.2, seed=0):
    """A frame with a binary covariate ``x`` on the intensity, censored at random."""
    random = np.random.default_rng(seed)
    x = random.integers(2, size=n)
    z = operational_times(random, initial, np.tile(moves, (n, 1, 1)), np.tile(exits, (n, 1)))
    return censor(random, inverse(z / np.exp(beta * x)), censored).assign(x=x)


def censor(random, times, share):
    """A ``share`` of the subjects get a censoring time, drawn from the law of the lifetimes."""
    pool = times[np.isfinite(times)]
    ends = np.where(random.random(times.size) < 2 * share, random.choice(pool, times.size), np.inf)
    ends = np.minimum(ends, 2 * pool.max())
    return pd.DataFrame({"time": np.minimum(times, ends), "event": times <= ends})
