"""What all dual block-coordinate ascent solvers share: the team, the bound, rationed rounding, and the end game."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Callable

import numpy as np

from mapinterop import FactorGraph
from mapinterop.plugin import Array, Settings, Solver
from mapinterop_solvers._layout import Scratch
from mapinterop_solvers._packing import Packing
from mapinterop_solvers._primal import Primal
from mapinterop_solvers._team import Board, Team
from mapinterop_solvers._warm_start import Messages, take_over

Kernel = Callable[[Board, bool, Scratch], None]

_PRIMAL_SHARE = 0.08  # of the time spent on the bound
_STALL_WINDOW = 5


class DualAscent(Solver):
    """A subclass packs the model in its order, calls `_begin`, and supplies the kernel of an iteration."""

    def __init__(self, model: FactorGraph, settings: Settings) -> None:
        super().__init__(model, settings)
        self._team: Team | None = None

    @abstractmethod
    def _kernel(self) -> Kernel:
        """The iteration on `self._packing` as it is now. It leaves each node's part of the bound in `self._minima`."""

    @abstractmethod
    def _messages(self) -> Messages: ...

    def _begin(
        self, packing: Packing, waits: list[list[int]], threads: int, time: float, passes: int, rounding_order: Array
    ) -> None:
        """`time` and `passes` are those of one iteration, as `_work` and `oracle_calls` count them."""
        self._packing, self._waits, self._threads, self._time, self._passes = packing, waits, threads, time, passes
        self._minima = np.zeros(len(packing.variables))
        factors = len(packing.edge_factors) + len(packing.clique_factors)
        self._primal = Primal(self, packing, rounding_order, time * factors / max(1, passes))
        self._credit, self._rounded_now, self._polished_now = 0.0, False, False
        self._recent_bounds: deque[float] = deque(maxlen=_STALL_WINDOW)
        if self._primal.infeasible or packing.constant == math.inf:
            self.bound = math.inf
            return
        if isinstance(self.settings.state, Messages):
            take_over(self.settings.state, packing)
        if self.settings.start is not None:
            self._primal.polish(self.settings.start)
        self._primal.load_kernels()
        self._form_team()

    def step(self) -> None:
        if self._team is None:
            return
        self._team.run_round()
        self.oracle_calls += self._passes
        bound = float(self._minima.sum())
        self._recent_bounds.append(bound)
        self.bound = max(self.bound, bound + self._packing.constant)
        # With a factor left out that has no known least cost, the driver sees no bound to judge progress by.
        self.converged = self.bound == -math.inf and self._stalled()

        self._credit += _PRIMAL_SHARE * self._time + 20_000
        self._rounded_now = self._polished_now = False
        if self._credit > 0 and not self.proved:
            self._round(polish=len(self._recent_bounds) > 1)
            if self._packing.can_promote and not self.proved and self._float32_is_in_the_way():
                self._team.close()
                self._packing.promote()
                self._primal.renew_scratch()
                self._form_team()

    def finish(self) -> None:
        if self.bound < math.inf:
            if not self.proved and not self._polished_now:
                self._round(polish=True)
            self.state = self._messages()
            self.unaries = self._packing.by_variable(self._packing.packed.beliefs)
            if len(self.unaries) and math.isfinite(self._packing.constant):
                self.unaries[: self.model.label_counts[0]] += self._packing.constant

    def close(self) -> None:
        if self._team is not None:
            self._team.close()

    def _form_team(self) -> None:
        iterate, scratches = self._kernel(), [self._packing.scratch() for _ in range(self._threads)]
        self._team = Team(
            lambda board, member: iterate(board, member == 0, scratches[member]), self._waits, self._threads
        )

    def _round(self, polish: bool) -> None:
        if not self._rounded_now:
            self._credit -= self._primal.round()
        if polish:
            self._credit -= self._primal.polish()
        self._rounded_now, self._polished_now = True, polish

    def _stalled(self) -> bool:
        bounds = self._recent_bounds
        return len(bounds) == _STALL_WINDOW and bounds[-1] - bounds[0] <= 1e-7 * abs(bounds[-1])

    def _float32_is_in_the_way(self) -> bool:
        """Whether the gap that is left could be the doing of rounding errors in the messages to the best labels."""
        p, gap = self._packing.packed, self.energy - self.bound
        if not math.isfinite(gap) or not (self._stalled() or gap < 1e-4 * abs(self.energy)):
            return False
        labels = np.repeat(self.labeling[self._packing.variables], np.diff(p.nodes["links"]))
        sizes = np.abs(p.messages[p.links["message"].astype(np.int64) * len(p.lanes) + labels]).sum(dtype=np.float64)
        return bool(gap <= (60 if self._stalled() else 10) * 2.0**-24 * (sizes + abs(self.energy)))
