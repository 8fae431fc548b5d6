"""What a fit keeps of a life table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lifelines_iph._typing import Floats
from lifelines_iph.estimation.cells import Cells, midpoints
from lifelines_iph.estimation.estimate import Estimate, Task
from lifelines_iph.estimation.objectives.losses import LossSetting, as_loss
from lifelines_iph.estimation.objectives.table_loss import TableLoss
from lifelines_iph.estimation.parameters import Covariates
from lifelines_iph.estimation.tables import fit_table
from lifelines_iph.inputs.tables.columns import TableColumns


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

    @property
    def weights(self) -> Floats:
        return self.cells.weights

    def timeline(self) -> Floats:
        return np.unique(self.cells.age)

    def estimate_without_covariates(self, task: Task) -> Estimate:
        nothing = Covariates(*np.empty((4, self.weights.size, 0)))
        at_middle = midpoints(self.cells.width, self.rate_at)
        return fit_table(task, TableLoss(self.cells, nothing, as_loss(self.loss), at_middle))
