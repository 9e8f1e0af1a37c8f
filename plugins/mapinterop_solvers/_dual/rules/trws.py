"""TRW-S: a node collects from the factors that reach nodes visited before it, and shares out among those ahead."""

from __future__ import annotations

import numpy as np

from mapinterop import FactorGraph
from mapinterop.plugin import Settings
from mapinterop_solvers._dual.node_solver import NodeSolver
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._schedules.nodes import LinkRanges, Sweep
from mapinterop_solvers._schedules.sends import SHARE, SHARE_AND_BOUND

_NEARLY_CLOSED = 1e-3  # a relative gap that leaves a further rounding little to gain


class TRWS(NodeSolver):
    """Sequential tree-reweighted message passing (Kolmogorov, 2006, 2015); best on grids and other sparse models."""

    def __init__(
        self,
        model: FactorGraph | Problem,
        settings: Settings,
        *,
        schedule: str | None = None,
        one_sweep: bool = False,
        always_round: bool = False,
    ) -> None:
        """With `one_sweep`, an iteration is a forward or a backward pass in turn, and not both."""
        self._one_sweep = one_sweep
        self._always_rounds = always_round
        self._goes_forward = False
        super().__init__(model, settings, schedule=schedule)

    def _sweeps(self, links: LinkRanges) -> list[Sweep]:
        """Plan a pass each way with Kolmogorov's weights: 1 / max(the factors that a node gives to, its others)."""
        first, first_later, after_earlier, end = links
        return [
            Sweep(first, after_earlier, parts=np.maximum(end - first_later, first_later - first), gives_bound=False),
            Sweep(first_later, end, parts=np.maximum(after_earlier - first, end - after_earlier), is_backward=True),
        ]

    def _set_up(self) -> None:
        super()._set_up()
        if self._one_sweep:
            self._plan.visits["then"][self._plan.visits["then"] == SHARE] = SHARE_AND_BOUND
            self._allowance_ns = self._allowance_ns / 2
            self._passes = self._passes // 2

    def _step(self) -> None:
        if self._one_sweep:
            self._goes_forward = not self._goes_forward
            self._active[:] = (0, self._plan.turn) if self._goes_forward else (self._plan.turn, len(self._plan.visits))
            self._rounder.reverse_order()  # rounding goes against the last pass, whose messages are the fresh ones
        super()._step()
        if not self._always_rounds or self._rounded_now:
            return
        if self.incumbent.gap > _NEARLY_CLOSED * self.incumbent.size_of(self.incumbent.bound) and not self.proved:
            self._fetch()
            self._rounder.round()
            self._rounder.offer_rounded()
