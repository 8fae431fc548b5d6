"""Load the CSV files beside this module. CREDITS.md gives the source of each."""

from importlib import resources

import numpy as np
import pandas as pd


def load_veterans() -> pd.DataFrame:
    """Load the Veterans' Administration lung cancer trial.

    Returns
    -------
    pandas.DataFrame
        One row for each of 137 patients.

        - ``trt``: 1 for the standard treatment, 2 for the test treatment.
        - ``celltype``: ``"squamous"``, ``"smallcell"``, ``"adeno"`` or ``"large"``.
        - ``time``: days until death or censoring.
        - ``status``: 1 if the patient died, 0 if censored.
        - ``karno``: Karnofsky performance score, where 100 is best.
        - ``diagtime``: months between diagnosis and entering the trial.
        - ``age``: in years.
        - ``prior``: 10 if the patient had been treated before, otherwise 0.

    Notes
    -----
    From Kalbfleisch and Prentice (1980), by way of ``veteran`` in the R package survival, which
    is under the LGPL, version 2 or later.

    Examples
    --------
    >>> veterans = load_veterans()
    >>> len(veterans), int(veterans["status"].sum())
    (137, 128)
    """
    return _read("veteran.csv")


def load_pbc() -> pd.DataFrame:
    """Load the Mayo Clinic trial in primary biliary cholangitis, which has two competing events.

    Returns
    -------
    pandas.DataFrame
        One row for each of 418 patients. The first 312 were randomised. The others were only
        followed, and lack ``trt`` and several measurements.

        - ``id``: the patient's number.
        - ``time``: days until death, transplant or censoring.
        - ``status``: 0 if censored, 1 for a liver transplant, 2 for death.
        - ``trt``: 1 for D-penicillamine, 2 for placebo.
        - ``age``, ``sex``: in years, and ``"f"`` or ``"m"``.
        - ``ascites``, ``hepato``, ``spiders``: 1 with ascites, with an enlarged liver, and with
          malformed blood vessels in the skin.
        - ``edema``: 0 for none, 0.5 if untreated or cured, and 1 if it resists diuretics.
        - ``bili``, ``chol``, ``trig``: bilirubin, cholesterol and triglycerides, in mg/dl.
        - ``albumin``, ``copper``: serum albumin in g/dl, and urine copper in µg a day.
        - ``alk.phos``, ``ast``: alkaline phosphatase (U/l) and aspartate aminotransferase (U/ml).
        - ``platelet``, ``protime``: the platelet count, and the standardised clotting time.
        - ``stage``: the histological stage, from 1 to 4.

    Notes
    -----
    From ``pbc`` in the R package survival, which is under the LGPL, version 2 or later.

    Examples
    --------
    >>> load_pbc()["status"].value_counts().sort_index().tolist()
    [232, 25, 161]
    """
    return _read("pbc.csv")


def load_danish_mortality() -> pd.DataFrame:
    """Load deaths and exposures in Denmark from 1974 to 2012, by year, age and sex.

    Returns
    -------
    pandas.DataFrame
        7,800 rows, in the long form that `read_hmd` returns.

        - ``year``: the calendar year.
        - ``age``, ``width``: where the age band starts, and its length in years. Ages 0 to 98
          are single years. Age 99 stands for 99 and over, so its width is infinite.
        - ``sex``: ``"female"`` or ``"male"``.
        - ``deaths``, ``exposure``: the number who died, and the person-years lived.
        - ``rate``: deaths per person-year.

    Notes
    -----
    From Statistics Denmark, by way of ``M.dk`` in the R package Epi, which is under the GPL,
    version 2. The exposure at age 98 is high, which puts the rate there about 15% below the Human
    Mortality Database's.

    Examples
    --------
    >>> denmark = load_danish_mortality()
    >>> denmark.query("year == 2012 and sex == 'female'").tail(2).round(2)
          year  age  width     sex  deaths  exposure  rate
    7796  2012   98    1.0  female     256     917.5  0.28
    7798  2012   99    inf  female     594    1339.5  0.44
    """
    source = _read("denmark_1974_2012.csv")
    table = pd.DataFrame(
        {
            "year": source["P"],
            "age": source["A"],
            "width": np.where(source["A"] == source["A"].max(), np.inf, 1.0),
            "sex": source["sex"].map({1: "male", 2: "female"}),
            "deaths": source["D"],
            "exposure": source["Y"],
            "rate": source["D"] / source["Y"],
        }
    )
    return table.sort_values(["year", "age", "sex"], ignore_index=True)


def _read(name: str) -> pd.DataFrame:
    with resources.files("lifelines_iph.datasets").joinpath(name).open("rb") as file:
        return pd.read_csv(file)
