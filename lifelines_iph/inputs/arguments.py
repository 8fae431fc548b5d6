"""Check and convert arguments other than frames, such as times, counts and starting values."""

import math
from collections.abc import Hashable, Mapping, Sequence, Sized
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from lifelines_iph._typing import Floats, Numeric
from lifelines_iph.estimation.blocks import ByDesign
from lifelines_iph.inputs.columns import is_frame, listing, to_pandas
from lifelines_iph.inputs.limits import MAX_COUNTS, MAX_GRID, MAX_TIMES, MAX_VALUES


def read_times(times: Any, name: str = "times", most: int = MAX_TIMES) -> Floats:
    """Return a number or a list of times as a flat array, refusing negative or missing values."""
    if _longer_than(times, most):
        raise ValueError(f"{name} holds too many values: the limit is {most:,}.")
    given = np.atleast_1d(np.asarray(times))
    if given.dtype.kind in "mMc" or given.ndim > 1:
        raise ValueError(f"{name} must be a number or a flat list of numbers, in the data's unit.")
    try:
        values = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must hold numbers, not {listing(given, 3)}.") from None
    if np.ma.isMaskedArray(times):
        values[np.atleast_1d(np.ma.getmaskarray(times))] = np.nan
    if (wrong := values[~(values >= 0)]).size:
        raise ValueError(f"{name} must not be negative or missing, but holds {listing(wrong, 3)}.")
    return values


def _longer_than(values: Any, limit: int) -> bool:
    """Whether there are more than `limit` values. A range is sliced, as ``len`` can overflow."""
    if isinstance(values, range):
        return bool(values[limit:])
    return isinstance(values, Sized) and getattr(values, "ndim", 1) > 0 and len(values) > limit


def read_per_subject(values: Any, df: pd.DataFrame, name: str) -> Numeric:
    """Return one time for all subjects as a float, or an array with a time for each row of `df`."""
    values = to_pandas(values) if is_frame(values) else values
    if not isinstance(values, range) and np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
    times = read_times(values, name, max(len(df), MAX_TIMES))
    if times.size == 1:
        return float(times[0])
    if times.size != len(df):
        raise ValueError(
            f"{name} needs one value, or one for each of {len(df)} rows: got {times.size}."
        )
    if isinstance(values, pd.Series):
        return _align(times, values.index.to_flat_index(), df.index.to_flat_index(), name)
    return times


def _align(values: Floats, labels: pd.Index, rows: pd.Index, name: str) -> Floats:
    """Put the values of a Series, whose index is `labels`, in the order of a frame's `rows`.

    They are matched by label if both indexes hold the same unique labels. They are matched by
    position if either index is the default one, or if the two have no label in common. Any other
    case is ambiguous, and is refused.
    """
    if labels.equals(rows):
        return values
    is_shared = rows.isin(labels)
    if labels.is_unique and rows.is_unique and is_shared.all():
        return values[labels.get_indexer(rows)]
    default = pd.RangeIndex(len(rows))
    if labels.equals(default) or rows.equals(default) or not is_shared.any():
        return values
    raise ValueError(
        f"{name} is a Series whose labels are like those of the rows, but do not match them one "
        "to one. Put it in the order of the rows, and pass its .to_numpy()."
    )


def read_list(values: Any) -> list[Any]:
    """Return the values in any container as a list, and a single value as a list of one."""
    if _longer_than(values, MAX_VALUES):
        raise ValueError(f"Too many values were given: the limit is {MAX_VALUES:,}.")
    if hasattr(values, "to_pylist"):  # Iterating over Arrow arrays does not give Python numbers.
        return values.to_pylist()
    return list(values) if pd.api.types.is_list_like(values) else [values]


