"""Data as registries hold them: with codes, rounded times, counts and unused levels."""

import ast
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from lifelines_iph import (
    CompetingRisksFitter,
    DataWarning,
    MatrixSplinePIFitter,
    MatrixWeibullPIFitter,
    PhaseTypePIFitter,
)


@pytest.fixture
def df():
    random = np.random.default_rng(0)
    levels = ["low", "mid", "high", "top"]
    grade = pd.Categorical.from_codes(random.choice([0, 2, 3], 200), levels, ordered=True)
    age = random.uniform(30, 85, 200)
    return pd.DataFrame({"T": random.exponential(30, 200), "E": 1, "age": age, "grade": grade})


def fit(df, formula=None, **options):
    return PhaseTypePIFitter(1).fit(df, "T", "E", formula=formula, **options)


@pytest.mark.parametrize("values", [[999], [-99], [250], [999] * 40, [999, -999], [400, 700, 999]])
def test_outliers_are_named_with_their_rows(df, values):
    df.loc[7 : 6 + len(values), "age"] = values
    with pytest.warns(DataWarning, match=rf"'age' has outliers in {len(values)} rows? \(row 7"):
        fit(df)


def test_a_code_in_an_indicator_or_in_the_times_is_named(df):
    with pytest.warns(DataWarning, match="'male' has outliers in 1 row"):
        fit(df.assign(male=[9, *np.arange(199) % 2]))
    df.loc[3, "T"] = 9999
    with pytest.warns(DataWarning, match=r"row 3: T=9999.*unknown time"):
        fit(df)


def test_skewed_rare_and_tamed_values_are_not_outliers(df):
    df["marker"] = np.exp(np.linspace(-3, 3, 200) ** 3 / 9)
    df["rare"] = np.arange(200) < 2
    df["dose"] = np.resize([0, 10, 100], 200)
    df.loc[0, "age"] = 999
    assert said(lambda: fit(df, "marker + rare + dose + age.clip(upper=85)")) == []


ROUNDINGS = {
    "completed, plus a half": lambda months: np.floor(months) + 0.5,
    "completed, with 0 as a half": lambda months: np.floor(months).clip(0.5),
    "completed, with 0 as a day": lambda months: np.floor(months).clip(1 / 30),
    "rounded up": np.ceil,
    "nearest": lambda months: months.round().clip(0.25),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("background", [None, "rate"])
def test_monthly_times_give_a_smooth_hazard(rounding, background):
    """The lifetimes are the quantiles of the hazard 0.3 / (4 + t), with t in months."""
    life = 4 * (((np.arange(10_000) + 0.5) / 10_000) ** (-1 / 0.3) - 1)
    years = ROUNDINGS[rounding](life.clip(max=120)) / 12
    df = pd.DataFrame({"T": years, "E": life < 120, "rate": 0.04})
    model = MatrixSplinePIFitter().fit(df, "T", "E", formula="1", background_col=background)
    months = np.array([0.5, 1, 1.5, 2, 2.5, 6])
    expected = 12 * 0.3 / (4 + months) - (0.04 if background else 0)
    assert_allclose(model.predict_hazard({}, times=months / 12)[0], expected, rtol=0.1)


def test_completed_years_plus_a_half_give_the_survival_at_whole_years():
    life = -2.5 * np.log((np.arange(2000) + 0.5) / 2000)
    df = pd.DataFrame({"T": np.minimum(np.floor(life) + 0.5, 5), "E": life < 5})
    found = MatrixSplinePIFitter().fit(df, "T", "E").predict_survival_function({}, [1, 2, 4])
    assert_allclose(found[0], np.exp(-np.array([1, 2, 4]) / 2.5), atol=0.01)


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message)[:25] for warning in caught]


@pytest.mark.parametrize(
    ("columns", "n_warnings"),
    [
        ({"rate": 0.03}, 0),
        ({"rate": 0.6}, 2),
        ({"region": list("abcdefghijkl")}, 0),
        ({"region": [str(code) for code in range(1, 13)]}, 1),
        ({"age": [*range(50, 61), 300]}, 1),
        ({"age": [300, *range(50, 61)]}, 0),
        ({"age": range(12), "E": [1] * 11 + [0]}, 1),
    ],
)
def test_counts_give_the_same_warnings_as_rows(columns, n_warnings):
    table = pd.DataFrame({"T": np.arange(1.0, 13), "E": 1} | columns)
    counts = np.array([150, *[50] * 10, 20])
    options = {"background_col": "rate"} if "rate" in columns else {}
    by_row = said(lambda: fit(table.loc[table.index.repeat(counts)], **options))
    assert said(lambda: fit(table.assign(n=counts), weights_col="n", **options)) == by_row
    assert len(by_row) >= n_warnings and bool(by_row) == bool(n_warnings)


