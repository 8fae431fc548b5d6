"""The phase-type law of the latest years, pooled."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats
from lifelines_iph.exceptions import held_warnings
from lifelines_iph.fitters.regression import MatrixGompertzPIFitter

#: The law is only the curve that the years move from, so a short search will do.
_STARTS, _ITERATIONS = 12, 80
#: A phase has two rates. With fewer bands than this for each, a law swings between the bands.
_BANDS_PER_PHASE = 3
#: With fewer years of age than this for each, phases are idle and slow the search.
_AGES_PER_PHASE = 8
#: The variance of a band's log rate about the law, beyond Poisson's.
_MISFIT = 0.005


class Law(NamedTuple):
    n_phases: int
    #: The log rates of the table's bands, and of single years up to the end of its closed ones.
    bands: Floats
    singles: Floats


def fit_law(
    ages: Floats,
    widths: Floats,
    deaths: Floats,
    exposure: Floats,
    n_phases: int,
    seed: int,
    show_progress: bool,
) -> Law:
    bands = pd.DataFrame({"age": ages, "width": widths})
    weight = deaths / (1 + _MISFIT * deaths)
    table = bands.assign(deaths=deaths, exposure=exposure, weight=weight / weight.mean())
    table = table[deaths > 0]
    if len(table) < _BANDS_PER_PHASE:
        raise ValueError(
            f"A law over age needs deaths in {_BANDS_PER_PHASE} or more age bands, but the latest "
            f"years have them in {len(table)}. Fit more ages."
        )
    end = np.max(ages + np.where(widths < np.inf, widths, 0))
    most = min(len(table) // _BANDS_PER_PHASE, int(end - ages[0]) // _AGES_PER_PHASE)
    n_phases = min(n_phases, max(most, 1))
    model = MatrixGompertzPIFitter(n_phases, n_starts=_STARTS, random_state=seed)
    singles = pd.DataFrame({"age": np.arange(ages[0], end), "width": 1.0})
    # The table has been checked, and the smoother makes up for a law that is short of its optimum.
    with held_warnings():
        model.fit_life_table(
            table,
            weights_col="weight",
            show_progress=show_progress,
            fit_options={"maxiter": _ITERATIONS},
        )
        return Law(
            n_phases, *(np.log(model.predict_rate(df).to_numpy()) for df in (bands, singles))
        )