def is_number(value: Any) -> bool:
    """Whether an argument is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_probability(name: str, value: Any, closed: bool = False) -> float:
    """Return `value` as a float if it lies in (0, 1), or in [0, 1] when `closed` is true."""
    if not isinstance(value, Real) or not (0 < float(value) < 1 or (closed and value in (0, 1))):
        raise ValueError(f"{name} must be one number between 0 and 1, not {value!r}.")
    return float(value)


def check_grid(n_subjects: int, n_times: int, values_each: int = 1) -> None:
    """Refuse a prediction that is too large, with `values_each` floats per subject and time."""
    if n_subjects * n_times * values_each > MAX_GRID:
        raise ValueError(
            f"{n_subjects:,} subjects at {n_times:,} times is too large for memory: the limit is "
            f"{MAX_GRID // values_each:,} pairs. Pass fewer times with times=, or fewer rows."
        )


def read_initial_point(point: Any, labels: Sequence[tuple[str, Hashable]]) -> Floats:
    """Return starting values in the order of `labels`, the (block, name) pairs of ``params_``.

    `point` is a Series like ``params_``, a dict with an entry for each block, or a flat array.
    """
    given: dict[Hashable, Any] = {}
    is_labelled_series = isinstance(point, pd.Series) and point.index.dtype.kind == "O"
    if isinstance(point, Mapping) or is_labelled_series:
        for key, values in point.items():
            block_labels = [label for label in labels if label[0] == key] or [key]
            if isinstance(values, pd.Series | Mapping):
                given |= {(key, name): value for name, value in values.items()}
            elif np.size(values) == len(block_labels):
                given.update(zip(block_labels, np.ravel(values), strict=True))
            else:
                raise ValueError(f"initial_point[{key!r}] must hold {len(block_labels)} values.")
    elif np.shape(point) == (len(labels),):
        given = dict(zip(labels, np.asarray(point), strict=True))
    missing = [label for label in labels if label not in given]
    extra = [label for label in given if label not in labels]
    if missing or extra:
        raise ValueError(
            f"initial_point must hold the {len(labels)} values of this model's params_. "
            + (f"It lacks {listing(missing)}." if missing else f"It also has {listing(extra)}.")
        )
    if not all(isinstance(value, Real) and math.isfinite(value) for value in given.values()):
        raise ValueError("initial_point must hold finite numbers.")
    return np.array([given[label] for label in labels], float)


def read_options(options: Any, name: str = "fit_options") -> dict[str, Any]:
    """Return a copy of a dict of options, or an empty dict for None."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"{name} must be a dict, not {options!r}.")
    return dict(options or {})


#: Stands for the formula of `cure` in a model without one, as opposed to one without covariates.
NO_CURE: list[Any] = []


def read_formulas(
    formula: Any,
    ancillary: Any,
    exits: Any,
    moves: Any,
    regressors: Mapping[str, Any] | None = None,
    fit_intercept: bool | None = None,
    cure: Any = None,
) -> ByDesign[Any]:
    """Return each design's covariates, as a formula, a list of columns, or None for all columns.

    For `ancillary`, `exits`, `moves` and `cure`, True means the covariates of `formula`, and None
    or False means no covariates. `regressors` is lifelines' other way to give `formula` and
    `ancillary`.
    """
    if fit_intercept is not None and not fit_intercept:
        raise ValueError(
            "fit_intercept=False does not apply: the rates in T carry the scale, and are always "
            "fitted. Leave the argument out."
        )
    if is_frame(ancillary) or isinstance(ancillary, np.ndarray):
        raise ValueError(
            "ancillary cannot be a frame. Put its columns in df, and write a formula such as "
            'ancillary="age + sex", or ancillary=True for the covariates of formula.'
        )
    given = {"beta_": formula, "theta_": ancillary}
    for block, spec in read_options(regressors, "regressors").items():
        if block not in given:
            if spec == "1":
                continue
            raise ValueError(
                f"regressors takes covariates for {listing(given)}, not for {block!r}. For single "
                "rates, use exit_formula or transition_formula."
            )
        if given[block] is not None and given[block] is not False:
            raise ValueError(f"{block} is given twice: by regressors, and by formula or ancillary.")
        given[block] = spec
    intensity = given["beta_"]

    def resolve(spec: Any) -> Any:
        if spec is None or isinstance(spec, bool | np.bool_):
            return intensity if spec else []
        return spec

    cure = resolve(cure) if asks_for_cure(cure) else NO_CURE
    return ByDesign(intensity, resolve(given["theta_"]), resolve(exits), resolve(moves), cure)


def asks_for_cure(cure: Any) -> bool:
    """Whether the argument `cure` asks for a mixture cure model."""
    if cure is None or isinstance(cure, bool | np.bool_):
        return bool(cure)
    if not isinstance(cure, str | list | tuple):
        raise ValueError(
            'cure takes a formula: "1" for a constant fraction, "arm + age" for covariates, or '
            f"True for those of formula. It got a {type(cure).__name__}."
        )
    return True


def check_count(name: str, value: Any, most: float | None = None, least: int = 1) -> None:
    """Require an integer from `least` to `most`, which defaults to ``MAX_COUNTS[name]``."""
    most = MAX_COUNTS.get(name, np.inf) if most is None else most
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_integer and least <= int(value) <= most):
        limits = f"from {least} to {most:,}" if most < np.inf else f"of at least {least}"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}.")


def check_jobs(n_jobs: Any) -> None:
    """Require None or a nonzero integer. Negative values count back from the number of cores."""
    most = MAX_COUNTS["n_jobs"]
    if n_jobs is not None and not (isinstance(n_jobs, Integral) and 0 != int(n_jobs) <= most):
        raise ValueError(
            f"n_jobs must be None or a whole number up to {most:,} other than 0, not {n_jobs!r}."
        )
