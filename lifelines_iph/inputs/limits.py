"""How large a request may be. Each limit is far above real use, and is checked before any work.

docs/data.md states them all.
"""

MAX_PHASES = 100
#: The "general" structure has p^2 rates, and the ladder a derivative for each in every entry.
MAX_GENERAL_PHASES = 25
#: Simulated futures of a forecast.
MAX_PATHS = 1_000_000
#: The most that each argument of this name may be, wherever it is taken.
MAX_COUNTS = {
    "n_phases": MAX_PHASES,
    "max_phases": MAX_PHASES,
    "n_starts": 100_000,
    "n_resamples": 100_000,
    "n_folds": 100_000,
    "n_paths": MAX_PATHS,
    "n_jobs": 1024,
}

#: The characters of a formula, with each "." written out.
MAX_FORMULA_LENGTH = 50_000
#: The products tried in multiplying a formula out. They take about a second.
MAX_PRODUCTS = 200_000
#: The categories in an interaction that has no lower-order terms. formulaic takes seconds to code
#: this many, and seven times as long for each one more.
MAX_CROSSED = 8
#: The columns, knots or degree of one spline or polynomial, which costs their square.
MAX_BASIS = 200
#: The most levels that text is taken to have, and the most that the user can declare.
MAX_TEXT_LEVELS = 100
MAX_LEVELS = 1000
#: The terms of a formula, and the columns of a design. A fit costs their cube.
MAX_COLUMNS = 2000
#: Rows times columns of one design: 8 GB of floats.
MAX_CELLS = 1_000_000_000
#: The coefficients of all designs, with each per-phase one counted for every rate it acts on.
MAX_COEFFICIENTS = 5000

#: The times of one curve, and the ages of one life table.
MAX_TIMES = 10_000_000
MAX_AGES = 100_000
#: The settings of a covariate that one call compares or draws.
MAX_VALUES = 5000
#: The most values that one result may hold: 1.6 GB of floats.
MAX_GRID = 200_000_000


def check_design_size(n_rows: int, n_columns: int) -> None:
    fix = "Name fewer covariates or interactions in the formula, or merge categories."
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"The covariates would make {n_columns:,} columns or more, and the limit is "
            f"{MAX_COLUMNS:,}. {fix}"
        )
    if n_rows * n_columns > MAX_CELLS:
        raise ValueError(
            f"{n_rows:,} rows of {n_columns:,} columns are too large for memory: the limit is "
            f"{MAX_CELLS:,} values. {fix}"
        )


def check_coefficients(count: int) -> None:
    if count > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model would have {count:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}. "
            "Use fewer covariates, above all in exit_formula and transition_formula, "
            "or fewer phases."
        )
