"""The age bands of a life table: how wide they are, and whether they fit together."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats, Integers
from lifelines_iph.inputs.columns import describe_rows, listing, refuse, show, warn


def infer_widths(
    df: pd.DataFrame, age_col: Hashable, age: Floats, groups: Integers, known: Mapping[float, float]
) -> Floats:
    """Let each band run to its population's next age, unless a row is evidently missing."""
    rows = pd.DataFrame({"group": groups, "age": age}).groupby(["group", "age"])
    place = rows.ngroup().to_numpy()
    bands = rows.size().index.to_frame(index=False)
    group = bands["group"]

    step = bands["age"].groupby(group).shift(-1) - bands["age"]
    narrowest = step.groupby(bands["age"]).transform("min")
    widest = step.groupby(bands["age"]).transform("max")
    wider = step > narrowest * (1 + 1e-9)
    # A population that is wider than the others at most ages has a grid of its own. One that is
    # so only here and there lacks rows. One with a lone age needs the others to agree.
    share_wider = wider.groupby(group).sum() / step.groupby(group).count()
    on_grid = (group.map(share_wider) <= 0.5) | np.isclose(narrowest, widest)
    given = bands["age"].map(dict(known)).astype(float)
    width = given.fillna(narrowest.where(on_grid, step))
    width = width.fillna(width.groupby(group).shift()).to_numpy()[place]
    fix = "Add a column 'width', or name one with width_col."
    refuse(df, np.isnan(width), [age_col], "has a lone age, whose band has no known width,", fix)

    before, after = step.groupby(group).shift(1), step.groupby(group).shift(-1)
    stands_out = np.isclose(before, after) & (step > 1.5 * before)
    closed = wider & on_grid
    for gaps, reading in [
        (closed, "These bands get the width that other populations have at that age."),
        (stands_out & ~closed, "These bands run to the next age, wider than their neighbours."),
    ]:
        if (flagged := (gaps & given.isna()).to_numpy()[place]).any():
            where = describe_rows(df, flagged, age_col)
            warn(f"An age seems to be missing after {where}. {reading} {fix}")
    return width


def check_bands(
    df: pd.DataFrame,
    names: list[Hashable],
    age: Floats,
    width: Floats,
    groups: Integers,
    suggest_formula: bool,
) -> None:
    """Refuse repeated ages and overlaps; `names` are the table's own columns, the age first."""
    order = np.lexsort((age, groups))
    earlier, later = order[:-1], order[1:]
    together = groups[earlier] == groups[later]
    earlier, later = earlier[together], later[together]
    step = age[later] - age[earlier]
    flagged = np.zeros(len(df), dtype=bool)

    if (repeated := step == 0).any():
        earlier, later = earlier[repeated], later[repeated]
        flagged[earlier] = flagged[later] = True
        differing = [
            name
            for name, values in df.items()
            if name not in names
            and not (values.dtype.kind == "f" and (values % 1 > 0).any())  # a measurement
            and not np.array_equal(*(values.iloc[rows].astype(str) for rows in (earlier, later)))
        ]
        hint = f" They differ in {listing(differing)}." if differing else ""
        pool = "pool the rows by summing deaths and exposures by age"
        if suggest_formula:
            scope = "that no covariate tells apart"
            fix = f"{pool}, or name what tells them apart in formula"
        else:
            scope, fix = "in one year", f"or {pool} and year"
        raise ValueError(
            f"Column {show(names[0])} has several rows for one age {scope}, "
            f"in {describe_rows(df, flagged, names[0])}.{hint} Filter the table to one population, "
            f"{fix}."
        )

    # The slack lets through fractional ages that were rounded when the table was written.
    flagged[earlier] = width[earlier] > step * 1.001
    fix = "Each band must end by the next age of its population, so only the last can be open."
    refuse(df, flagged, names[:1], "has a band that overlaps the next one", fix)
