"""The fit of `PhaseTypeForecaster`, and its central forecast.

A band's log rate in a year is the sum of three terms: the baseline curve, the smooth curves of the
state-space model, and the band's misfit, which is a shrunken local mean of what those two leave.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import optimize

from lifelines_iph._typing import Floats
from lifelines_iph.inputs.columns import listing
from lifelines_iph.mortality.forecast_errors import ForecastErrors
from lifelines_iph.mortality.graduation import Graduation, band_midpoints, check_whole_years
from lifelines_iph.mortality.projection import Projection
from lifelines_iph.mortality.rate_surface import AgeYearGrid, RateSurface
from lifelines_iph.mortality.trend.baseline_curve import fit_baseline
from lifelines_iph.mortality.trend.death_counts import DeathCounts
from lifelines_iph.mortality.trend.dynamics import LEVEL, Dynamics
from lifelines_iph.mortality.trend.kalman import Smoothed, smooth

_MIN_YEARS = 6
_MAX_SPAN = 500
_POOLED_YEARS = 15
_SCORING_ITERATIONS = 4
_MISFIT_PRIOR_SD = 0.04
_MISFIT_BANDWIDTH = 5
_MISFIT_MEMORY = 25
_VOLATILITY_YEARS = 30
_DEGREES_OF_FREEDOM = 6.0
_ADULT_AGE = 30
_MIN_ADULT_SLOPE = 0.01
_PHASE_IN_YEARS = 25

#: The key under which each attribute is saved, for the trend and for its forecast errors.
_SAVED_KEYS = {
    "n_phases": "n_phases",
    "baseline": "law",
    "single_year_baseline": "law_singles",
    "fitted": "past",
    "misfit": "misfit",
    "state": "state",
    "mean_drift": "past_pace",
    "crisis_years": "crisis_years",
}
_SAVED_ERROR_KEYS = {
    "transition": "transition",
    "initial_root": "start",
    "noise_root": "step",
    "readout": "readout",
    "loadings": "loadings",
    "degrees_of_freedom": "freedom",
}


@dataclass(frozen=True, eq=False)
class FittedTrend(Projection):
    """The smoothed past, and the state from which the forecast starts.

    Attributes
    ----------
    baseline, single_year_baseline
        The baseline curve's log rates in the fitted bands, and by single years of age.
    fitted
        The fitted log rates in every year from the first to the last: shape (years, bands).
    misfit, state
        Each band's misfit, and the mean of the state, in the last year.
    mean_drift
        The mean yearly change of each band's level, which extrapolates to before the first year.
    """

    grid: AgeYearGrid
    forecast_errors: ForecastErrors
    n_phases: int
    baseline: Floats
    single_year_baseline: Floats
    fitted: Floats
    misfit: Floats
    state: Floats
    mean_drift: Floats
    crisis_years: Floats

    @property
    def errors(self) -> ForecastErrors:
        return self.forecast_errors

    def model_curve(self) -> Floats:
        return self.single_year_baseline

    def log_rates(self, years: Floats) -> Floats:
        """Return the central log rates, interpolated linearly between whole years."""
        elapsed = years - self.grid.years[0]
        row = np.floor(elapsed.clip(0)).astype(int)
        n_ahead = row.max(initial=0) + 2 - len(self.fitted)
        yearly = np.vstack([self.fitted, *self._forecast(n_ahead)])
        slope = np.where(elapsed[:, None] < 0, self.mean_drift, yearly[row + 1] - yearly[row])
        return yearly[row] + (elapsed - row)[:, None] * slope

    def _forecast(self, n_years: int) -> list[Floats]:
        """Return the bands' log rates in each of the next years.

        The misfit decays by a factor of e in ``_MISFIT_MEMORY`` years. In the long run, the log
        rate must rise by ``_MIN_ADULT_SLOPE`` or more for each year of age from ``_ADULT_AGE`` on.
        Isotonic regression enforces this. It is phased in over ``_PHASE_IN_YEARS``, so that a dip
        in the present rates evens out gradually.
        """
        midpoints = band_midpoints(self.grid.ages, self.grid.band_widths, self.baseline)
        adult = self.grid.ages >= _ADULT_AGE
        state = self.state
        forecast = []
        for horizon in range(1, n_years + 1):
            state = self.errors.transition @ state
            log_rates = self.baseline + self.errors.loadings @ (self.errors.readout @ state)
            log_rates += self.misfit * np.exp(-horizon / _MISFIT_MEMORY)
            if adult.any():
                excess = (log_rates - _MIN_ADULT_SLOPE * midpoints)[adult]
                correction = optimize.isotonic_regression(excess).x - excess
                log_rates[adult] += min(horizon / _PHASE_IN_YEARS, 1) * correction
            forecast.append(log_rates)
        return forecast

    def to_state(self) -> dict[str, Any]:
        values = {key: getattr(self, name) for name, key in _SAVED_KEYS.items()}
        errors = {key: getattr(self.errors, name) for name, key in _SAVED_ERROR_KEYS.items()}
        return self.grid.to_state() | values | {"paths": errors}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        values = {name: state[key] for name, key in _SAVED_KEYS.items()}
        errors = {name: state["paths"][key] for name, key in _SAVED_ERROR_KEYS.items()}
        return cls(AgeYearGrid.from_state(state), ForecastErrors(**errors), **values)


def fit_trend(data: RateSurface, n_phases: int, seed: int, show_progress: bool) -> FittedTrend:
    """Fit the baseline curve, and then smooth the years' departures from it.

    A first, rough pass of the smoother finds the crisis years. The baseline is fitted to the last
    ``_POOLED_YEARS`` years that are not crises.
    """
    grid = data.grid
    check_whole_years(grid.ages, grid.band_widths)
    _check_years(grid)
    counts = DeathCounts.from_surface(data)
    overall = counts.pooled_log_rates()
    elasticities = Graduation.from_bands(grid.ages, grid.band_widths, overall).elasticities()
    midpoints = band_midpoints(grid.ages, grid.band_widths, overall)
    dynamics = Dynamics.for_bands(midpoints, elasticities)

    first_pass, _ = _smooth_counts(dynamics, counts, overall, n_iterations=1)
    latest = np.flatnonzero(~first_pass.is_crisis & counts.exposure.any(axis=1))[-_POOLED_YEARS:]
    pooled = DeathCounts(counts.deaths[latest].sum(axis=0), counts.exposure[latest].sum(axis=0))
    baseline = fit_baseline(grid, pooled, n_phases, seed, show_progress)

    smoothed, fitted = _smooth_counts(dynamics, counts, baseline.bands, _SCORING_ITERATIONS)
    response, weights = counts.working_response(fitted)
    misfit = _misfit(response - fitted, weights * ~smoothed.is_crisis[:, None])
    volatility = _volatility(smoothed)
    errors = ForecastErrors(
        transition=dynamics.transition,
        initial_root=volatility * _symmetric_root(smoothed.covariance),
        noise_root=volatility * _symmetric_root(dynamics.noise_covariance),
        readout=dynamics.readout,
        loadings=dynamics.basis,
        degrees_of_freedom=_DEGREES_OF_FREEDOM,
    )
    change = dynamics.basis @ dynamics.selector(LEVEL) @ (smoothed.states[-1] - smoothed.states[0])
    return FittedTrend(
        grid=grid,
        forecast_errors=errors,
        n_phases=baseline.n_phases,
        baseline=baseline.bands,
        single_year_baseline=baseline.single_years,
        fitted=fitted + misfit,
        misfit=misfit[-1],
        state=smoothed.states[-1],
        mean_drift=change / (len(fitted) - 1),
        crisis_years=grid.years[0] + np.flatnonzero(smoothed.is_crisis),
    )


def _check_years(grid: AgeYearGrid) -> None:
    """Refuse too few years to tell a trend from one odd year, and values that are not years.

    The longest national series is under 300 years, so a span above ``_MAX_SPAN`` is a mistake, such
    as a column of dates.
    """
    years = grid.years
    if years.size < _MIN_YEARS:
        raise ValueError(
            f"A trend needs at least {_MIN_YEARS} years, but the table has {years.size}: "
            f"{listing(years)}. For one year's table, use MatrixGompertzPIFitter.fit_life_table."
        )
    elapsed = years - years[0]
    if elapsed[-1] > _MAX_SPAN or not np.allclose(elapsed, elapsed.round(), rtol=0, atol=1e-6):
        raise ValueError(
            f"Column {grid.year_col!r} must hold calendar years that are whole years apart, and "
            f"span at most {_MAX_SPAN}, but it has {listing(years, 5)}. Round or convert them."
        )


def _smooth_counts(
    dynamics: Dynamics, counts: DeathCounts, offset: Floats, n_iterations: int
) -> tuple[Smoothed, Floats]:
    """Return the smoothed states, and the log rates that they give when added to ``offset``.

    This is Fisher scoring for the Poisson likelihood, started at the crude rates. Each iteration
    runs the Kalman smoother on the working response.
    """
    fitted = counts.crude_log_rates()
    for _ in range(n_iterations):
        response, weights = counts.working_response(fitted)
        smoothed = smooth(dynamics, response - offset, weights)
        fitted = offset + smoothed.states @ (dynamics.basis @ dynamics.readout).T
    return smoothed, fitted


def _misfit(residuals: Floats, weights: Floats) -> Floats:
    """Return each band's mean residual over nearby years, shrunk towards 0 by a normal prior."""
    years = np.arange(len(residuals))
    kernel = np.exp(-np.abs(years[:, None] - years) / _MISFIT_BANDWIDTH)
    return kernel @ (weights * residuals) / (kernel @ weights + _MISFIT_PRIOR_SD**-2)


def _volatility(smoothed: Smoothed) -> float:
    """Return the factor by which this population's forecast errors exceed the model's.

    It is the root mean square of the standardised innovations of the last ``_VOLATILITY_YEARS``,
    shrunk towards 1 by as many prior years. Crises are left out, and so are the first two years,
    which only set the trend.
    """
    innovations = smoothed.innovations[2:][~smoothed.is_crisis[2:]]
    squares = innovations[np.isfinite(innovations)][-_VOLATILITY_YEARS:] ** 2
    return float(np.sqrt((squares.sum() + _VOLATILITY_YEARS) / (squares.size + _VOLATILITY_YEARS)))


def _symmetric_root(covariance: Floats) -> Floats:
    """Return the symmetric square root. Unlike the eigenvectors, it is the same on any machine."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
