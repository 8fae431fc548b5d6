"""What a fit keeps of a life table."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.estimate import Estimate, EstimationTask
from lifelines_iph.estimation.losses import LossSetting, as_loss
from lifelines_iph.estimation.observations import Cells
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.estimation.tables import fit_table
from lifelines_iph.inputs.life_tables.table_columns import TableColumns
from lifelines_iph.inputs.limits import MAX_AGES


@dataclass(frozen=True, eq=False)
class TableSource:
    """Where a frame holds a table, and how it is compared with a model."""

    columns: TableColumns
    loss: LossSetting
    rate_at: str


@dataclass(frozen=True, eq=False)
class Table(TableSource):
    """The cells that were fitted."""

    cells: Cells
    #: How many rows were not used, by reason.
    left_out: dict[str, int]
    #: For each design, the least and the greatest of its standardised columns.
    ranges: list[Floats]
    #: The distinct bands of all rows, used or not: age, width and, if the widths differ between
    #: populations, the row of all designs. None in old saved fits, whose cells have to do.
    bands: Floats | None = None
    #: The last year of each covariate that is a calendar year.
    last_years: dict[Hashable, float] = field(default_factory=dict)

    @property
    def weights(self) -> Floats:
        return self.cells.weights

    @property
    def has_several_grids(self) -> bool:
        return self._bands.shape[1] > 2

    @property
    def last_age(self) -> float:
        """Where the data end. The rate of an open band speaks for all later ages."""
        return float(np.max(self.cells.age + self.cells.width))

    @property
    def _bands(self) -> Floats:
        own = self.bands
        return np.column_stack([self.cells.age, self.cells.width]) if own is None else own

    def widths(self, design_row: Floats | None = None) -> dict[float, float]:
        """By age: the narrowest of any population, or those of the one nearest to a row."""
        bands = self._bands[np.argsort(-self._bands[:, 1], kind="stable")]
        if design_row is not None:
            distance = np.abs(bands[:, 2:] - design_row).sum(axis=1)
            bands = bands[distance == distance.min()]
        return dict(zip(bands[:, 0], bands[:, 1], strict=True))

    def single_ages(self) -> Floats:
        """Single years over the fitted ages, with the one that closes a table of probabilities."""
        cells = self.cells
        last = float(np.max(cells.age + np.where(np.isfinite(cells.width), cells.width - 1, 0)))
        if cells.probabilities and self._bands[:, 0].max() >= self.last_age:
            last = self.last_age
        if last - cells.age.min() > MAX_AGES:
            raise ValueError(f"Single years up to {last:g} are too many for a table. Pass ages.")
        return np.arange(cells.age.min(), max(last, cells.age.max()) + 0.5)

    def timeline(self) -> Floats:
        return np.unique(self.cells.age)

    def estimate_without_covariates(self, task: EstimationTask) -> Estimate:
        nothing = Covariates(*np.empty((4, self.weights.size, 0)))
        return fit_table(task, self.cells, nothing, as_loss(self.loss), self.rate_at)
