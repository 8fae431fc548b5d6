"""Mortality forecasts against what happened: errors, and how often the intervals hold.

Every country in the folder is fitted for each sex, at all the ages that its files have, from 1950
to each origin, and tested for up to 20 years. No origin is one that the settings were chosen on.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from lifelines.exceptions import StatisticalWarning
from scipy import special

from benchmarks.populations import (
    LEVELS,
    MANY_DEATHS,
    MAX_HORIZON,
    MIN_DEATHS,
    TRAINING,
    interval_score,
    read_populations,
)
from lifelines_iph import LeeCarter, PhaseTypeForecaster

ORIGINS = (1975, 1985, 1995, 2005)
#: At single ages, four phases forecast as the default ten do, in a quarter of the time.
N_PHASES = 4
N_PATHS = 1000
OURS, BENCHMARK = "PhaseTypeForecaster", "Lee–Carter"


def life_expectancy_at_65(cells: pd.DataFrame) -> float:
    """From one year's observed rates. That of the ages from 98, pooled, goes on for ever."""
    younger = cells.query("65 <= age < 98").sort_values("age")
    rate = (younger["deaths"] / younger["exposure"]).to_numpy()
    oldest = cells.query("age >= 98")
    alive = np.exp(-np.append(0, np.cumsum(rate)))
    closing = oldest["exposure"].sum() / max(oldest["deaths"].sum(), 1)
    return alive[:-1] @ special.exprel(-rate) + alive[-1] * closing


def intervals(
    model: PhaseTypeForecaster | LeeCarter, future: pd.DataFrame, scored: pd.DataFrame
) -> Iterator[tuple[str, float, np.ndarray, np.ndarray]]:
    """Yield each quantity and level, with its limits and its observed values."""
    years, year = np.unique(scored["year"], return_inverse=True)
    paths = model.simulate(years, N_PATHS, random_state=0)
    rates = paths[:, year, model.ages_.get_indexer(scored["age"])]
    exposure = scored["exposure"].to_numpy()
    deaths = np.random.default_rng(0).poisson((rates * exposure).clip(max=1e12))
    observed = np.log(scored["deaths"].to_numpy() / exposure)
    large = scored["deaths"].to_numpy() >= MANY_DEATHS
    tested = future[future["year"] % 4 == 1].groupby("year")
    expectancies = pd.Series({year: life_expectancy_at_65(cells) for year, cells in tested})
    retiring = pd.DataFrame({"age": 65, "year": expectancies.index})
    for level in LEVELS:
        tails = [(1 - level) / 2, (1 + level) / 2]
        of_rates = np.log(np.quantile(rates[:, large], tails, axis=0))
        yield "log rates", level, of_rates, observed[large]
        of_counts = np.log(np.quantile(deaths, tails, axis=0).clip(0.5) / exposure)
        yield "log rates with Poisson noise", level, of_counts, observed
        of_lives = model.predict_interval(retiring, "ex", alpha=1 - level)[["lower", "upper"]]
        yield "life expectancy at 65", level, of_lives.to_numpy().T, expectancies.to_numpy()


def study(key: tuple[str, str], cells: pd.DataFrame, origin: int) -> tuple[pd.DataFrame, ...]:
    past = cells[cells["year"] <= origin]
    future = cells[
        cells["year"].between(origin + 1, origin + MAX_HORIZON) & (cells["exposure"] > 0)
    ]
    enough = future.groupby("age")["deaths"].transform("mean") >= MIN_DEATHS
    known = future["age"].isin(past.loc[past["deaths"] > 0, "age"])
    scored = future[enough & known & (future["deaths"] > 0)]
    observed = np.log(scored["deaths"] / scored["exposure"])
    errors = []
    verdicts = []
    with warnings.catch_warnings(action="ignore", category=StatisticalWarning):
        for method, model in {OURS: PhaseTypeForecaster(N_PHASES), BENCHMARK: LeeCarter()}.items():
            model.fit(past)
            squares = (np.log(model.predict_rate(scored)) - observed) ** 2
            errors.append({"method": method, "squares": squares.mean()})
            for quantity, level, (lower, upper), values in intervals(model, future, scored):
                verdicts.append(
                    {"method": method, "quantity": quantity, "level": level, "cases": values.size}
                    | {"covered": np.sum((lower <= values) & (values <= upper))}
                    | {"score": interval_score(lower, upper, values, level).sum()}
                )
    keys = {"country": key[0], "sex": key[1], "origin": origin}
    keys["countries"] = "training" if key[0] in TRAINING else "held out"
    return pd.DataFrame(errors).assign(**keys), pd.DataFrame(verdicts).assign(**keys)


def summarise(errors: pd.DataFrame, verdicts: pd.DataFrame) -> dict[str, pd.DataFrame]:
    def line(ratios: pd.Series) -> str:
        return f"{np.exp(np.log(ratios).mean()):.2f}, {(ratios < 1).sum()}, {ratios.max():.2f}"

    def means(rows: pd.DataFrame, *keys: str) -> pd.DataFrame:
        totals = rows.groupby([*keys, "quantity", "level"])[["cases", "covered", "score"]].sum()
        return totals[["covered", "score"]].div(totals["cases"], axis=0).round(3)

    squares = errors.pivot_table("squares", ["countries", "country", "sex", "origin"], "method")
    ratios = (squares[OURS] / squares[BENCHMARK]).groupby(["countries", "origin"]).agg(line)
    rates = verdicts[(verdicts["method"] == OURS) & (verdicts["quantity"] == "log rates")]
    return {
        "Squared errors over Lee–Carter's: geometric mean, wins, worst": ratios.unstack(),
        "Intervals over all origins": means(verdicts, "countries", "method"),
        "Coverage of rates by origin": means(rates, "countries", "origin")["covered"].unstack(),
        "Coverage of rates by country": means(rates, "country")["covered"].unstack(),
    }


def run(folder: Path) -> list[pd.DataFrame]:
    populations = read_populations(folder).items()
    tasks = (joblib.delayed(study)(*pair, origin) for pair in populations for origin in ORIGINS)
    tables = summarise(*map(pd.concat, zip(*joblib.Parallel(-1)(tasks), strict=True)))
    return [pd.concat({title: table}, names=["table"]) for title, table in tables.items()]
