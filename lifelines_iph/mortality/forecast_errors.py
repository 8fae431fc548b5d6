"""Simulated forecast errors: the differences between future log rates and the central forecast."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lifelines_iph._typing import Floats


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """A linear state-space model, with mean 0, for the errors of the forecast log rates.

    With independent standard normal vectors e(h), the state h years after the last fitted year is

        x(0) = initial_root @ e(0),    x(h) = transition @ x(h - 1) + noise_root @ e(h),

    and the bands' errors are ``v * loadings @ readout @ x(h)``. The volatility v is drawn once for
    each path, such that the errors follow Student's t and not the normal distribution.

    Attributes
    ----------
    initial_root, noise_root
        Square roots of the covariance matrices of x(0) and of one year's state noise.
    readout
        Maps the state to a few factors. Its shape is (factors, state).
    loadings
        Maps the factors to the bands' log rates. Its shape is (bands, factors).
    degrees_of_freedom
        Those of the t distribution.
    """

    transition: Floats
    initial_root: Floats
    noise_root: Floats
    readout: Floats
    loadings: Floats
    degrees_of_freedom: float

    def simulate_factors(self, horizons: Floats, n_paths: int, seed: int) -> Floats:
        """Return ``v * readout @ x(h)``, with shape (paths, horizons, factors).

        A horizon counts the years after the last fitted one or, if negative, before the first. A
        fractional horizon is interpolated linearly. Each direction has its own random stream, so a
        path is the same whichever horizons are asked for.
        """
        now, forward, backward = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
        chi_squared = now.chisquare(self.degrees_of_freedom, n_paths)
        volatility = np.sqrt(self.degrees_of_freedom / chi_squared)
        initial = now.standard_normal((n_paths, self.initial_root.shape[1])) @ self.initial_root.T
        factors = np.zeros((n_paths, horizons.size, len(self.readout)))
        for random, on_side in ((forward, horizons >= 0), (backward, horizons < 0)):
            n_steps = int(np.ceil(np.abs(horizons[on_side]).max(initial=0)))
            for step, state in enumerate(islice(self._states(initial, random), n_steps + 1)):
                weights = on_side * (1 - np.abs(np.abs(horizons) - step))
                for i in np.flatnonzero(weights > 0):
                    factors[:, i] += weights[i] * (state @ self.readout.T)
        factors *= volatility[:, None, None]
        return factors

    def _states(self, state: Floats, random: np.random.Generator) -> Iterator[Floats]:
        """Yield x(0), x(1) and so on without end, each with shape (paths, state)."""
        while True:
            yield state
            noise = random.standard_normal((len(state), self.noise_root.shape[1]))
            state = state @ self.transition.T + noise @ self.noise_root.T
