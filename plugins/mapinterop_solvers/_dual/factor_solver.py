"""Dual ascent that updates one factor at a time, by the rule that a subclass names."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Settings
from mapinterop_solvers._dual.ascent import DualAscent, Layout
from mapinterop_solvers._dual.engine import Engine, ThreadEngine
from mapinterop_solvers._dual.factor_kernel import FactorWork
from mapinterop_solvers._models.packed import DOUBLE, Workspace, aligned_copy
from mapinterop_solvers._models.packing import Packing
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._runtime.team import TaskQueue
from mapinterop_solvers._schedules.factors import check_schedule, factor_schedule


class FactorRule(NamedTuple):
    iterate: Callable[[FactorWork], None]
    passes_per_edge: int  # minimising passes, for `oracle_calls`
    passes_per_slot: int  # the same for each variable of a clique
    on_gpu: str | None = None  # its name in the CUDA source, if it is there
    is_soft: bool = False


class FactorSolver(DualAscent):
    _rule: FactorRule

    def __init_subclass__(cls) -> None:
        if "_rule" in vars(cls):
            cls.devices = ("cpu", "cuda") if cls._rule.on_gpu else ("cpu",)

    def __init__(self, model: FactorGraph | Problem, settings: Settings, *, schedule: str | None = None) -> None:
        self._schedule = check_schedule(schedule or ("greedy" if settings.device == "cuda" else "blocks"))
        if (self._schedule, settings.device) == ("blocks", "cuda"):
            raise OptionError("the schedule blocks is for CPU threads; the GPU takes greedy, exact or input")
        self._temperature = np.zeros(1)
        super().__init__(model, settings)

    def _lay_out(self) -> Layout:
        lowered, rule = self._lowered(keep_single_labels=self._schedule == "input"), self._rule
        plan = factor_schedule(lowered, self._schedule, self.settings.threads)
        self._tasks, self._waits, self._threads, self._levels = plan.tasks, plan.waits, plan.threads, plan.levels
        passes = rule.passes_per_edge * len(lowered.edges.first) + rule.passes_per_slot * len(lowered.cliques.variables)
        # Nodes whose labels are the tables' rows come first, so that rounding reads rows and not columns.
        rounding_order = len(lowered.label_counts) - 1 - np.argsort(lowered.label_counts[::-1], kind="stable")
        packing = Packing(lowered, plan.arrangement, self.settings.dtype, self.problem.scale, rule.is_soft)
        # Annealing starts afresh from any messages, so a soft run is never the continuation of an earlier one.
        course = None if rule.is_soft else f"{rule.iterate.__module__} {self._schedule} {len(plan.tasks)}"
        return Layout(packing, plan.time, passes, rounding_order, course)

    def _new_engine(self) -> Engine:
        p, tasks, iterate, temperature = self._packing.packed, self._tasks, self._rule.iterate, self._temperature
        if self.settings.device == "cuda":
            from mapinterop_solvers._cuda.engines import EdgeEngine

            return EdgeEngine(p, self._levels, str(self._rule.on_gpu), temperature)
        totals = aligned_copy(p.unaries, DOUBLE)

        def iteration(queue: TaskQueue, leads: bool, minima: Array, workspace: Workspace) -> None:
            iterate(FactorWork(queue, leads, tasks, p, totals, minima, temperature, workspace))

        return ThreadEngine(self._packing, iteration, self._waits, self._threads)
