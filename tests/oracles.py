"""Slow, obvious twins of the numerical code, and chains that are hard to get right."""

import itertools

import autograd.numpy as anp
import mpmath as mp
import numpy as np
from hypothesis import strategies as st
from scipy import integrate, linalg

from lifelines_iph.engine.evaluation import Chain
from lifelines_iph.model.clocks import Clock

precisely = mp.workdps(70)


def chain_of(initial, moves, exits):
    """A chain from its initial vector, a dict of the moves' rates, and its exit rates."""
    jumps = {(k, len(exits)): rate for k, rate in enumerate(exits) if rate} | moves
    sources, targets = (np.array(ends, np.intp) for ends in zip(*jumps, strict=True))
    return Chain(np.array(initial, float), sources, targets, np.array([[*jumps.values()]], float))


def coxian(forward, exits):
    return chain_of(np.eye(len(exits))[0], {(k, k + 1): r for k, r in enumerate(forward)}, exits)


def erlang(phases, rate=1.0):
    return coxian([rate] * (phases - 1), [0] * (phases - 1) + [rate])


CHAINS = {
    "exponential": coxian([], [0.7]),
    "coxian": coxian([2.0, 0.5], [1.0, 0.1, 1.5]),
    "stiff": coxian([1e12, 1e3, 1e-6], [1e-6, 1.0, 1e-6, 1e6]),
    "stiff, slow first": coxian([1e-6, 1e12], [1e-6, 1e5, 1.0]),
    "equal rates": erlang(4, 2.0),
    "nearly equal rates": coxian([1.0, 1 + 1e-9], [0, 0, 1 - 1e-9]),
    "cycle": chain_of([0.2, 0.5, 0.3], {(0, 1): 3.0, (1, 2): 2.0, (2, 0): 4.0}, [0.1, 0, 1.0]),
    "fast cycle, slow leak": chain_of(
        [1, 0, 0], {(0, 1): 1e12, (1, 0): 3e11, (1, 2): 1e-6}, [2e-6, 0, 5.0]
    ),
    "unreachable": chain_of([1, 0, 0], {(0, 1): 2.0, (2, 0): 1e-3}, [1.0, 1.5, 1e-3]),
    "cure": chain_of([1, 0, 0], {(0, 1): 1.0, (0, 2): 2.0}, [0.5, 0, 1.5]),
    "closed cycle": chain_of([0.9, 0.1, 0], {(0, 1): 1.0, (1, 2): 1e6, (2, 1): 3.0}, [2.0, 0, 0]),
}


@st.composite
def chains(draw, lowest=-6, highest=12, max_phases=4):
    """Chains of any shape in which every phase is reached and every life ends."""
    phases = draw(st.integers(1, max_phases))
    rate = st.floats(lowest, highest).map(lambda power: 10.0**power)
    maybe = st.just(0.0) | rate
    moves = {
        (k, j): draw(rate if j == k + 1 else maybe)
        for k, j in itertools.permutations(range(phases), 2)
    }
    initial = np.array([1.0] + [draw(st.sampled_from([0, 1e-9, 2])) for _ in range(phases - 1)])
    exits = [draw(maybe) for _ in range(phases - 1)] + [draw(rate)]
    return chain_of(initial / initial.sum(), {k: r for k, r in moves.items() if r}, exits)


@precisely
def generator(chain):
    """The intensity matrix in mpmath, with death as its last state."""
    matrix = mp.zeros(len(chain.initial) + 1)
    for source, target, rate in zip(chain.sources, chain.targets, chain.rates[0], strict=True):
        matrix[int(source), int(target)] += rate
        matrix[int(source), int(source)] -= rate
    return matrix


def matrices(chain):
    """π, T and t as floats."""
    matrix = np.array(generator(chain).tolist(), float)
    return chain.initial, matrix[:-1, :-1], matrix[:-1, -1]


