"""The independent units of a fit's data: subjects, or their clusters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.inputs.cohort import read_cohort
from lifelines_iph.results.fit import Fit


class Sampled(NamedTuple):
    """What a resample draws, and what a fold takes whole."""

    #: For each row of the frame: its unit, and its own weight.
    units: Integers
    row_weights: Floats
    #: For each unit: its total weight, and how many of its lives ended.
    weights: Floats
    events: Floats

    @classmethod
    def of(cls, fit: Fit, df: pd.DataFrame) -> Sampled:
        cohort = read_cohort(df, fit.study.columns)
        lifetimes = cohort.lifetimes
        units = np.arange(len(cohort.index)) if lifetimes.clusters is None else lifetimes.clusters
        totals = (
            np.bincount(units, own).astype(float)
            for own in (lifetimes.weights, lifetimes.has_event)
        )
        return cls(cohort.by_row(units), cohort.by_row(lifetimes.weights), *totals)

    def resample(self, random: np.random.Generator, sampling_weights: bool) -> Floats:
        """New weights for the rows. Whole weights are subjects, unless they are sampling ones."""
        weights, counted = self.weights, self.weights > 0
        if sampling_weights or (weights % 1).any():
            draws = random.multinomial(counted.sum(), counted / counted.sum())
            return self.row_weights * draws[self.units]
        return random.multinomial(int(weights.sum()), weights / weights.sum())[self.units].astype(
            float
        )
