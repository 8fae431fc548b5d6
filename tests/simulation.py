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


def registry(random, n, table):
    """Patients of 50 to 85, followed for ten years. Net survival is exp(-0.1 t^0.8 e^late).

    Other deaths are drawn week by week from the table's yearly rates.
    """
    df = pd.DataFrame({"age": random.uniform(50, 85, n), "year": random.uniform(1980, 2000, n)})
    df = df.assign(sex=random.choice(["female", "male"], n), late=random.integers(2, size=n))
    rates = table.sort_values(["sex", "year", "age"])["rate"].to_numpy().reshape(2, -1, 100)
    grid, is_male = np.arange(0.01, 10, 0.02)[:, None], (df.sex == "male").to_numpy(int)
    years, ages = ((df[name].to_numpy() + grid).astype(int) for name in ("year", "age"))
    hazard = 0.02 * rates[is_male, years - table.year.min(), ages].cumsum(axis=0)
    other = 0.02 * ((hazard < random.standard_exponential(n)).sum(axis=0) + random.random(n))
    time = np.minimum(other, (10 * random.standard_exponential(n) / np.exp(df.late)) ** 1.25)
    return df.assign(time=np.minimum(time, 10), event=time < 10)


def switching(n, seed=0):
    """Two phases on the clock y^1.5. A treatment, begun at a random time, slows it by e^-0.8."""
    random = np.random.default_rng(seed)
    moves, exits = np.tile([[0, 1.0], [0, 0]], (n, 1, 1)), np.tile([2.0, 0.2], (n, 1))
    z, switch = operational_times(random, [1, 0], moves, exits), random.uniform(0, 1.5, n)
    time = np.where(z < switch**1.5, z, switch**1.5 + (z - switch**1.5) * np.exp(0.8)) ** (1 / 1.5)
    exit_time, ids = np.minimum(time, 6), np.arange(n)
    before = {
        "start": 0.0,
        "stop": np.minimum(exit_time, switch),
        "treated": 0,
        "event": time < switch,
    }
    after = {"start": switch, "stop": exit_time, "treated": 1, "event": time < 6}
    rows = pd.concat([pd.DataFrame({"id": ids, **own}) for own in (before, after)])
    return rows[rows.start < rows.stop].sort_values(["id", "start"], ignore_index=True)
