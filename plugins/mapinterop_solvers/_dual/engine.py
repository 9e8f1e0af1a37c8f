"""What runs a solver's iterations: threads here, or a GPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._models.packed import Workspace
from mapinterop_solvers._models.packing import Packing
from mapinterop_solvers._runtime.team import TaskQueue, Team

Kernel = Callable[[TaskQueue, bool, Array, Workspace], None]


class Engine(Protocol):
    def run(self) -> float:
        """Do one iteration, and return the sum of the nodes' minima."""

    def fetch(self) -> None:
        """Bring the packed arrays up to date."""

    def close(self) -> None: ...


class ThreadEngine:
    """Runs a kernel's tasks on a team of threads."""

    def __init__(self, packing: Packing, iterate: Kernel, waits: list[list[int]], threads: int) -> None:
        """`iterate(queue, leads, minima, workspace)` leaves each node's part of the bound in `minima`."""
        self._minima = minima = np.zeros(len(packing.variables))
        workspaces = [packing.workspace() for _ in range(threads)]
        self._team = Team(lambda queue, member: iterate(queue, member == 0, minima, workspaces[member]), waits, threads)

    def run(self) -> float:
        self._team.run_round()
        return float(np.add.reduce(self._minima))

    def fetch(self) -> None:
        pass

    def close(self) -> None:
        self._team.close()
