"""TRW-S and min-sum diffusion: dual ascent that updates one node at a time."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from mapinterop import FactorGraph
from mapinterop.plugin import Array, Settings
from mapinterop_solvers._dual.ascent import DualAscent
from mapinterop_solvers._dual.engine import Engine, ThreadEngine
from mapinterop_solvers._dual.layout import Scratch
from mapinterop_solvers._dual.node_kernels import SHARE, SHARE_AND_BOUND, iterate
from mapinterop_solvers._dual.node_schedules import node_schedule, wavefronts
from mapinterop_solvers._dual.packing import Packing, aligned_copy
from mapinterop_solvers._dual.warm_start import Messages, messages_of
from mapinterop_solvers._simd.team import Board


class _NodeSolver(DualAscent):
    _diffuses: ClassVar[bool]

    def __init__(self, model: FactorGraph, settings: Settings, *, schedule: str | None = None) -> None:
        super().__init__(model, settings)
        on_gpu = settings.device == "cuda"
        problem = self._sorted(keep_single_labels=True)
        arrangement, levels = wavefronts(problem, schedule or ("greedy" if on_gpu and self._diffuses else "input"))
        self._levels = levels
        packing = Packing(problem, arrangement, settings.dtype)
        self._plan = plan = node_schedule(
            problem, arrangement, levels, packing.packed, self._diffuses, 1 if on_gpu else settings.threads
        )
        self._active = np.array([0, len(plan.visits)])
        self._shares: Array | None = None
        self._threads = plan.threads
        passes = int((plan.visits["end"] - plan.visits["first"]).sum())
        self._begin(packing, plan.time, passes, np.arange(model.num_variables))

    def _new_engine(self) -> Engine:
        p, plan, active = self._packing.packed, self._plan, self._active
        so_far = np.where(p.unaries < np.inf, 0.0, np.inf) if self._shares is None else self._shares
        self._shares = shares = aligned_copy(so_far, p.tables.dtype)
        if self.settings.device == "cuda":
            from mapinterop_solvers._cuda.engines import NodeEngine

            return NodeEngine(p, plan, self._levels, shares, active)

        def iteration(board: Board, leads: bool, minima: Array, scratch: Scratch) -> None:
            iterate(board, leads, plan.tasks, active, plan.visits, plan.sends, p, shares, minima, scratch)

        return ThreadEngine(self._packing, iteration, plan.waits, self._threads)

    def state(self) -> Messages:
        self._fetch()
        return messages_of(self._packing, self._shares, shared_with_all=self._diffuses)


class TRWS(_NodeSolver):
    """Sequential tree-reweighted message passing (Kolmogorov, 2006, 2015); best on grids and other sparse models."""

    _diffuses = False

    def __init__(
        self, model: FactorGraph, settings: Settings, *, schedule: str | None = None, one_sweep: bool = False
    ) -> None:
        """With `one_sweep`, an iteration is a forward or a backward pass in turn, and not both."""
        super().__init__(model, settings, schedule=schedule)
        self._one_sweep, self._goes_forward = one_sweep, False
        if one_sweep:
            self._plan.visits["then"][self._plan.visits["then"] == SHARE] = SHARE_AND_BOUND
            self._allowance, self._passes = self._allowance / 2, self._passes // 2

    def step(self) -> None:
        if self._one_sweep:
            self._goes_forward = not self._goes_forward
            self._active[:] = (0, self._plan.turn) if self._goes_forward else (self._plan.turn, len(self._plan.visits))
            self._primal.reverse_order()  # rounding goes against the last pass, whose messages are the fresh ones
        super().step()


class MinSumDiffusion(_NodeSolver):
    """Min-sum diffusion (Kovalevsky and Koval; see Werner, 2007)."""

    _diffuses = True
