"""The future's randomness: how far simulated log rates stray from the central forecast."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lifelines_iph._typing import Floats


@dataclass(frozen=True, eq=False)
class Wandering:
    """A linear state that is 0 on average, and takes an independent normal step each year.

    The log rates stray by ``loadings @ readout @ state``. Each path is then scaled by a volatility
    of its own, which gives Student's t with ``freedom`` degrees in place of the normal law.
    """

    transition: Floats
    #: Square roots of the covariances of the state in the last fitted year, and of a step.
    start: Floats
    step: Floats
    #: From the state to a few factors, and from those to the bands.
    readout: Floats
    loadings: Floats
    freedom: float

    def factors(self, offsets: Floats, n_paths: int, seed: int) -> Floats:
        """Give paths by offsets by factors. A path is the same whichever offsets are asked for.

        An offset counts the years after the last fitted one, or else those before the first.
        """
        now, forward, backward = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
        volatility = np.sqrt(self.freedom / now.chisquare(self.freedom, n_paths))
        state = now.standard_normal((n_paths, self.start.shape[1])) @ self.start.T
        result = np.zeros((n_paths, offsets.size, len(self.readout)))
        for random, side in ((forward, offsets >= 0), (backward, offsets < 0)):
            n_steps = int(np.ceil(np.abs(offsets[side]).max(initial=0)))
            for distance, moved in enumerate(islice(self._walk(state, random), n_steps + 1)):
                # A part of a year lies on the line between two whole ones.
                shares = side * (1 - np.abs(np.abs(offsets) - distance))
                for place in np.flatnonzero(shares > 0):
                    result[:, place] += shares[place] * (moved @ self.readout.T)
        result *= volatility[:, None, None]
        return result

    def _walk(self, state: Floats, random: np.random.Generator) -> Iterator[Floats]:
        while True:
            yield state
            steps = random.standard_normal((len(state), self.step.shape[1]))
            state = state @ self.transition.T + steps @ self.step.T


def square_root(covariance: Floats) -> Floats:
    """The symmetric root, which unlike the eigenvectors is the same on every machine."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
