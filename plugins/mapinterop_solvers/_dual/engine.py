"""What runs a solver's iterations: threads here, or a GPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._dual.layout import Scratch
from mapinterop_solvers._dual.packing import Packing
from mapinterop_solvers._simd.team import Board, Team

Kernel = Callable[[Board, bool, Array, Scratch], None]


class Engine(Protocol):
    def run(self) -> float:
        """One iteration. Returns the sum of the nodes' minima."""

    def fetch(self) -> None:
        """Bring the packed arrays up to date."""

    def close(self) -> None: ...


class ThreadEngine:
    def __init__(self, packing: Packing, iterate: Kernel, waits: list[list[int]], threads: int) -> None:
        """`iterate(board, leads, minima, scratch)` leaves each node's part of the bound in `minima`."""
        self._minima = minima = np.zeros(len(packing.variables))
        scratches = [packing.scratch() for _ in range(threads)]
        self._team = Team(lambda board, member: iterate(board, member == 0, minima, scratches[member]), waits, threads)

    def run(self) -> float:
        self._team.run_round()
        return float(np.add.reduce(self._minima))

    def fetch(self) -> None:
        pass

    def close(self) -> None:
        self._team.close()