@precisely
def occupancy(chain, z, before=0):
    """The share in each phase and the share dead, ``z`` after being alive at ``before``."""
    state, matrix = mp.matrix([[*chain.initial, 0]]), generator(chain)
    if before:
        state *= mp.expm(matrix * before)
        state[len(chain.initial)] = 0
    return list(state / mp.fsum(state) * mp.expm(matrix * z))


@precisely
def log_values(chain, z, before=0):
    """log S, log f, the log hazard and log(1 - S), in the order of the engine's kinds."""
    *living, dead = occupancy(chain, z, before)
    density = mp.fdot(living, generator(chain)[:-1, len(living)])
    log_survival = mp.log1p(-dead) if dead < 0.5 else mp.log(mp.fsum(living))
    return np.array([log_survival, mp.log(density), mp.log(density) - log_survival, mp.log(dead)])


@precisely
def derivatives(chain, z):
    """Of :func:`log_values`, a row for each of: the log rates, the initial logits, and log z."""
    step = mp.mpf(10) ** -20
    base, grown = log_values(chain, z), mp.exp(step)

    def each_grown(values):
        return [values * np.where(chosen, grown, mp.mpf(1)) for chosen in np.eye(values.size)]

    moved = [log_values(chain._replace(rates=rates), z) for rates in each_grown(chain.rates)]
    moved += [log_values(chain._replace(initial=start), z) for start in each_grown(chain.initial)]
    return ((np.array([*moved, log_values(chain, z * grown)]) - base) / step).astype(float)


def expected_statistics(chain, lower, upper):
    """The E-step of Algorithm 1 in the paper, by quadrature: jumps, starts, and times by phase.

    The life ends at ``lower`` if ``upper`` equals it, is followed only to ``lower`` if ``upper``
    is None, and otherwise ends between the two.
    """
    initial, matrix, exits = matrices(chain)

    def chance(u):
        """Of what was seen, from each phase at time u, and last for a death at u."""
        ahead = linalg.expm(matrix * max(lower - u, 0))
        if upper is None or upper == lower:
            return np.append(ahead.sum(axis=1) if upper is None else ahead @ exits, 0)
        return np.append((ahead - linalg.expm(matrix * (upper - u))).sum(axis=1), u > lower)

    def integrand(u):
        return np.outer(initial @ linalg.expm(matrix * u), chance(u))

    flows = integrate.quad_vec(integrand, 0, upper or lower, epsrel=1e-12, points=[lower])[0]
    if upper == lower:
        flows[:, -1] = initial @ linalg.expm(matrix * lower)
    starts, jumps = initial * chance(0)[:-1], chain.rates[0] * flows[chain.sources, chain.targets]
    return np.concatenate([jumps, starts, np.diag(flows)]) / starts.sum()


@precisely
def integral_of(chain, function):
    """``function(-T)`` through the eigenvalues, which must differ.

    With ``function(rate)`` the mean of a law with one phase, this is the Green matrix.
    """
    roots, vectors = mp.eig(-generator(chain)[:-1, :-1])
    result = vectors * mp.diag([function(mp.chop(root, 1e-40)) for root in roots]) * vectors**-1
    return np.array(result.apply(mp.re).tolist(), float)


#: G as the manual defines it, for mpmath numbers.
OPERATIONAL_TIMES = {
    "weibull": lambda y, theta: y**theta,
    "gompertz": lambda y, theta: mp.expm1(theta * y) / theta,
    "identity": lambda y: y,
    "pareto": lambda y, theta: mp.log1p(y / theta),
    "loglogistic": lambda y, theta, scale: mp.log1p((y / scale) ** theta),
    "lognormal": lambda y, theta, scale: mp.log1p(y / scale) ** theta,
}


class Burr(Clock):
    """The log-logistic clock as a user would write it, so that it overflows."""

    def start(self, durations):
        return {"theta": 1.0, "scale": np.median(durations)}

    def operational_time(self, y, theta, scale):
        return anp.log1p((y / scale) ** theta)


class Kinked(Clock):
    """A user's clock without parameters. It runs three times as fast from time 1.3 on."""

    def start(self, durations):
        return {}

    def operational_time(self, y):
        return y + 2 * anp.maximum(y - 1.3, 0)