def test_the_suggested_strata_can_be_fitted(df):
    df = df.rename(columns={"grade": "tumour grade"})
    model = MatrixWeibullPIFitter(n_phases=1)
    with pytest.raises(ValueError, match="strata=") as error:
        model.fit(df, "T", "E", formula="age + strata(`tumour grade`)")
    strata = ast.literal_eval(re.search(r"strata=(\[.*\])", str(error.value))[1])
    model.fit(df, "T", "E", formula="age", strata=strata)
    medians = model.predict_median(df.assign(age=60))
    assert medians.round(6).nunique() == 3


def test_an_arrow_dictionary_is_an_ordered_category(df):
    """Under a constant hazard, the coefficient is the log ratio of the groups' mean times."""
    backed = pa.Table.from_pandas(df).to_pandas(types_mapper=pd.ArrowDtype)
    means = df.groupby(df["grade"] >= "high")["T"].mean()
    found = fit(backed, "I(grade >= 'high')").params_["beta_"]
    assert_allclose(found, np.log(means[False] / means[True]), atol=1e-6)
    assert isinstance(backed["grade"].dtype, pd.ArrowDtype)


def test_a_level_that_no_row_has_can_be_a_threshold(df):
    model = pickle.loads(pickle.dumps(fit(df, "I(grade >= 'mid')")))
    subjects = pd.DataFrame({"grade": ["low", "top"]})
    expected = df.groupby(df["grade"] >= "mid")["T"].mean()
    assert_allclose(model.predict_expectation(subjects), expected, rtol=1e-5)


def test_a_level_that_no_row_has_is_blamed_on_the_values(df):
    with pytest.raises(ValueError, match="values has an unseen category: no fitted row had 'mid'"):
        fit(df).standardized_survival(df, "grade", df["grade"].cat.categories)


def test_an_empty_cell_is_named_and_a_penalizer_holds_it(df):
    df["sex"] = np.where((df["age"] > 50) & (df["grade"] != "top"), "m", "f")
    with pytest.raises(ValueError, match=r"No row has that combination.*penalizer"):
        fit(df, "grade * sex")
    model = MatrixWeibullPIFitter(1, penalizer=0.1).fit(df, "T", "E", formula="grade * sex")
    assert model.params_["beta_", "grade[T.top]:sex[T.m]"] == pytest.approx(0, abs=1e-8)


def test_competing_risks_with_no_one_censored(df):
    fitter = CompetingRisksFitter(PhaseTypePIFitter(1))
    causes = np.resize(["relapse", "death"], 200)
    with pytest.raises(ValueError, match="leave that argument out"):
        fitter.fit(df.assign(E=causes), "T", "E", censored="censored")
    assert list(fitter.fit(df.assign(E=causes), "T", "E").models_) == ["death", "relapse"]
    df["E"] = pd.Categorical(causes, ["censored", "relapse", "death"])
    assert list(fitter.fit(df, "T", "E", censored="censored").models_) == ["relapse", "death"]


def test_a_cause_of_weight_0_is_absent_and_a_second_censoring_label_warns(df):
    fitter = CompetingRisksFitter(PhaseTypePIFitter(1))
    df["E"] = np.resize(["alive", "censored", "death"], 200)
    with pytest.warns(DataWarning, match="'censored', which is taken for a cause"):
        fitter.fit(df, "T", "E", censored="alive")
    df["E"] = np.resize([0, 1, 2], 200)
    assert list(fitter.fit(df.assign(n=df["E"] < 2), "T", "E", weights_col="n").models_) == [1]


@pytest.mark.parametrize("codes", [["Dead", "Living"], ["dead", "alive"], [2, 1], ["T", "F"]])
def test_the_suggested_recoding_marks_the_deaths(df, codes):
    df["E"] = np.resize(codes, 200)
    with pytest.raises(ValueError, match="neither 0 nor 1") as error:
        fit(df)
    exec(re.search(r"as in (.*)\.$", str(error.value))[1], {"df": df})
    assert df["E"].tolist() == [True, False] * 100
