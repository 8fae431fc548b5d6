"""What the studies of the Human Mortality Database (HMD) share: arguments, files and pooling."""

import sys
from argparse import ArgumentParser
from pathlib import Path

import pandas as pd

from lifelines_iph import read_hmd


def folder_parser(description: str | None) -> ArgumentParser:
    parser = ArgumentParser(description=description)
    parser.add_argument("hmd", type=Path, metavar="HMD_FOLDER", help="holds the HMD's 1x1 files")
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default="figures",
        metavar="OUTPUT_FOLDER",
        help="where the figures go (default: figures)",
    )
    return parser


def read_countries(hmd: Path, countries: list[str], first: int, last: int) -> pd.DataFrame:
    """Ages 0 to 100 in the years from ``first`` to ``last``, with a column ``country``."""
    files = {
        country: [hmd / f"{country}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")]
        for country in countries
    }
    if missing := [path.name for pair in files.values() for path in pair if not path.is_file()]:
        sys.exit(
            f"The folder {hmd} lacks {', '.join(missing)}.\n"
            "Register for free at https://www.mortality.org. On each country's page, download the "
            "period Deaths and Exposure-to-risk by 1x1, and save them under these names."
        )
    tables = []
    for country, pair in files.items():
        table = read_hmd(*pair)
        start, end = table["year"].min(), table["year"].max()
        if start > first or end < last:
            sys.exit(f"The study needs {first}–{last}, but {country}'s files hold {start}–{end}.")
        tables.append(
            table.query(f"age <= 100 and {first} <= year <= {last}").assign(country=country)
        )
    return pd.concat(tables, ignore_index=True)


def pool_years(table: pd.DataFrame) -> pd.DataFrame:
    """Add up deaths and exposures. A mean of the yearly rates would weigh the years wrongly."""
    cells = table.groupby(["country", "sex", "age", "width"], as_index=False)
    return cells[["deaths", "exposure"]].sum()
