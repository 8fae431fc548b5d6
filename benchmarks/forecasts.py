"""Mortality forecasts against what happened: errors, and how often the intervals hold.

Every country in the folder is fitted for each sex, at ages 0–100, from 1950 to each origin.
"""

import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from lifelines.exceptions import StatisticalWarning
from scipy import special

from lifelines_iph import LeeCarter, PhaseTypeForecaster, read_hmd

FIRST = 1950
#: The last fitted year, and the last tested.
ORIGINS = {1975: 1990, 1985: 2000, 2000: 2019}
LEVELS = (0.8, 0.95)
#: Intervals for rates are judged in cells with at least this many deaths.
MANY_DEATHS = 200
OURS, BENCHMARK = "PhaseTypeForecaster", "Lee–Carter"
NO_ZEROS = "the same, fitted without the cells of zero deaths"


def read_populations(folder: Path) -> dict[str, pd.DataFrame]:
    populations = {}
    for deaths in sorted(folder.glob("*.Deaths_1x1.txt")):
        table = read_hmd(deaths, deaths.with_name(deaths.name.replace("Deaths", "Exposures")))
        table = table.query(f"age <= 100 and year >= {FIRST}")
        if set(range(FIRST, max(ORIGINS.values()) + 1)) <= set(table["year"]):
            for sex in ("female", "male"):
                populations[f"{deaths.name.split('.')[0]} {sex}"] = table[table["sex"] == sex]
    if not populations:
        raise SystemExit(f"{folder} has no files such as DNK.Deaths_1x1.txt that cover 1950–2019.")
    return populations


def forecasts(
    past: pd.DataFrame, future: pd.DataFrame, ours: PhaseTypeForecaster, benchmark: LeeCarter
) -> pd.DataFrame:
    """Each method's rates for the rows of `future`."""
    origin, positive = past["year"].max(), past[past["deaths"] > 0]
    then = future.assign(year=origin)
    change = benchmark.predict_rate(future) / benchmark.predict_rate(then)
    observed = future["age"].map(positive.sort_values("year").groupby("age")["rate"].last())
    without = ours if len(positive) == len(past) else PhaseTypeForecaster().fit(positive)
    rates = {
        OURS: ours.predict_rate(future),
        NO_ZEROS: without.predict_rate(future),
        "with one phase": PhaseTypeForecaster(1).fit(past).predict_rate(future),
        "its level, with Lee–Carter's pace": ours.predict_rate(then) * change,
        "Lee–Carter on the last 25 years": (
            LeeCarter().fit(past[past["year"] > origin - 25]).predict_rate(future)
        ),
        "Lee–Carter from the last observed rates": observed * change,
        BENCHMARK: benchmark.predict_rate(future),
    }
    return pd.DataFrame(rates)


def life_expectancy_at_65(cells: pd.DataFrame) -> float:
    """From one year's observed rates. That of ages 98 to 100, pooled, goes on for ever."""
    rate = cells.query("65 <= age < 98").sort_values("age")["rate"].fillna(0).to_numpy()
    oldest = cells.query("age >= 98")
    alive = np.exp(-np.append(0, np.cumsum(rate)))
    closing = oldest["exposure"].sum() / max(oldest["deaths"].sum(), 1)
    return alive[:-1] @ special.exprel(-rate) + alive[-1] * closing


def judge(interval: pd.DataFrame, observed: pd.Series, level: float) -> dict[str, float]:
    """Gneiting and Raftery's interval score: the width, and a penalty for the distance outside."""
    outside = (interval["lower"] - observed).clip(0) + (observed - interval["upper"]).clip(0)
    score = interval["upper"] - interval["lower"] + 2 / (1 - level) * outside
    return {"cases": len(observed), "covered": (outside == 0).sum(), "score": score.sum()}


def study(name: str, cells: pd.DataFrame, origin: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    past, future = (
        cells.query(f"year <= {origin}"),
        cells.query(f"{origin} < year <= {ORIGINS[origin]}"),
    )
    future = future[future["exposure"] > 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StatisticalWarning)  # of the empty cells
        models = {OURS: PhaseTypeForecaster().fit(past), BENCHMARK: LeeCarter().fit(past)}
        rates = forecasts(past, future, *models.values())
    squares = np.log(rates.div(future["rate"], axis=0)[future["deaths"] > 0]) ** 2
    deviances = rates.apply(
        lambda rate: special.kl_div(future["deaths"], rate * future["exposure"])
    )
    errors = pd.DataFrame({"squares": squares.sum(), "deviance": deviances.sum()})
    errors = (errors / errors.loc[BENCHMARK]).drop(BENCHMARK).rename_axis("method").reset_index()

    large = future[future["deaths"] >= MANY_DEATHS]
    distributions = pd.Series(
        {year: life_expectancy_at_65(rows) for year, rows in future.groupby("year")}
    )
    retiring = pd.DataFrame({"age": 65, "year": distributions.index}, distributions.index)
    rows = []
    for method, model in models.items():
        for level in LEVELS:
            of_rates = np.log(model.predict_interval(large, alpha=1 - level))
            of_lives = model.predict_interval(retiring, "ex", alpha=1 - level)
            for quantity, verdict in {
                "log rates": judge(of_rates, np.log(large["rate"]), level),
                "life expectancy at 65": judge(of_lives, distributions, level),
            }.items():
                rows.append({"quantity": quantity, "level": level, "method": method} | verdict)
    keys = {"population": name, "origin": origin}
    return errors.assign(**keys), pd.DataFrame(rows).assign(**keys)


def summarise(errors: pd.DataFrame, intervals: pd.DataFrame) -> dict[str, pd.DataFrame]:
    def ratios(column: str) -> pd.DataFrame:
        def line(ratio: pd.Series) -> str:
            return f"{np.exp(np.log(ratio).mean()):.2f}, {(ratio < 1).sum()}, {ratio.max():.2f}"

        return errors.pivot_table(column, "method", "origin", line, sort=False)

    def coverage(*keys: str) -> pd.DataFrame:
        totals = intervals.groupby(["quantity", "level", *keys])[
            ["cases", "covered", "score"]
        ].sum()
        return totals[["covered", "score"]].div(totals["cases"], axis=0).round(3)

    ours = errors[errors["method"] == OURS]
    over = "over Lee–Carter's: geometric mean, wins, worst"
    return {
        f"Squared errors of log rates in cells with deaths, {over}": ratios("squares"),
        f"Poisson deviance in all cells, {over}": ratios("deviance"),
        "The same ratios by population": (
            ours.pivot_table(["squares", "deviance"], "population", "origin").round(2)
        ),
        "Intervals over all origins": coverage("method"),
        "Their coverage by origin": coverage("method", "origin")["covered"].unstack(),
    }


def run(folder: Path) -> list[pd.DataFrame]:
    populations = read_populations(folder).items()
    tasks = (joblib.delayed(study)(*pair, origin) for pair in populations for origin in ORIGINS)
    tables = summarise(*map(pd.concat, zip(*joblib.Parallel(-1)(tasks), strict=True)))
    return [pd.concat({title: table}, names=["table"]) for title, table in tables.items()]
