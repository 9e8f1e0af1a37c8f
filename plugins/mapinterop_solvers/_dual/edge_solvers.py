"""MPLP++ and MPLP: dual ascent that updates one factor at a time."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Settings
from mapinterop_solvers._dual.ascent import DualAscent
from mapinterop_solvers._dual.edge_kernels import MPLP as MPLP_RULE
from mapinterop_solvers._dual.edge_kernels import UNIFORM, iterate
from mapinterop_solvers._dual.edge_schedules import edge_schedule
from mapinterop_solvers._dual.engine import Engine, ThreadEngine
from mapinterop_solvers._dual.layout import Scratch
from mapinterop_solvers._dual.packing import DOUBLE, Packing, aligned_copy
from mapinterop_solvers._dual.soft_kernels import iterate_softly
from mapinterop_solvers._dual.warm_start import Messages, messages_of
from mapinterop_solvers._simd.team import Board


class _EdgeSolver(DualAscent):
    _own_rule: ClassVar[int | None]
    _prefers_tables: ClassVar[bool] = False

    def __init__(
        self, model: FactorGraph, settings: Settings, *, schedule: str | None = None, uniform: bool = False
    ) -> None:
        super().__init__(model, settings)
        if uniform not in (True, False):
            raise OptionError(f"uniform must be True or False, not {uniform!r}")
        self._rule = UNIFORM if uniform else self._own_rule
        schedule = schedule or ("greedy" if settings.device == "cuda" else "blocks")
        if (schedule, settings.device) == ("blocks", "cuda"):
            raise OptionError("the schedule blocks is for CPU threads; the GPU takes greedy, exact or input")
        self._temperature = np.zeros(1)  # above 0, the handshake is soft
        problem = self._sorted(keep_single_labels=schedule == "input")
        plan = edge_schedule(problem, schedule, settings.threads)
        self._tasks, self._waits, self._threads, self._levels = plan.tasks, plan.waits, plan.threads, plan.levels
        slots, edges = len(problem.cliques.variables), len(problem.edges.first)
        passes = 3 * edges + 2 * slots if self._rule is None else 2 * edges + slots
        # Nodes whose labels are the tables' rows come first, so that rounding reads rows and not columns.
        count = model.num_variables
        rounding_order = np.lexsort((-np.arange(count), model.label_counts))
        packing = Packing(problem, plan.arrangement, settings.dtype, self._prefers_tables)
        self._begin(packing, plan.time, passes, rounding_order)

    def _new_engine(self) -> Engine:
        p, tasks, rule, temperature = self._packing.packed, self._tasks, self._rule, self._temperature
        if self.settings.device == "cuda":
            from mapinterop_solvers._cuda.engines import EdgeEngine

            return EdgeEngine(p, self._levels, rule, temperature)
        totals = aligned_copy(p.unaries, DOUBLE)

        def iteration(board: Board, leads: bool, minima: Array, scratch: Scratch) -> None:
            if temperature[0]:
                iterate_softly(board, leads, tasks, p, temperature, totals, minima, scratch)
            else:
                iterate(board, leads, tasks, p, rule, totals, minima, scratch)

        return ThreadEngine(self._packing, iteration, self._waits, self._threads)

    def state(self) -> Messages:
        self._fetch()
        return messages_of(self._packing)


class MPLPPlusPlus(_EdgeSolver):
    """MPLP with the handshake update (Tourani et al., 2018); best on protein models."""

    _own_rule = None


class MPLP(_EdgeSolver):
    """Max-product linear programming (Globerson and Jaakkola, 2007)."""

    _own_rule = MPLP_RULE
