"""Looking up a population's hazard. Expected values are read straight off the tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lifelines_iph import background_hazard
from lifelines_iph.datasets import load_danish_mortality

DENMARK = load_danish_mortality()
ABRIDGED = pd.DataFrame(
    {
        "year": [2000] * 3 + [2005] * 3,
        "age": ["60-69", "70-79", "80+"] * 2,
        "rate": np.arange(1, 7) / 100,
    }
).assign(year_end=lambda table: table.year + 4)


def test_each_patient_gets_the_cell_that_they_are_in():
    index = ["c", "a", "a"]
    found = background_hazard(
        DENMARK.sample(frac=1, random_state=0),
        pd.Series([70.99, 71, 104], index),
        [1974, 2012.9, 1990.5],
        ["male", "female", "male"],
    )
    cells = [("male", 1974, 70), ("female", 2012, 71), ("male", 1990, 99)]
    assert_allclose(found, DENMARK.set_index(["sex", "year", "age"]).loc[cells, "rate"])
    assert list(found.index) == index


def test_bands_ranges_of_years_and_probabilities():
    assert_allclose(
        background_hazard(ABRIDGED, [60, 79.5, 95], [2004.9, 2005, 2009]), [0.01, 0.05, 0.06]
    )
    chances = ABRIDGED.drop(columns="rate").assign(qx=[0.1, 0.3, 1] * 2)
    assert_allclose(background_hazard(chances, 75, 2001), -np.log(0.7) / 10)


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (DENMARK, (70, 2013, "male"), "'year' is outside the table.* from 1974 to 2012"),
        (DENMARK, (70, 1973.9, "male"), "'year' is outside the table"),
        (DENMARK.query("year != 1990"), (70, 1990.5, "male"), "'year' is outside the table"),
        (DENMARK.query("age < 90"), (90, 2000, "male"), "'age' is outside the table"),
        (ABRIDGED, (59, 2006), "'age' is outside the table"),
        (DENMARK, (25_000, 2000, "male"), "Give ages in years"),
        (DENMARK, (70, 2000), "Give each patient's sex"),
        (DENMARK, (70, 2000, 1), "The table has 'female', 'male'"),
        (DENMARK, ([70, np.nan], 2000, "male"), "'age' has missing values"),
        (DENMARK, ([70, 71], [2000] * 3, "male"), "one per patient"),
        (DENMARK.drop(columns="sex"), (70, 2000), "Pass one population"),
    ],
)
def test_what_the_table_cannot_answer_is_refused(table, arguments, message):
    with pytest.raises(ValueError, match=message):
        background_hazard(table, *arguments)
