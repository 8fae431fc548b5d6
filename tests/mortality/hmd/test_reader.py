"""The tables here are invented, and written in the HMD's format. Each must read back as it was."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning

from lifelines_iph.mortality.hmd.reader import read_hmd

BANDS = {"0": (0, 1), "1-4": (1, 4), "5-9": (5, 5), "10-14": (10, 5), "15-19": (15, 5)}
BANDS["110+"] = (110, np.inf)
NOTE = "\tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)"
LIFE_TABLE = """\
Utopia, Total Population, Life tables (period 1x1), Females\tLast modified: 01 Jan 2020

  Year   Age       mx       qx    ax      lx     dx     Lx      Tx    ex
  2000     0  0.10526  0.10000  0.50  100000  10000  95000  275000  2.75
  2000    1+  0.50000  1.00000  2.00   90000  90000 180000  180000  2.00
"""


def write(title, female, male, total=None, years=("2000", "2001"), ages=tuple(BANDS), digits=2):
    total = female + male if total is None else total
    labels = [(year, age) for year in years for age in ages]
    lines = [f"{title}, {NOTE}", "", "  Year          Age        Female        Male       Total"]
    for (year, age), *values in zip(labels, female, male, total, strict=False):
        cells = ["." if np.isnan(value) else f"{value:.{digits}f}" for value in values]
        lines.append(f"{year:>6}{age:>12}" + "".join(f"{cell:>16}" for cell in cells))
    return "\n".join(lines) + "\n"


FEMALE, MALE = 1000.25 + 111 * np.arange(12), 7.5 * np.arange(12)
MALE[3] = np.nan
DEATHS = write("Utopia, Deaths (period 5x1)", FEMALE, MALE)
EXPOSURES = write("Utopia, Exposure to risk (period 5x1)", 2000 * FEMALE, 100 * MALE)
RATES = write(
    "Utopia, Death rates (period 5x1)", FEMALE / 1e4, FEMALE / 5e3, FEMALE / 8e3, digits=6
)


def read(*contents):
    return read_hmd(*(io.BytesIO(c) if isinstance(c, bytes) else io.StringIO(c) for c in contents))


def untitled(text):
    return text.split("\n", 2)[2]


def separated(text, separator, cell=str, before="", after=""):
    """Save as a spreadsheet would after splitting every line, the title too, at its spaces."""
    return "".join(
        before + separator.join(map(cell, line.split())) + after + "\r\n"
        for line in text.splitlines()
    )


def number_format(spell):
    return lambda cell: spell(float(cell)) if re.fullmatch(r"\d+\.\d+", cell) else cell


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def test_a_pair_gives_deaths_exposures_and_rates():
    table = read(DEATHS, EXPOSURES)
    assert " ".join(table) == "year year_end age width sex deaths exposure rate"
    assert table["sex"].tolist() == ["female", "male", "total"] * 12
    female, male = table.query("sex == 'female'"), table.query("sex == 'male'")
    assert female["year"].tolist() == female["year_end"].tolist() == [2000] * 6 + [2001] * 6
    assert list(zip(female["age"], female["width"], strict=True)) == list(BANDS.values()) * 2
    np.testing.assert_array_equal(female["deaths"], FEMALE)
    np.testing.assert_array_equal(male["exposure"], 100 * MALE)
    np.testing.assert_allclose(male["rate"], np.where(MALE > 0, 0.01, np.nan))


def test_deaths_without_exposure_have_no_rate():
    nobody = write("Utopia, Exposure to risk", 0 * FEMALE, 0 * MALE)
    assert read(DEATHS, nobody)["rate"].isna().all()


def test_a_pair_is_matched_by_label_and_not_by_position():
    lines = EXPOSURES.splitlines(keepends=True)
    backwards = "".join(lines[:3] + lines[:2:-1])
    pd.testing.assert_frame_equal(read(DEATHS, backwards), read(DEATHS, EXPOSURES))


@pytest.mark.parametrize(
    ("title", "name", "column"),
    [
        ("Deaths (period 5x1)", "exposures.txt", "deaths"),
        ("Exposure to risk (period 5x1)", "a.txt", "exposure"),
        ("Death rates (cohort 5x1)", "a.txt", "rate"),
        ("Population size (abridged)", "a.txt", "population"),
        ("", "UTO.Deaths_5x1.txt", "deaths"),
        ("", "UTO.Exposures_5x1.csv", "exposure"),
        ("", "UTO.cMx_5x1.txt", "rate"),
        ("", "UTO.Population5.txt", "population"),
        ("", "deaths_or_exposures.txt", "value"),
        ("By year and age", "Book1.csv", "value"),
    ],
)
def test_one_file_is_named_by_its_title_or_else_by_its_name(tmp_path, title, name, column):
    path = tmp_path / name
    path.write_text(write(f"Utopia, Total Population, {title}", FEMALE, MALE))
    with path.open() as text, path.open("rb") as binary:
        for source in (path, str(path), text, binary):
            table = read_hmd(source)
            assert list(table)[5:] == [column]
            np.testing.assert_array_equal(table[column][::3], FEMALE)
        assert not text.closed


def test_untitled_rates_are_known_by_their_values():
    pd.testing.assert_frame_equal(read(untitled(RATES)), read(RATES))


@pytest.mark.parametrize("case", [str, str.upper, str.lower])
def test_a_life_table_keeps_its_columns(case):
    table = read(case(LIFE_TABLE))
    assert " ".join(table) == "year year_end age width sex mx qx ax lx dx Lx Tx ex"
    assert table.iloc[1].tolist()[2:] == [1, np.inf, "female", 0.5, 1, 2, 9e4, 9e4, 18e4, 18e4, 2]


def test_an_untitled_life_table_takes_its_sex_from_its_name_or_has_none(tmp_path):
    (path := tmp_path / "UTO.mltper_1x1.txt").write_text(untitled(LIFE_TABLE))
    assert set(read_hmd(path)["sex"]) == {"male"}
    assert "sex" not in read(untitled(LIFE_TABLE))


def test_ranges_of_years():
    text = write("Utopia, Deaths", FEMALE, MALE, years=["1835-1839", "1840-1849"])
    table = read(text)
    assert table[["year", "year_end"]].iloc[[0, -1]].values.tolist() == [[1835, 1839], [1840, 1849]]
    # Split at spaces, only the header is indented, and so only it moves to the second column.
    pd.testing.assert_frame_equal(read(re.sub(" +", ",", text)), table)


@pytest.mark.parametrize("before", ["1959-", "-1959"])
def test_a_change_of_territory(before):
    years = ["1958", before, "1959+"]
    deaths = write("Utopia, Deaths", FEMALE, MALE, years=years, ages=["0"])
    exposures = write("Utopia, Exposures", 10 * FEMALE, 10 * MALE, years=years, ages=["0"])
    female = read(deaths, exposures).query("sex == 'female'")
    assert female["year"].tolist() == [1958, 1959, 1959]
    assert female["territory"].fillna("").tolist() == ["", "before", "after"]
    np.testing.assert_allclose(female["rate"], 0.1)


def with_dates(*dates):
    spelling = dict(zip(["1-4", "5-9", "10-14"], dates, strict=True))
    return lambda text: separated(text, ",", lambda cell: spelling.get(cell, cell))


TRIPS = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "blank lines": lambda text: "\n\n" + text.replace("\n", "\n \n"),
    "upper case": str.upper,
    "no title": untitled,
    "BOM": lambda text: untitled(text).encode("utf-8-sig"),
    "BOM as text": lambda text: "\ufeff" + untitled(text),
    "BOM in a code page": lambda text: untitled(text).encode("utf-8-sig").decode("cp1252"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no BOM": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.replace("Last", "Modifié").encode("cp1252"),
    "tabs": lambda text: separated(text, "\t"),
    "aligned with tabs": lambda text: re.sub(" {1,8}", "\t", text),
    "commas": lambda text: separated(text, ", "),
    "quotes": lambda text: separated(text, ",", '"{}"'.format),
    "margins": lambda text: separated(text, ";", before=";", after=";;"),
    "separator hint": lambda text: "sep=;\n" + separated(text, ";"),
    "lines in one cell": lambda text: "".join(f'"{line}",,\n' for line in text.splitlines()),
    "empty cells": lambda text: separated(text, "\t", lambda cell: cell.strip(".")),
    "decimal commas": lambda text: separated(text, ";").replace(".", ","),
    "no trailing zeros": lambda text: separated(text, ",", number_format("{:.12g}".format)),
    "exponents": lambda text: separated(text, ",", number_format("{:.10E}".format)),
    "thousands": lambda text: separated(text, ",", number_format('"{:,.2f}"'.format)),
    "German": lambda text: separated(text, ";", number_format(german)),
    "French": lambda text: separated(
        text, ";", number_format(lambda value: german(value).replace(".", "\u202f"))
    ),
    "American dates": with_dates("4-Jan", "9-May", "Oct-14"),
    "German dates": with_dates("01. Apr", "05. Sep", "Okt 14"),
    "dates as numbers": with_dates("45295", "45421", "41913"),
    "110 without its plus": lambda text: text.replace("110+", "110"),
    "added columns": lambda text: separated(text, ",", before="7,", after=",note"),
    "columns reversed": lambda text: "".join(
        ",".join(line.split()[::-1]) + "\n" for line in untitled(text).splitlines()
    ),
}


@pytest.mark.parametrize("trip", TRIPS.values(), ids=TRIPS)
def test_a_trip_through_windows_or_a_spreadsheet_changes_nothing(trip):
    expected = read(DEATHS, EXPOSURES)
    pd.testing.assert_frame_equal(read(trip(DEATHS), trip(EXPOSURES)), expected)
    pd.testing.assert_frame_equal(read(trip(DEATHS), EXPOSURES), expected)


@pytest.mark.parametrize(
    ("dropped", "kept"), [(r".*110\+.*\n", "age < 110"), (r"  2000 .*\n", "year > 2000")]
)
def test_a_filtered_table_is_not_cut_off(dropped, kept):
    expected = read(DEATHS).query(kept).reset_index(drop=True)
    pd.testing.assert_frame_equal(read(re.sub(dropped, "", DEATHS)), expected)


@pytest.mark.parametrize("text", [DEATHS, RATES, separated(DEATHS, ",")], ids=["a", "b", "c"])
def test_every_cut_in_the_last_two_lines_is_noticed(text):
    text = text.rstrip()
    for end in range(text.rindex("15-19"), len(text)):
        with pytest.raises(ValueError, match="cut off"):
            read(text[:end])


def test_a_cut_number_is_noticed_by_its_total_where_decimals_vary():
    text = TRIPS["no trailing zeros"](DEATHS)
    assert len(read(text.rstrip())) == 36
    with pytest.raises(ValueError, match="cut off in the last number of line 15"):
        read(text.rstrip()[:-1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("<!DOCTYPE html><html><title>Log in</title></html>", "login page"),
        (DEATHS[:40], "no header line"),
        (DEATHS[: DEATHS.index("  2000")], "no rows"),
        (b"PK\x03\x04\0\0", "archive or a workbook"),
        (DEATHS.encode("utf-16").decode("latin-1"), "UTF-16"),
        (DEATHS.replace("1111.25", "-1111.25"), r"'-1111.25' \(line 5, column female\)"),
        (DEATHS.replace("1111.25", "1111,25"), "'1111,25'.* written like the others"),
        (DEATHS.replace("1111.25", "inf"), "'inf'"),
        (DEATHS.replace("1111.25", ""), "line 5 does not have one cell for each column"),
        (DEATHS.replace("1111.25", "1 111.25"), "line 5 does not have one cell"),
        (DEATHS.replace("2001", "Sum"), "'Sum'.* is not a year"),
        (DEATHS.replace("2001", "2000"), "line 10 repeats year 2000, age 0"),
        (DEATHS.replace("1-4", "1"), "five-year bands, but line 5"),
        (DEATHS.replace("Male", "Female"), "its columns are"),
        ("Year,Age,Births\n2000,0,1\n", "its columns are"),
        ("Year,Age,Male\n2000,4-Jan,1\n", "'4-Jan'.* made a date of it"),
        ("Year;Age;Male\n2000;0;1.234\n2000;1;56\n", "'1.234'.* thousands separator"),
    ],
    ids=lambda value: repr(value[:25]),
)
def test_a_bad_file_says_what_is_wrong(content, message):
    with pytest.raises(ValueError, match=f"Cannot read the file: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (EXPOSURES, DEATHS, "swapped"),
        (untitled(EXPOSURES), DEATHS, "swapped"),
        (untitled(EXPOSURES), untitled(DEATHS), "swapped"),
        (untitled(DEATHS), untitled(DEATHS), "same numbers"),
        (DEATHS, DEATHS, "Expected exposure in the second file"),
        (untitled(RATES), EXPOSURES, "Expected deaths in the first file"),
        (DEATHS, LIFE_TABLE, "'life_table' file"),
        (DEATHS, EXPOSURES.replace("Utopia", "Erewhon"), "different countries.*Utopia.*Erewhon"),
        (DEATHS, EXPOSURES.replace("period", "cohort"), "different grids.*period.*cohort"),
        (DEATHS, EXPOSURES.replace("2001", "2002"), "different grids.*year 2001"),
        (DEATHS, EXPOSURES.replace("15-19", "15-24"), "different grids.*age 15"),
        (DEATHS[: DEATHS.index("  2001")], EXPOSURES, "18 cells of the second file.*cut off"),
    ],
    ids=lambda value: repr(value[:25]),
)
def test_files_that_are_no_pair_are_refused(first, second, message):
    with pytest.raises(ValueError, match=message):
        read(first, second)


def test_untitled_countries_are_told_apart_by_file_name(tmp_path):
    (deaths := tmp_path / "UTO.Deaths_5x1.txt").write_text(untitled(DEATHS))
    (exposures := tmp_path / "ERE.Exposures_5x1.txt").write_text(EXPOSURES)
    with pytest.raises(ValueError, match=r"different countries.*UTO.*ERE"):
        read_hmd(deaths, exposures)


def test_sources_that_cannot_be_read(tmp_path):
    with pytest.raises(ValueError, match="it is a URL"):
        read_hmd(tmp_path.as_uri())
    with pytest.raises(FileNotFoundError):
        read_hmd(tmp_path / "absent.txt")
    with pytest.raises(TypeError, match="not DataFrame"):
        read_hmd(pd.DataFrame())
    with pytest.raises(ValueError, match="wrong encoding"):
        read_hmd(io.TextIOWrapper(io.BytesIO(DEATHS.encode("utf-16")), encoding="utf-8"))
    with pytest.raises(ValueError, match="size limit of 50 MB"):
        read(bytes(50_000_001))


def single_ages(ages, header="Year Age mx", first="2020 "):
    return header + "\n" + "".join(f"{first}{age} 0.010000\n" for age in ages)


def test_110_is_open_only_as_the_last_age():
    assert read(single_ages(range(108, 113)))["width"].tolist() == [1] * 5


def test_a_column_may_come_before_the_year():
    table = read(single_ages([0, 1], "By year and age\nPopName Year Age mx", "UTO 2020 "))
    assert table[["year", "age", "mx"]].values.tolist() == [[2020, 0, 0.01], [2020, 1, 0.01]]


@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
def test_a_table_with_no_year(separator):
    text = "Deaths by age and sex\nAge nqx l(x)\n<1 0.01 1000\n1-4 0.02 990\n5+ 1.00 970\n"
    table = read(text.replace(" ", separator))
    assert list(table) == ["age", "width", "qx", "lx"]
    assert table.values.tolist() == [[0, 1, 0.01, 1000], [1, 4, 0.02, 990], [5, np.inf, 1, 970]]


def test_plain_numbers_that_lie_apart_are_the_starts_of_bands():
    assert read(single_ages([0, 1, 5, 10, "15+"]))["width"].tolist() == [1, 4, 5, 5, np.inf]
    assert read("Age,qx\n0,0.01\n1,0.02\n5,0.03\n10,1.00\n")["width"].tolist() == [1, 4, 5, np.inf]
    with pytest.warns(StatisticalWarning, match="last as 5 years wide.*70\\+"):
        assert read(single_ages([60, 65, 70]))["width"].tolist() == [5, 5, 5]
    filtered = "Utopia, Life tables (period 1x1)\n" + single_ages([60, 65, 70])
    assert read(filtered)["width"].tolist() == [1, 1, 1]


def test_a_cohorts_rates_pair_with_its_exposures():
    rates, exposures = (text.replace("period", "cohort") for text in (RATES, EXPOSURES))
    table = read(rates, exposures)
    assert " ".join(table) == "year year_end age width sex deaths exposure rate"
    np.testing.assert_allclose(table["deaths"][::3], FEMALE / 1e4 * 2000 * FEMALE)
    with pytest.raises(ValueError, match="swapped"):
        read(exposures, rates)

    later = read(re.sub("  2000 .*\n", "", rates), exposures)
    assert later["rate"].head(18).isna().all()
    pd.testing.assert_frame_equal(later.tail(18), table.tail(18))
