"""How near fits to official life tables come to their published life expectancies.

Each CSV file in the folder has the columns age, qx and ex.
"""

from pathlib import Path

import pandas as pd

from lifelines_iph import MatrixGompertzPIFitter, MisfitWarning
from lifelines_iph.exceptions import held_warnings

CALLS = [("poisson", 6), ("poisson", 4), ("log_squared", 6), ("log_squared", 2)]
AGES = [0, 65]


def errors(table: pd.DataFrame, loss: str, n_phases: int) -> str:
    """The fitted life expectancies less the published ones, with a star if the fit warned."""
    with held_warnings() as held:
        model = MatrixGompertzPIFitter(n_phases).fit_life_table(table[["age", "qx"]], loss=loss)
        differences = model.life_table()["ex"][AGES] - table.set_index("age")["ex"][AGES]
    warned = any(isinstance(warning, MisfitWarning) for warning in held)
    text = ", ".join(f"{difference:+.2f}" for difference in differences)
    return f"{text} *" if warned else text


def run(folder: Path) -> list[pd.DataFrame]:
    tables = {path.stem: pd.read_csv(path) for path in sorted(folder.glob("*.csv"))}
    columns = {name: {call: errors(df, *call) for call in CALLS} for name, df in tables.items()}
    return [pd.DataFrame(columns).rename_axis(["loss", "phases"])]
