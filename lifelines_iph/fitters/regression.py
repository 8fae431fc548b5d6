"""The regression fitters that users call."""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Self

import pandas as pd
from numpy.typing import ArrayLike

from lifelines_iph.data.subject_data import SubjectSource
from lifelines_iph.fitters.fitted_data import FittedData
from lifelines_iph.fitters.fitting import FitRequest
from lifelines_iph.fitters.life_tables import LifeTables
from lifelines_iph.fitters.prediction import Prediction
from lifelines_iph.fitters.reports import Reports
from lifelines_iph.inputs.arguments import NO_CURE, read_formulas
from lifelines_iph.inputs.outcomes import OutcomeColumns, counting_process_columns
from lifelines_iph.inputs.settings import read_names
from lifelines_iph.model.links import Link


class ProportionalIntensitiesFitter(Reports, Prediction, LifeTables, FittedData):
    """The proportional intensities model, on any clock.

    A subject moves through hidden phases, and S(y | x) = π exp(T m(x·β) G(y; θ)) 1. Covariates
    speed up or slow down the passage, so with more than one phase exp(β) is not a hazard ratio.

    Parameters
    ----------
    clock : str or Clock
        G: ``"weibull"``, ``"gompertz"``, ``"identity"``, ``"pareto"``, ``"loglogistic"``,
        ``"lognormal"`` or your own.
    n_phases : int
        From 1 to 100, or to 25 for the general structure.
    structure : str
        ``"coxian"``, ``"generalized_coxian"``, ``"hyperexponential"``, ``"generalized_erlang"``
        or ``"general"``.
    alpha : float
        One minus the level of the confidence intervals.
    penalizer, l1_ratio : float
        lifelines' elastic net on the coefficients of ``formula``, ``ancillary`` and ``cure``,
        standardised. ``penalizer`` may also hold one value for each of these.
    phase_penalizer : float, optional
        A ridge on the standardised coefficients of ``exit_formula`` and ``transition_formula``,
        on the same scale. 0 leaves them free, and the default is 0.003; for a table under
        another loss than ``"log_squared"``, times that loss's steepness at the median cell.
    link : "exp" or callable
        m, a positive function written in ``autograd.numpy``.
    n_starts : int, optional
        The starts tried at each number of phases. By default 72 for two phases and 96 for more,
        or 48 on a life table, and fewer above twelve phases.
    n_jobs : int, optional
        joblib workers, which pay only for hundreds of starts. The result does not depend on it.
    random_state : int, Generator or None
        Seeds the starts.

    Examples
    --------
    >>> from lifelines_iph import ProportionalIntensitiesFitter
    >>> from lifelines_iph.datasets import load_veterans
    >>> model = ProportionalIntensitiesFitter("weibull", n_phases=2)
    >>> model = model.fit(load_veterans(), "time", "status", formula="trt + prior + karno")
    >>> round(model.log_likelihood_, 2), round(float(model.params_["beta_", "karno"]), 4)
    (-717.21, -0.0594)
    """

    def fit(
        self,
        df: pd.DataFrame,
        duration_col: Hashable,
        event_col: Hashable = None,
        *,
        formula: str | None = None,
        ancillary: str | bool | None = None,
        exit_formula: str | None = None,
        transition_formula: str | None = None,
        cure: str | bool | None = None,
        entry_col: Hashable = None,
        weights_col: Hashable = None,
        robust: bool = False,
        cluster_col: Hashable = None,
        background_col: Hashable = None,
        strata: Any = None,
        missing: str | None = None,
        curved: Any = None,
        unshrunk: Any = None,
        regressors: Mapping[str, Any] | None = None,
        fit_intercept: bool | None = None,
        initial_point: Any = None,
        timeline: ArrayLike | None = None,
        show_progress: bool = False,
        fit_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Fit to right-censored lifetimes. A fit that fails leaves the earlier one in place.

        Parameters
        ----------
        df : DataFrame
            One row for each subject.
        duration_col : column name
            The time observed.
        event_col : column name, optional
            Whether the event happened then. Without it, every subject had the event.
        formula : str, optional
            Covariates on the intensity. By default every other column; ``"1"`` for none.
        ancillary : str or True, optional
            Covariates on the clock's θ; True for those of ``formula``.
        exit_formula, transition_formula : str, optional
            Covariates with a coefficient of their own on each exit rate, or on each move.
        cure : str or True, optional
            Fit a mixture cure model, S = c + (1 - c) S_uncured, with logit c linear in this
            formula. ``"1"`` is a constant fraction, and True takes the covariates of ``formula``.
            The other formulas then describe the uncured. See ``predict_cure``.
        entry_col : column name, optional
            The time from which a subject was observed.
        weights_col : column name, optional
            How many subjects a row stands for.
        robust : bool
            Take the weights as sampling weights, and give sandwich standard errors.
        cluster_col : column name, optional
            Subjects with the same label may depend on each other. It implies ``robust``, with the
            scores summed by cluster.
        background_col : column name, optional
            The population's hazard at each row's exit, per unit of the durations. The model is
            then of the excess hazard, and predicts net survival. See ``background_hazard``.
        strata : column name or list of them, optional
            Each combination of their values has its own level and its own θ, which no penalty or
            prior shrinks. They are left out of the default formula, and predictions need them.
        missing : {"raise", "drop", "impute"}, optional
            What to do about missing covariates. ``"drop"`` fits the complete cases. ``"impute"``
            fills each gap with its column's median or commonest level, here and in predictions.
            By default they raise an error, unless the fitter is ``flexible`` and imputes them.
        curved, unshrunk : lists of columns, optional
            For ``MatrixSplinePIFitter``: numeric columns that get a curve in place of a straight
            line, and columns whose coefficients no prior pulls to 0, such as a trial's treatment.
        regressors : dict, optional
            lifelines' other way to say ``formula`` and ``ancillary``, as ``"beta_"`` and
            ``"theta_"``.
        fit_intercept : True, optional
            Accepted for ``WeibullAFTFitter``'s sake. T always carries the scale.
        initial_point : Series, dict or array, optional
            Values like ``params_``. The fit then starts there alone, without a search.
        timeline : array, optional
            The default times for predictions.
        show_progress : bool
            Show a progress bar.
        fit_options : dict, optional
            ``"method": "em"`` runs the EM alone. ``"maxiter"`` limits the iterations of a start.
        """
        others = event_col, entry_col, weights_col, cluster_col, background_col
        columns = OutcomeColumns("right", duration_col, None, None, *others)
        formulas = self._formulas(
            formula, ancillary, exit_formula, transition_formula, regressors, fit_intercept, cure
        )
        request = FitRequest(formulas, initial_point, timeline, show_progress)
        names = {"strata": strata, "curved": curved, "unshrunk": unshrunk}
        return self._fit_subjects(df, columns, request, robust, fit_options, names, missing)

    def fit_right_censoring(self, *args: Any, **kwargs: Any) -> Self:
        """Another name for ``fit``."""
        return self.fit(*args, **kwargs)

    def fit_left_censoring(
        self,
        df: pd.DataFrame,
        duration_col: Hashable = None,
        event_col: Hashable = None,
        *,
        formula: str | None = None,
        ancillary: str | bool | None = None,
        exit_formula: str | None = None,
        transition_formula: str | None = None,
        cure: str | bool | None = None,
        entry_col: Hashable = None,
        weights_col: Hashable = None,
        robust: bool = False,
        cluster_col: Hashable = None,
        background_col: Hashable = None,
        strata: Any = None,
        missing: str | None = None,
        curved: Any = None,
        unshrunk: Any = None,
        regressors: Mapping[str, Any] | None = None,
        fit_intercept: bool | None = None,
        initial_point: Any = None,
        timeline: ArrayLike | None = None,
        show_progress: bool = False,
        fit_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Fit to left-censored lifetimes: a row without an event ended before its duration.

        With delayed entry, it ended between the two. The options are those of ``fit``.
        """
        others = event_col, entry_col, weights_col, cluster_col, background_col
        columns = OutcomeColumns("left", duration_col, None, None, *others)
        formulas = self._formulas(
            formula, ancillary, exit_formula, transition_formula, regressors, fit_intercept, cure
        )
        request = FitRequest(formulas, initial_point, timeline, show_progress)
        names = {"strata": strata, "curved": curved, "unshrunk": unshrunk}
        return self._fit_subjects(df, columns, request, robust, fit_options, names, missing)

    def fit_interval_censoring(
        self,
        df: pd.DataFrame,
        lower_bound_col: Hashable,
        upper_bound_col: Hashable,
        event_col: Hashable = None,
        *,
        formula: str | None = None,
        ancillary: str | bool | None = None,
        exit_formula: str | None = None,
        transition_formula: str | None = None,
        cure: str | bool | None = None,
        entry_col: Hashable = None,
        weights_col: Hashable = None,
        robust: bool = False,
        cluster_col: Hashable = None,
        background_col: Hashable = None,
        strata: Any = None,
        missing: str | None = None,
        curved: Any = None,
        unshrunk: Any = None,
        regressors: Mapping[str, Any] | None = None,
        fit_intercept: bool | None = None,
        initial_point: Any = None,
        timeline: ArrayLike | None = None,
        show_progress: bool = False,
        fit_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Fit to lifetimes that ended between two bounds.

        Equal bounds are an exact time, and an empty or infinite upper bound is open. A lower bound
        counts as at least the entry time. The options are those of ``fit``.
        """
        others = event_col, entry_col, weights_col, cluster_col, background_col
        columns = OutcomeColumns("interval", None, lower_bound_col, upper_bound_col, *others)
        formulas = self._formulas(
            formula, ancillary, exit_formula, transition_formula, regressors, fit_intercept, cure
        )
        request = FitRequest(formulas, initial_point, timeline, show_progress)
        names = {"strata": strata, "curved": curved, "unshrunk": unshrunk}
        return self._fit_subjects(df, columns, request, robust, fit_options, names, missing)

    def fit_time_varying(
        self,
        df: pd.DataFrame,
        event_col: Hashable,
        *,
        id_col: Hashable,
        start_col: Hashable = "start",
        stop_col: Hashable = "stop",
        formula: str | None = None,
        ancillary: str | bool | None = None,
        exit_formula: str | None = None,
        transition_formula: str | None = None,
        cure: str | bool | None = None,
        weights_col: Hashable = None,
        robust: bool = False,
        cluster_col: Hashable = None,
        background_col: Hashable = None,
        strata: Any = None,
        missing: str | None = None,
        curved: Any = None,
        unshrunk: Any = None,
        initial_point: Any = None,
        timeline: ArrayLike | None = None,
        show_progress: bool = False,
        fit_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Fit to the long frame of ``CoxTimeVaryingFitter``, with a row for each spell.

        Operational time adds up over a subject's rows, so the hidden phase carries over. The rows
        may come in any order, but must join up. A first row that starts after 0 is a late entry,
        and its covariates are taken to have held since 0. Weights and clusters belong to whole
        subjects, and effects by phase are refused. The other options are those of ``fit``.

        Examples
        --------
        >>> from lifelines.datasets import load_stanford_heart_transplants
        >>> from lifelines_iph import MatrixWeibullPIFitter
        >>> heart = load_stanford_heart_transplants()
        >>> MatrixWeibullPIFitter(n_phases=1).fit_time_varying(heart, "event", id_col="id")
        <MatrixWeibullPIFitter: 1 phase, ... 103 observations with 75 events, ...>
        """
        others = event_col, start_col, weights_col, cluster_col, background_col
        columns = counting_process_columns(id_col, stop_col, *others)
        formulas = self._formulas(
            formula, ancillary, exit_formula, transition_formula, None, None, cure
        )
        request = FitRequest(formulas, initial_point, timeline, show_progress)
        names = {"strata": strata, "curved": curved, "unshrunk": unshrunk}
        return self._fit_subjects(df, columns, request, robust, fit_options, names, missing)

    _formulas = staticmethod(read_formulas)

    def _fit_subjects(
        self,
        df: Any,
        columns: OutcomeColumns,
        request: FitRequest,
        robust: bool,
        fit_options: Any,
        names: dict[str, Any],
        missing: str | None,
    ) -> Self:
        """``names`` holds the arguments that list columns. They become settings of the method."""
        asked: dict[str, Any] = {
            key: listed for key, value in names.items() if (listed := read_names(value))
        }
        if missing is not None:
            asked["missing"] = missing
        robust = robust or columns.cluster_col is not None
        has_cure = request.formulas.cure is not NO_CURE
        source = SubjectSource(columns)
        return self._fit_frame(df, source, request, robust, fit_options, has_cure=has_cure, **asked)


class _OnOneClock(ProportionalIntensitiesFitter):
    _CLOCK: ClassVar[str]

    def __init__(
        self,
        n_phases: int = 2,
        structure: str = "coxian",
        *,
        alpha: float = 0.05,
        penalizer: float | ArrayLike = 0.0,
        l1_ratio: float = 0.0,
        phase_penalizer: float | None = None,
        link: Link = "exp",
        n_starts: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            self._CLOCK,
            n_phases,
            structure,
            alpha=alpha,
            penalizer=penalizer,
            l1_ratio=l1_ratio,
            phase_penalizer=phase_penalizer,
            link=link,
            n_starts=n_starts,
            n_jobs=n_jobs,
            random_state=random_state,
        )


class MatrixWeibullPIFitter(_OnOneClock):
    """``ProportionalIntensitiesFitter`` on the Weibull clock, G(y) = y^θ.

    One phase is the Weibull model. With any number it is an accelerated failure time model, and
    ``time_ratios_`` gives its effects.

    Examples
    --------
    >>> from lifelines_iph import MatrixWeibullPIFitter
    >>> from lifelines_iph.datasets import load_veterans
    >>> model = MatrixWeibullPIFitter().fit(load_veterans(), "time", "status", formula="karno")
    >>> round(float(model.time_ratios_.loc["karno", "estimate"]), 2)
    1.04
    """

    _CLOCK = "weibull"


class MatrixGompertzPIFitter(_OnOneClock):
    """``ProportionalIntensitiesFitter`` on the Gompertz clock, G(y) = (exp(θy) - 1) / θ, θ > 0.

    The choice for human mortality by age.

    Examples
    --------
    >>> from lifelines_iph import MatrixGompertzPIFitter
    >>> from lifelines_iph.datasets import load_veterans
    >>> model = MatrixGompertzPIFitter().fit(load_veterans(), "time", "status", formula="karno")
    >>> model.n_parameters_
    5
    """

    _CLOCK = "gompertz"


class PhaseTypePIFitter(_OnOneClock):
    """``ProportionalIntensitiesFitter`` on the identity clock: plain phase-type regression.

    Examples
    --------
    >>> from lifelines_iph import PhaseTypePIFitter
    >>> from lifelines_iph.datasets import load_veterans
    >>> model = PhaseTypePIFitter().fit(load_veterans(), "time", "status", formula="karno")
    >>> model.sub_intensity_matrix_.shape
    (2, 2)
    """

    _CLOCK = "identity"
