"""Dual ascent that updates one node at a time, in the sweeps and with the weights that a subclass gives."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from mapinterop import FactorGraph
from mapinterop.plugin import Array, Settings
from mapinterop_solvers._dual.ascent import DualAscent, Layout
from mapinterop_solvers._dual.engine import Engine, ThreadEngine
from mapinterop_solvers._dual.node_kernel import iterate
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packed import Workspace
from mapinterop_solvers._models.packing import Packing
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._runtime.team import TaskQueue
from mapinterop_solvers._schedules.excerpts import ExcerptPlan
from mapinterop_solvers._schedules.nodes import (
    LEVELS_BY_SCHEDULE,
    LinkRanges,
    Sweep,
    check_schedule,
    node_schedule,
    wavefronts,
)
from mapinterop_solvers._schedules.sends import follow_tables


class NodeSolver(DualAscent):
    """Block-coordinate ascent whose blocks are nodes. A subclass gives `_sweeps`."""

    _schedule_on_gpu: ClassVar[str] = "input"
    _excerpt_plan: ExcerptPlan | None = None  # a GPU has none

    def __init__(self, model: FactorGraph | Problem, settings: Settings, *, schedule: str | None = None) -> None:
        self._schedule = check_schedule(schedule or (self._schedule_on_gpu if settings.device == "cuda" else "input"))
        super().__init__(model, settings)

    @abstractmethod
    def _sweeps(self, links: LinkRanges) -> list[Sweep]:
        """Plan the passes of one iteration."""

    def _levels_of(self, lowered: LoweredModel) -> Array:
        """Give each variable its level. Those of one level may be visited at the same time."""
        return LEVELS_BY_SCHEDULE[self._schedule](lowered)

    def _lay_out(self) -> Layout:
        lowered = self._lowered(keep_single_labels=True)
        arrangement, self._levels = wavefronts(lowered, self._levels_of(lowered))
        self._packing = packing = Packing(lowered, arrangement, self.settings, self.problem)
        threads = 1 if self.settings.device == "cuda" else self.settings.threads
        self._plan = plan = node_schedule(lowered, arrangement, self._levels, packing.packed, self._sweeps, threads)
        self._active = np.array([0, len(plan.visits)])
        self._threads = plan.threads
        passes = int((plan.visits["end"] - plan.visits["first"]).sum())
        course = f"{type(self).__name__} {self._schedule}"
        return Layout(packing, plan.iteration_ns, passes, np.arange(self.problem.num_variables), course)

    def _new_engine(self) -> Engine:
        packed = self._packing.packed
        plan = self._plan
        active = self._active
        if self.settings.device == "cuda":
            from mapinterop_solvers._cuda.engines import NodeEngine

            return NodeEngine(packed, plan, self._levels, active)

        self._excerpt_plan = excerpt_plan = ExcerptPlan(self._packing, plan.visits, plan.sends)
        work = (plan.tasks, active, plan.visits, excerpt_plan.sends, excerpt_plan.excerpts, packed)

        def iteration(queue: TaskQueue, leads: bool, minima: Array, workspace: Workspace) -> None:
            iterate(queue, leads, *work, minima, workspace)

        return ThreadEngine(self._packing, iteration, plan.waits, self._threads)

    def _iterate(self) -> float:
        if self._excerpt_plan is not None:
            self._excerpt_plan.advance()
        return super()._iterate()

    def _promote(self) -> None:
        super()._promote()
        follow_tables(self._plan.sends, self._packing.packed)

    def release(self) -> None:
        super().release()
        vars(self).pop("_plan", None)
        self._excerpt_plan = None
