"""Dual ascent that updates one factor at a time, by the rule that a subclass names."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Settings
from mapinterop_solvers._dual.active_set import ActiveSet, is_worth_shortening
from mapinterop_solvers._dual.ascent import DualAscent, Layout
from mapinterop_solvers._dual.engine import Engine, ThreadEngine
from mapinterop_solvers._dual.factor_kernel import FactorWork
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packed import Workspace
from mapinterop_solvers._models.packing import Arrangement, Packing
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._runtime.team import TaskQueue
from mapinterop_solvers._schedules.factors import check_schedule, factor_schedule


class FactorRule(NamedTuple):
    """A rule's kernel, with what the solver must know about it."""

    iterate: Callable[[FactorWork], None]
    passes_per_edge: int  # minimising passes, for `oracle_calls`
    passes_per_slot: int  # the same for each variable of a clique
    on_gpu: str | None = None  # its name in the CUDA source, if it is there
    is_soft: bool = False
    settles_edges: bool = False  # it leaves a 0 in each row and column, so that short iterations pay


class FactorSolver(DualAscent):
    """Block-coordinate ascent whose blocks are factors. A subclass sets `_rule`."""

    _rule: FactorRule
    _active_set: ActiveSet | None = None  # a GPU has none

    def __init_subclass__(cls) -> None:
        if "_rule" in vars(cls):
            cls.devices = ("cpu", "cuda") if cls._rule.on_gpu else ("cpu",)

    def __init__(self, model: FactorGraph | Problem, settings: Settings, *, schedule: str | None = None) -> None:
        self._schedule = check_schedule(schedule or ("round-robin" if settings.device == "cuda" else "blocks"))
        if (self._schedule, settings.device) == ("blocks", "cuda"):
            raise OptionError(
                "the schedule blocks is for CPU threads; the GPU takes round-robin, greedy, exact or input"
            )
        self._temperature = np.zeros(1)
        super().__init__(model, settings)

    def _lay_out(self) -> Layout:
        lowered = self._lowered(keep_single_labels=self._schedule == "input")
        rule = self._rule
        plan = factor_schedule(lowered, self._schedule, self.settings.threads)
        self._tasks = plan.tasks
        self._waits = plan.waits
        self._threads = plan.threads
        self._levels = plan.levels
        passes = rule.passes_per_edge * len(lowered.edges.first) + rule.passes_per_slot * len(lowered.cliques.variables)
        rounding_order = _rounding_order(lowered, plan.arrangement)
        packing = Packing(lowered, plan.arrangement, self.settings, self.problem, rule.is_soft)
        # Annealing starts afresh from any messages, so a soft run is never the continuation of an earlier one.
        course = None if rule.is_soft else f"{rule.iterate.__module__} {self._schedule} {len(plan.tasks)}"
        return Layout(packing, plan.iteration_ns, passes, rounding_order, course)

    def _new_engine(self) -> Engine:
        packed = self._packing.packed
        tasks = self._tasks
        iterate = self._rule.iterate
        temperature = self._temperature
        if self.settings.device == "cuda":
            from mapinterop_solvers._cuda.engines import EdgeEngine

            return EdgeEngine(packed, self._levels, str(self._rule.on_gpu), temperature)
        # The other schedules are the paper's, and stay so.
        may_leave_out = (
            self._schedule == "blocks" and self._rule.settles_edges and is_worth_shortening(packed, self._iteration_ns)
        )
        self._active_set = active_set = ActiveSet(packed, tasks, may_leave_out)
        work = (active_set.tasks, active_set.edges, packed, active_set.is_active, active_set.bases, active_set.totals)

        def iteration(queue: TaskQueue, leads: bool, minima: Array, workspace: Workspace) -> None:
            iterate(FactorWork(queue, leads, *work, minima, temperature, workspace))

        return ThreadEngine(self._packing, iteration, self._waits, self._threads)

    def _iterate(self) -> float:
        if (active_set := self._active_set) is not None:
            active_set.advance()
            self._work_share = active_set.work_share
            self.oracle_calls -= self._rule.passes_per_edge * (len(self._packing.edge_factors) - active_set.count)
        return super()._iterate()

    def release(self) -> None:
        super().release()
        self._active_set = None


def _rounding_order(lowered: LoweredModel, arrangement: Arrangement) -> Array:
    """Order the nodes for rounding. Those whose labels are the tables' rows go first, so it reads no columns."""
    edges = lowered.edges
    counts = lowered.label_counts
    is_turned = arrangement.first_is_u
    rows = np.where(is_turned, edges.second, edges.first)
    columns = np.where(is_turned, edges.first, edges.second)
    direction = 1 if np.count_nonzero(rows < columns) >= np.count_nonzero(rows > columns) else -1
    nodes = np.arange(len(counts))[::direction]
    return nodes[np.argsort(counts[nodes], kind="stable")] if (counts[rows] <= counts[columns]).all() else nodes.copy()
