"""The blocks of the parameter vector. Each says how long it is, what it is called, and its prior.

A new block is a class here, and a line in ``Model`` that gives it its place in the vector.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import block_diag

from lifelines_iph._typing import Floats, Numeric

INTERCEPT = "Intercept"

Item = TypeVar("Item")
Label = tuple[str, Hashable]


class ByDesign(NamedTuple, Generic[Item]):
    """One of something for each place where covariates act."""

    intensity: Item
    #: The clock's θ.
    shape: Item
    exits: Item
    moves: Item


Names = ByDesign[Sequence[Hashable]]
#: For each design, None or the matrix that takes the vector's coefficients to standardised ones.
Whitening = ByDesign[Floats | None]
NO_WHITENING: Whitening = ByDesign._make([None] * 4)


def whitening_matrix(whitening: Whitening, widths: ByDesign[int], *designs: str) -> Floats:
    """The turn of some designs side by side."""
    own = ((getattr(whitening, name), getattr(widths, name)) for name in designs)
    return block_diag(*(np.eye(width) if matrix is None else matrix for matrix, width in own))


@dataclass(frozen=True, eq=False)
class Penalties:
    """An elastic net on β and γ, and a ridge on the per-phase effects; each per row."""

    penalizer: Floats | float = 0.0
    l1_ratio: float = 0.0
    phase_penalizer: float = 0.0
    #: Those of the units. A penalty is on the coefficients of the columns before they are turned.
    whitening: Whitening = NO_WHITENING

    def by_column(self, widths: ByDesign[int]) -> ByDesign[Floats]:
        """The whole penalty on each column of the designs."""
        net = np.broadcast_to(self.penalizer, widths.intensity + widths.shape)
        by_phase = (np.full(n, self.phase_penalizer) for n in (widths.exits, widths.moves))
        return ByDesign(net[: widths.intensity], net[widths.intensity :], *by_phase)


class Prior(NamedTuple):
    """The penalty |root @ b - mean|² / 2 + lasso @ |b| on a block's entries b."""

    root: Floats
    mean: Numeric = 0.0
    lasso: Numeric = 0.0


class Block(ABC):
    """A run of entries. As an attribute of a model, it is the slice that holds them."""

    kind: Literal["effect", "clock", "baseline"]

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type) -> slice:
        return model.places[self.name]

    @abstractmethod
    def size(self, model: Any) -> int: ...

    @abstractmethod
    def labels(self, model: Any, names: Names) -> list[Label]:
        """The block's labels in ``params_``."""

    def priors(self, model: Any, penalties: Penalties, rows: float) -> Iterator[Prior]:
        """What holds the block back, in data of so many rows."""
        yield from ()


class Coefficients(Block):
    """One for each column of a design."""

    kind = "effect"

    def __init__(self, label: str, design: str) -> None:
        self.label, self.design = label, design

    def size(self, model: Any) -> int:
        return getattr(model.widths, self.design)

    def labels(self, model: Any, names: Names) -> list[Label]:
        return [(self.label, name) for name in getattr(names, self.design)]

    def priors(self, model: Any, penalties: Penalties, rows: float) -> Iterator[Prior]:
        net, share = (
            rows * getattr(penalties.by_column(model.widths), self.design),
            penalties.l1_ratio,
        )
        if net.any():
            standardized = whitening_matrix(penalties.whitening, model.widths, self.design)
            yield Prior(np.sqrt((1 - share) * net)[:, None] * standardized, lasso=share * net)


class LogClock(Block):
    """The log of each of the clock's parameters."""

    kind = "clock"

    def size(self, model: Any) -> int:
        return len(model.clock_start)

    def labels(self, model: Any, names: Names) -> list[Label]:
        return [(f"{name}_", INTERCEPT) for name in model.clock_start]


class LogRates(Block):
    """The log rate of each exit, and then of each move."""

    kind = "baseline"

    def size(self, model: Any) -> int:
        return model.sources.size

    def labels(self, model: Any, names: Names) -> list[Label]:
        return [(jump, INTERCEPT) for jump in _jump_names(model)]


class Logits(Block):
    """The logits of π, where it is free."""

    kind = "baseline"

    def size(self, model: Any) -> int:
        return model.n_phases * model.free_initial

    def labels(self, model: Any, names: Names) -> list[Label]:
        return [(f"initial_{k + 1}_", INTERCEPT) for k in range(self.size(model))]


class PhaseEffects(Block):
    """Coordinates in ``effect_basis``. The user reads one coefficient per jump and covariate."""

    kind = "effect"

    def size(self, model: Any) -> int:
        return model.effect_basis.shape[1]

    def labels(self, model: Any, names: Names) -> list[Label]:
        jumps, columns = _jump_names(model), [*names.exits, *names.moves]
        return [(jumps[j], columns[c]) for j, c in np.argwhere(model.acts_on)]

    def priors(self, model: Any, penalties: Penalties, rows: float) -> Iterator[Prior]:
        if penalties.phase_penalizer and self.size(model):
            jumps, columns = np.nonzero(model.acts_on)
            each = whitening_matrix(penalties.whitening, model.widths, "exits", "moves")[columns][
                :, columns
            ]
            standardized = (each * (jumps == jumps[:, None])) @ model.effect_basis
            yield Prior(np.sqrt(rows * penalties.phase_penalizer) * standardized)


def _jump_names(model: Any) -> list[str]:
    return [
        f"exit_{k + 1}_" if j == model.n_phases else f"transition_{k + 1}_{j + 1}_"
        for k, j in zip(model.sources, model.targets, strict=True)
    ]
