"""From beliefs to labelings."""

from __future__ import annotations

import math
from collections import deque
from functools import cached_property

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._models.budget import CACHED_ENTRIES
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.packed import TABLE
from mapinterop_solvers._models.packing import Packing
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._primal.constraints import FOUND, GAVE_UP, Constraints, has_constraints
from mapinterop_solvers._primal.polish import Polisher, descend
from mapinterop_solvers._primal.rounding import round_in_order

_NANOSECONDS_PER_LINK = 20  # of a rounding, and about of an energy too
_NANOSECONDS_PER_CALL = 60_000
_NANOSECONDS_PER_LINE = 12  # the polish also reads columns, and so a cache line for each long row


class Rounder:
    """Offers labelings to the incumbent. Its methods return their time in nanoseconds, by the cost model."""

    def __init__(
        self, problem: Problem, incumbent: Incumbent, packing: Packing, order: Array, pass_time: float
    ) -> None:
        self._problem, self._incumbent, self._packing = problem, incumbent, packing
        self._order, self._pass_time = order, pass_time
        self._workspace = packing.workspace()
        p = packing.packed
        self._constraints = Constraints(p, self._workspace) if has_constraints(p) else None
        self.gave_up = False  # the last search for a finite labeling ran out of patience
        self._polisher: Polisher | None = None
        self._rounded = np.zeros(len(order), np.int64)
        self._last_offered: deque[Array] = deque(maxlen=2)  # rounding may go each way in turn
        self._last_polished: Array | None = None
        self._base_time = (
            _NANOSECONDS_PER_CALL + _NANOSECONDS_PER_LINK * (len(p.links) + len(order)) + len(p.messages) // 2
        )

    @property
    def is_infeasible(self) -> bool:
        p = self._packing.packed
        if self._constraints is not None and self._constraints.infeasible:
            return True
        return bool(np.minimum.reduceat(p.unaries, p.nodes["at"][:-1]).max(initial=0) == math.inf)

    @cached_property
    def _polishing_time(self) -> float:
        """Of one pass over the factors."""
        p, lanes = self._packing.packed, len(self._packing.packed.lanes)
        if self._packing.entries <= CACHED_ENTRIES or p.nodes["labels"].max() <= lanes:
            return 2.0 * self._base_time
        tables, labels = p.edges[p.edges["form"] == TABLE], p.nodes["labels"]
        lines = labels[tables["v"]].sum(dtype=np.int64, where=labels[tables["u"]] > lanes)
        return max(2.0 * self._base_time, _NANOSECONDS_PER_LINE * float(lines))

    def load_kernels(self) -> None:
        """Run them on nothing, so that loading them is part of the set-up and not of an iteration."""
        p, nothing = self._packing.packed, self._rounded[:0]
        round_in_order(p, nothing, nothing, self._workspace)
        descend(p, np.empty(0), nothing, nothing, False, 0.0, self._workspace)

    def reverse_order(self) -> None:
        self._order = self._order[::-1].copy()

    def renew_workspace(self) -> None:
        self._workspace = self._packing.workspace()

    def round(self) -> float:
        p, time, outcome = self._packing.packed, float(self._base_time), GAVE_UP
        labeling = np.empty_like(self._rounded)  # a rounding that is stopped leaves nodes without labels
        if (constraints := self._constraints) is not None:
            self._constraints = None  # a search that is stopped leaves its decisions behind, and is of no more use
            outcome, messages = constraints.round(p, self._order, labeling, self._workspace)
            self._constraints, self.gave_up = constraints, outcome == GAVE_UP
            time += 2 * self._pass_time * messages / max(1, len(p.links))
            if constraints.infeasible:
                self._incumbent.raise_bound(math.inf)
        if outcome != FOUND:
            round_in_order(p, self._order, labeling, self._workspace)
        self._rounded = labeling
        return time

    def offer_rounded(self) -> float:
        return self._offer(self._rounded)

    def polish(self, labeling: Array | None = None) -> float:
        """Improve a labeling of the model's variables, or else the last rounded one."""
        start = self._rounded if labeling is None else labeling[self._packing.variables]
        if self._last_polished is not None and np.array_equal(start, self._last_polished):
            return 0.0
        self._last_polished = start.copy()
        p = self._packing.packed
        self._polisher = self._polisher or Polisher(p, self._problem.ceiling(self._incumbent.bound))
        try:
            time = self._polishing_time * self._polisher.polish(p, start, self._workspace)
        finally:
            offering = self._offer(self._polisher.labeling)
        time += offering
        # Among costs that the polish took for equal, it may have picked a worse one.
        return time + (self._offer(start) if self._packing.largest_cost > self._polisher.ceiling else 0.0)

    def _offer(self, by_node: Array) -> float:
        if any(np.array_equal(by_node, earlier) for earlier in self._last_offered):
            return 0.0
        self._last_offered.append(by_node.copy())
        self._incumbent.offer(by_node[self._packing.node_of])
        return self._base_time
