"""polars and Arrow wherever a frame goes in. Each must give the result of the pandas frame."""

import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lifelines import CoxPHFitter
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import lifelines_iph as iph
from lifelines_iph.datasets import load_danish_mortality, load_veterans
from lifelines_iph.inputs.columns import to_pandas

KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda df: pl.from_pandas(df).lazy(),
    "Arrow": lambda df: pa.Table.from_pandas(df, preserve_index=False),
}
DF = load_veterans()[["time", "status", "karno", "celltype"]]
BOUNDS = DF.assign(upper=(DF["time"] + 5).where(DF["status"] == 1)).drop(columns="status")
TABLE = load_danish_mortality().query("sex == 'male' and year > 2002 and 90 <= age")
TABLE = TABLE.drop(columns="sex").reset_index(drop=True)


CAUSES = DF.assign(status=DF["status"] * (1 + DF.index % 2))
PATHS = DF.rename(columns={"time": "stop"}).assign(start=0, id=[f"P{k}" for k in DF.index])


def weibull():
    return iph.MatrixWeibullPIFitter(1)


@pytest.fixture(scope="module")
def model():
    return weibull().fit(DF, "time", "status")


@pytest.fixture(scope="module")
def mortality():
    return iph.MatrixGompertzPIFitter(1).fit_life_table(TABLE, formula="year")


def drawn(plot, *args):
    ax = plot(*args, ax=Figure().subplots())
    parts = [line.get_xydata() for line in ax.lines]
    parts += [path.vertices for collection in ax.collections for path in collection.get_paths()]
    return np.concatenate(parts)


def competing(convert):
    model = iph.CompetingRisksFitter(weibull()).fit(convert(CAUSES), "time", "status")
    rows = convert(DF[:2])
    return np.concatenate(
        [
            model.predict_cumulative_incidence(rows, [50])["upper"],
            model.predict_survival_function(rows, [50]).iloc[0],
            model.standardized_incidence(rows, "karno", [40, 80], [50])["estimate"],
            drawn(model.plot, rows, [10, 50]).ravel(),
        ]
    )


def time_varying(convert):
    model = weibull().fit_time_varying(convert(PATHS), "status", id_col="id")
    return model.predict_survival_along(convert(PATHS[:3]), [50])


def forecast(convert):
    model, rows = iph.LeeCarter().fit(convert(TABLE)), convert(TABLE[:3].assign(year=2020))
    drawing = drawn(partial(iph.plot_forecast, ages=95), model, convert(TABLE)).ravel()
    return np.r_[model.predict_rate(rows), model.predict_interval(rows)["upper"], drawing]


def cox():
    return CoxPHFitter().fit(DF, "time", "status", formula="karno")


LIFETIMES = {
    "fit": lambda m, f: weibull().fit(f(DF), "time", "status").summary,
    "left": lambda m, f: weibull().fit_left_censoring(f(DF), "time", "status").params_,
    "interval": lambda m, f: weibull().fit_interval_censoring(f(BOUNDS), "time", "upper").params_,
    "curves": lambda m, f: m.predict_survival_function(f(DF[:3]), [10, 50]),
    "median": lambda m, f: m.predict_median(f(DF), conditional_after=f(DF[["time"]])),
    "rmst": lambda m, f: m.predict_rmst(f(DF[:3]), 100),
    "intervals": lambda m, f: m.predict_interval(f(DF[:3]), "median"),
    "hazard_ratio": lambda m, f: m.hazard_ratio(f(DF[:1]), f(DF[1:2]), [10]),
    "standardized": lambda m, f: m.standardized_survival(f(DF), "karno", [40, 80], [10]),
    "sample": lambda m, f: m.sample(f(DF), 0),
    "distribution": lambda m, f: m.distribution(f(DF[:1])).mean(),
    "score": lambda m, f: [m.score(f(DF)), m.score(f(DF), "concordance_index")],
    "residuals": lambda m, f: m.compute_residuals(f(DF), "deviance"),
    "cox_snell": lambda m, f: iph.cox_snell_residuals(m, f(DF)),
    "cox_snell of Cox": lambda m, f: iph.cox_snell_residuals(cox(), f(DF)),
    "compare": lambda m, f: iph.compare_models({"ours": m, "Cox": cox()}, f(DF)),
    "select": lambda m, f: (
        iph.select_n_phases(weibull(), f(DF), "time", "status", max_phases=1, criterion="cv").table
    ),
    "bootstrap": lambda m, f: iph.bootstrap(m, f(DF), 2, show_progress=False).params,
    "plot_cox_snell": lambda m, f: drawn(iph.plot_cox_snell, m, f(DF)),
    "plot_hazard_ratio": lambda m, f: drawn(iph.plot_hazard_ratio, m, f(DF[:1]), f(DF[1:2])),
    "competing": lambda m, f: competing(f),
    "time-varying": lambda m, f: time_varying(f),
    "standardized RMST": lambda m, f: m.standardized_rmst(f(DF), "karno", [40, 80], 100),
    "held out": lambda m, f: iph.compare_models({"ours": m}, f(DF), held_out=f(DF[::2])),
    "plot_standardized": lambda m, f: drawn(
        iph.plot_standardized_survival, m, f(DF), "karno", [40, 80], [10, 50]
    ),
    "plot_phases": lambda m, f: drawn(iph.plot_phases, m, f(DF[:1])),
}
TABLES = {
    "fit": lambda m, f: iph.MatrixGompertzPIFitter(1).fit_life_table(f(TABLE[:10])).params_,
    "rate": lambda m, f: m.predict_rate(f(TABLE)),
    "life_table": lambda m, f: m.life_table(f(TABLE[:1])),
    "score": lambda m, f: m.score(f(TABLE)),
    "residuals": lambda m, f: m.compute_residuals(f(TABLE), "deviance"),
    "compare": lambda m, f: iph.compare_models({"ours": m}, f(TABLE)),
    "select": lambda m, f: (
        iph.select_n_phases(
            m, f(TABLE), formula="year", max_phases=1, method="fit_life_table", criterion="cv"
        ).table
    ),
    "LeeCarter": lambda m, f: forecast(f),
    "forecaster": lambda m, f: iph.PhaseTypeForecaster(1).fit(f(TABLE)).predict_rate(f(TABLE)),
    "background": lambda m, f: iph.background_hazard(f(TABLE), [91.5, 95], 2005.5),
    "plot_residuals": lambda m, f: drawn(iph.plot_mortality_residuals, m, f(TABLE)),
    "plot": lambda m, f: drawn(iph.plot_mortality, m, f(TABLE)),
}


