"""A regression fitter's settings, and the one fit that it holds."""

import copy
from typing import Any, Self

from lifelines.fitters import ParametricRegressionFitter
from lifelines.utils import CensoringType
from numpy.typing import ArrayLike

from lifelines_iph._compatibility import check_format
from lifelines_iph.exceptions import NotFittedError
from lifelines_iph.fitters.pipeline.steps import Request, Source, fit_frame
from lifelines_iph.inputs.arguments import check_probability
from lifelines_iph.inputs.settings import Settings, read_fit_options, read_seed
from lifelines_iph.model.clocks import Clock
from lifelines_iph.model.links import Link
from lifelines_iph.results import saving
from lifelines_iph.results.fit import Fit

#: The attributes that a fit's settings take as they are.
_SETTINGS = ("clock", "n_phases", "structure", "penalizer", "l1_ratio", "phase_penalizer", "link")


class FitterBase(ParametricRegressionFitter):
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
        self.clock, self.n_phases, self.structure = clock, n_phases, structure
        self.phase_penalizer, self.link = phase_penalizer, link
        self.n_starts, self.n_jobs, self.random_state = n_starts, n_jobs, random_state
        self._settings(copy.deepcopy(random_state))  # a copy, so that nothing is drawn

    def _settings(self, random_state: Any, **given: Any) -> Settings:
        """The attributes as they stand, checked."""
        check_probability("alpha", self.alpha)
        own = {name: getattr(self, name) for name in (*_SETTINGS, "n_starts", "n_jobs")}
        own["penalizer"] = copy.copy(self.penalizer)
        return self._checked(**own | given, seed=read_seed(random_state))

    def _checked(self, **settings: Any) -> Settings:
        if asked := {"curved", "unshrunk"} & settings.keys():
            raise ValueError(
                f"Only MatrixSplinePIFitter takes {' and '.join(sorted(asked))}. Here, write "
                "bs(x, df=4) in formula for a curve, and give a column a penalizer of 0 to leave "
                "it unshrunk."
            )
        return Settings(**settings)

    def _fit_frame(
        self, df: Any, source: Source, request: Request, robust: bool, fit_options: Any, **more: Any
    ) -> Self:
        options = read_fit_options(fit_options)
        settings = self._settings(self.random_state, robust=bool(robust), **options, **more)
        self._result = fit_frame(df, source, settings, request)
        return self

    def _holding(self, fit: Fit | None, **attributes: Any) -> Self:
        """A new fitter like this one, with another fit and the settings that it was made with."""
        twin = object.__new__(type(self))
        made_with = {name: getattr(fit.settings, name) for name in _SETTINGS} if fit else {}
        twin.__dict__.update(vars(self) | made_with | attributes, _result=fit)
        return twin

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
        """lifelines sets it, but it is the fit's to say."""

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: value for name, value in vars(self).items() if name != "_result"}
        return saving.to_state(attributes, self._result)

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(self, state)
        attributes, fit = saving.from_state(state)
        self.__dict__.update(attributes, _result=fit)
