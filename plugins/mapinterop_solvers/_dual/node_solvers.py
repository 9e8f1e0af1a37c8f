"""TRW-S and min-sum diffusion: dual ascent that updates one node at a time."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Settings
from mapinterop_solvers._dual.ascent import DualAscent, Kernel
from mapinterop_solvers._dual.node_kernels import SHARE, SHARE_AND_BOUND, iterate
from mapinterop_solvers._dual.node_schedules import node_schedule, wavefronts
from mapinterop_solvers._dual.packing import Packing, aligned_copy
from mapinterop_solvers._dual.problem import sort_factors
from mapinterop_solvers._dual.warm_start import Messages, messages_of


class _NodeSolver(DualAscent):
    _diffuses: ClassVar[bool]

    def __init__(self, model: FactorGraph, settings: Settings, *, schedule: str = "input") -> None:
        super().__init__(model, settings)
        if schedule != "input":
            raise OptionError(f"this solver visits nodes, in input order; schedule {schedule!r} is for mplp++ and mplp")
        problem = sort_factors(model, keep_single_labels=True)
        arrangement, levels = wavefronts(problem)
        packing = Packing(problem, arrangement, settings.dtype)
        self._plan = plan = node_schedule(
            problem, arrangement, levels, packing.packed, self._diffuses, settings.threads
        )
        self._active = np.array([0, len(plan.visits)])
        self._shares: Array | None = None
        passes = int((plan.visits["end"] - plan.visits["first"]).sum())
        self._begin(packing, plan.waits, plan.threads, plan.time, passes, np.arange(model.num_variables))

    def _kernel(self) -> Kernel:
        p, plan, minima = self._packing.packed, self._plan, self._minima
        active = self._active
        so_far = np.where(p.unaries < np.inf, 0.0, np.inf) if self._shares is None else self._shares
        self._shares = shares = aligned_copy(so_far, p.tables.dtype)
        return lambda board, leads, scratch: iterate(
            board, leads, plan.tasks, active, plan.visits, plan.sends, p, shares, minima, scratch
        )

    def state(self) -> Messages:
        return messages_of(self._packing, self._shares, shared_with_all=self._diffuses)


class TRWS(_NodeSolver):
    """Sequential tree-reweighted message passing (Kolmogorov, 2006, 2015); best on grids and other sparse models."""

    _diffuses = False

    def __init__(
        self, model: FactorGraph, settings: Settings, *, schedule: str = "input", one_sweep: bool = False
    ) -> None:
        """With `one_sweep`, an iteration is a forward or a backward pass in turn, and not both."""
        super().__init__(model, settings, schedule=schedule)
        self._one_sweep, self._goes_forward = one_sweep, False
        if one_sweep:
            self._plan.visits["then"][self._plan.visits["then"] == SHARE] = SHARE_AND_BOUND
            self._time, self._passes = self._time / 2, self._passes // 2

    def step(self) -> None:
        if self._one_sweep:
            self._goes_forward = not self._goes_forward
            self._active[:] = (0, self._plan.turn) if self._goes_forward else (self._plan.turn, len(self._plan.visits))
            self._primal.reverse_order()  # rounding goes against the last pass, whose messages are the fresh ones
        super().step()


class MinSumDiffusion(_NodeSolver):
    """Min-sum diffusion (Kovalevsky and Koval; see Werner, 2007)."""

    _diffuses = True