def assert_as_pandas(call, model):
    expected = call(model, lambda df: df.reset_index(drop=True))
    for convert in KINDS.values():
        result = call(model, convert)
        if isinstance(expected, pd.Series | pd.DataFrame):
            assert type(result) is type(expected)
            pd.testing.assert_frame_equal(pd.DataFrame(result), pd.DataFrame(expected))
        else:
            assert_allclose(result, expected)


@pytest.mark.parametrize("name", LIFETIMES)
def test_lifetimes(model, name):
    assert_as_pandas(LIFETIMES[name], model)


@pytest.mark.parametrize("name", TABLES)
def test_life_tables(mortality, name):
    assert_as_pandas(TABLES[name], mortality)


@pytest.mark.parametrize("kind", [pl.Series, pa.array, lambda v: pa.chunked_array([v])])
def test_single_columns(model, kind):
    time, status = kind(DF["time"].tolist()), kind((DF["status"] == 1).tolist())
    ours = iph.MatrixWeibullFitter(1).fit(time, status, timeline=kind([10, 50]))
    expected = iph.MatrixWeibullFitter(1).fit(DF["time"], DF["status"], timeline=[10, 50])
    assert_allclose(ours.survival_function_, expected.survival_function_)
    for call in (
        lambda f: ours.hazard_at_times(f([10, 50])),
        lambda f: ours.predict(f([10, 50])),
        lambda f: ours.percentile(f([0.1, 0.5])),
        lambda f: ours.distribution_.sf(f([10, 50])),
        lambda f: iph.background_hazard(
            TABLE.assign(sex="male"), f([91, 95]), f([2004, 2005]), f(["male"] * 2)
        ),
        lambda f: model.predict_percentile(DF[:2], p=f([0.1, 0.5])),
        lambda f: model.standardized_survival(DF, "karno", f([40, 80]), f([10, 50])),
        lambda f: drawn(model.plot_partial_effects_on_outcome, "karno", f([40, 80])),
    ):
        assert_allclose(call(kind), call(list))


def test_the_types_of_polars_columns():
    df = pl.DataFrame(
        {
            "enum": pl.Series(["high", "low"], dtype=pl.Enum(["low", "unused", "high"])),
            "category": pl.Series(["b", "a"], dtype=pl.Categorical),
            "flag": [True, None],
            "count": [1, None],
            "nested": [[1], [2, 3]],
        }
    )
    converted = to_pandas(df)
    assert list(converted["enum"].cat.categories) == ["low", "unused", "high"]
    assert list(converted["category"].cat.categories) == ["a", "b"]
    assert converted.iloc[0].tolist() == ["high", "b", True, 1, [1]]
    assert converted.iloc[1].isna().tolist() == [False, False, True, True, False]


def test_record_batches_and_what_is_no_frame():
    pd.testing.assert_frame_equal(to_pandas(pa.RecordBatch.from_pandas(DF)), DF)
    for value in (pl.Series([1]), pa.array([1]), DF.to_numpy(), None):
        with pytest.raises(TypeError, match="pandas or polars, or an Arrow table"):
            to_pandas(value)
    with pytest.raises(ValueError, match="ancillary cannot be a frame"):
        weibull().fit(DF, "time", "status", ancillary=pl.from_pandas(DF))


def test_polars_needs_no_pyarrow():
    code = (
        "import sys; sys.modules['pyarrow'] = None; import polars;"
        "from lifelines_iph.inputs.columns import to_pandas;"
        "df = polars.DataFrame({'a': ['x'], 'b': 1}).with_columns("
        "c=polars.col('a').cast(polars.Categorical)); print(to_pandas(df.lazy()).values.tolist())"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "[['x', 1, 'x']]\n", result.stderr
