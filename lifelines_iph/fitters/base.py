"""A regression fitter's settings, and the one fit that it holds."""

import copy
from typing import Any, Self

from lifelines.fitters import ParametricRegressionFitter
from lifelines.utils import CensoringType
from numpy.typing import ArrayLike

from lifelines_iph._compatibility import check_format
from lifelines_iph.data.interface import Source
from lifelines_iph.exceptions import NotFittedError
from lifelines_iph.fitters.fitting import FitRequest, fit_frame
from lifelines_iph.inputs.arguments import check_probability
from lifelines_iph.inputs.settings import read_fit_options, read_seed
from lifelines_iph.methods.maximum_likelihood import MaximumLikelihood
from lifelines_iph.methods.method import Method
from lifelines_iph.model.clocks import Clock
from lifelines_iph.model.links import Link
from lifelines_iph.results import saving
from lifelines_iph.results.fit import Fit

#: The attributes that a fit's settings take as they are.
_SETTINGS = ("clock", "n_phases", "structure", "penalizer", "l1_ratio", "phase_penalizer", "link")


class CopiedWhole:
    """Copies keep every attribute. By default they would keep only the state that is saved."""

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        duplicate = memo[id(self)] = object.__new__(type(self))
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate


class FitterBase(CopiedWhole, ParametricRegressionFitter):
    """Holds the settings, and after a fit its one immutable result."""

    _KNOWN_MODEL = True
    _result: Fit | None = None

    def __init__(
        self,
        clock: str | Clock,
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
        super().__init__(alpha=alpha, penalizer=penalizer, l1_ratio=l1_ratio)
        self.clock = clock
        self.n_phases = n_phases
        self.structure = structure
        self.phase_penalizer = phase_penalizer
        self.link = link
        self.n_starts = n_starts
        self.n_jobs = n_jobs
        self.random_state = random_state
        self._method(copy.deepcopy(random_state))  # checks the settings, and draws nothing

    def _method(self, random_state: Any, **overrides: Any) -> Method:
        """The method of estimation, with the attributes as they stand for its settings."""
        check_probability("alpha", self.alpha)
        settings = {name: getattr(self, name) for name in (*_SETTINGS, "n_starts", "n_jobs")}
        settings["penalizer"] = copy.copy(self.penalizer)
        return self._new_method(**settings | overrides, seed=read_seed(random_state))

    def _new_method(self, **settings: Any) -> Method:
        if refused := {"curved", "unshrunk"} & settings.keys():
            raise ValueError(
                f"Only MatrixSplinePIFitter takes {' and '.join(sorted(refused))}. Here, write "
                "bs(x, df=4) in formula for a curve, and give a column a penalizer of 0 to leave "
                "it unshrunk."
            )
        return MaximumLikelihood(**settings)

    def _fit_frame(
        self,
        df: Any,
        source: Source,
        request: FitRequest,
        robust: bool,
        fit_options: Any,
        **more: Any,
    ) -> Self:
        options = read_fit_options(fit_options)
        method = self._method(self.random_state, robust=bool(robust), **options, **more)
        self._result = fit_frame(df, source, method, request)
        return self

    def _with_fit(self, fit: Fit | None, **attributes: Any) -> Self:
        """A copy of this fitter that holds another fit, and the settings of that fit."""
        fitter = object.__new__(type(self))
        made_with = {name: getattr(fit.method, name) for name in _SETTINGS} if fit else {}
        fitter.__dict__.update(vars(self) | made_with | attributes, _result=fit)
        return fitter

    @property
    def _fitted(self) -> Fit:
        if self._result is None:
            raise NotFittedError(f"This {self._class_name} is not fitted yet. Call fit first.")
        return self._result

    @property
    def _censoring_type(self) -> CensoringType | None:
        fit = self._result
        return fit and CensoringType(getattr(fit.data.columns, "censoring", "right"))

    @_censoring_type.setter
    def _censoring_type(self, value: Any) -> None:
        """Ignore lifelines' assignments: the kind of censoring is read from the fit."""

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: value for name, value in vars(self).items() if name != "_result"}
        return saving.to_state(attributes, self._result)

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(self, state)
        attributes, fit = saving.from_state(state)
        self.__dict__.update(attributes, _result=fit)
