"""Structures: the phases in which a chain may start, and the jumps that it may make."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lifelines_iph._typing import Integers


@dataclass(frozen=True)
class Structure:
    """The pattern of zeros in the initial vector π and the sub-intensity matrix T.

    Attributes
    ----------
    free_initial : bool
        Whether π is estimated. Otherwise every subject starts in the first phase.
    allows_move : callable
        Whether a jump from one phase to another exists. Phases count from 0.
    only_last_exits : bool
        Whether the event can occur only from the last phase.
    contains : str or None
        The name of a structure nested in this one. It is fitted too, so that this one never fits
        worse.
    """

    free_initial: bool
    allows_move: Callable[[int, int], bool]
    only_last_exits: bool = False
    contains: str | None = None

    def jumps(self, n_phases: int) -> tuple[Integers, Integers]:
        """The source and the target of each jump. Exits come first, with target ``n_phases``."""
        phases = range(n_phases)
        exits = [(k, n_phases) for k in (phases[-1:] if self.only_last_exits else phases)]
        moves = [(k, j) for k in phases for j in phases if k != j and self.allows_move(k, j)]
        sources, targets = zip(*exits, *moves, strict=True)
        return np.array(sources, np.intp), np.array(targets, np.intp)

    def n_identifiable(self, n_phases: int) -> int:
        """The number of identifiable parameters: at most 2p - 1, however many rates there are."""
        return n_phases if self.only_last_exits else 2 * n_phases - 1


def _is_next(source: int, target: int) -> bool:
    return target == source + 1


STRUCTURES = {
    "coxian": Structure(False, _is_next),
    "generalized_coxian": Structure(True, _is_next, contains="coxian"),
    "hyperexponential": Structure(True, lambda source, target: False),
    "generalized_erlang": Structure(False, _is_next, only_last_exits=True),
    "general": Structure(True, lambda source, target: True, contains="generalized_coxian"),
}
