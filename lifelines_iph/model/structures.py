"""Structures: where a life may start, move and end."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lifelines_iph._typing import Integers


@dataclass(frozen=True)
class Structure:
    """Which jumps exist. Phases count from 0."""

    free_initial: bool
    allows_move: Callable[[int, int], bool]
    only_last_exits: bool = False
    #: A structure inside this one. It is fitted too, so that this one never does worse.
    contains: str | None = None

    def jumps(self, n_phases: int) -> tuple[Integers, Integers]:
        """Sources and targets: first the exits, whose target is ``n_phases``, then the moves."""
        phases = range(n_phases)
        exits = [(k, n_phases) for k in (phases[-1:] if self.only_last_exits else phases)]
        moves = [(k, j) for k in phases for j in phases if k != j and self.allows_move(k, j)]
        sources, targets = zip(*exits, *moves, strict=True)
        return np.array(sources, np.intp), np.array(targets, np.intp)

    def n_identifiable(self, n_phases: int) -> int:
        """A law with p phases is fixed by 2p - 1 numbers, however many rates describe it."""
        return n_phases if self.only_last_exits else 2 * n_phases - 1


def _forward(source: int, target: int) -> bool:
    return target == source + 1


STRUCTURES = {
    "coxian": Structure(False, _forward),
    "generalized_coxian": Structure(True, _forward, contains="coxian"),
    "hyperexponential": Structure(True, lambda source, target: False),
    "generalized_erlang": Structure(False, _forward, only_last_exits=True),
    "general": Structure(True, lambda source, target: True, contains="generalized_coxian"),
}
