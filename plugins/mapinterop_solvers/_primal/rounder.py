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

_NS_PER_LINK = 20  # of a rounding, and about of an energy too
_NS_PER_CALL = 60_000
_NS_PER_CACHE_LINE = 12  # the polish also reads columns, and so a cache line for each long row


class Rounder:
    """Offers labelings to the incumbent. Its methods return their time in nanoseconds, by the cost model."""

    def __init__(self, problem: Problem, incumbent: Incumbent, packing: Packing, order: Array, pass_ns: float) -> None:
        self._problem = problem
        self._incumbent = incumbent
        self._packing = packing
        self._order = order
        self._pass_ns = pass_ns
        self._workspace = packing.workspace()
        packed = packing.packed
        self._constraints = Constraints(packed, self._workspace) if has_constraints(packed) else None
        self.gave_up = False  # the last search for a finite labeling ran out of patience
        self._polisher: Polisher | None = None
        self._rounded = np.zeros(len(order), np.int64)
        self._last_offered: deque[Array] = deque(maxlen=2)  # rounding may go each way in turn
        self._last_polished: Array | None = None
        self._base_ns = _NS_PER_CALL + _NS_PER_LINK * (len(packed.links) + len(order)) + len(packed.messages) // 2

    @property
    def is_infeasible(self) -> bool:
        """Whether propagation has left some node without a label."""
        packed = self._packing.packed
        if self._constraints is not None and self._constraints.infeasible:
            return True
        return bool(np.minimum.reduceat(packed.unaries, packed.nodes["at"][:-1]).max(initial=0) == math.inf)

    @cached_property
    def _polishing_ns(self) -> float:
        """The estimated time of one pass of the polish over the factors."""
        packed = self._packing.packed
        lanes = len(self._packing.packed.lanes)
        if self._packing.entries <= CACHED_ENTRIES or packed.nodes["labels"].max() <= lanes:
            return 2.0 * self._base_ns
        tables = packed.edges[packed.edges["form"] == TABLE]
        labels = packed.nodes["labels"]
        lines = labels[tables["v"]].sum(dtype=np.int64, where=labels[tables["u"]] > lanes)
        return max(2.0 * self._base_ns, _NS_PER_CACHE_LINE * float(lines))

    def load_kernels(self) -> None:
        """Run the kernels on nothing, so that loading them is part of the set-up and not of an iteration."""
        packed = self._packing.packed
        nothing = self._rounded[:0]
        round_in_order(packed, nothing, nothing, self._workspace)
        descend(packed, np.empty(0), nothing, nothing, False, 0.0, self._workspace)

    def reverse_order(self) -> None:
        self._order = self._order[::-1].copy()

    def renew_workspace(self) -> None:
        self._workspace = self._packing.workspace()

    def round(self) -> float:
        """Round the messages to a labeling, without offering it. With hard constraints, a search comes first."""
        packed = self._packing.packed
        spent_ns = float(self._base_ns)
        outcome = GAVE_UP
        labeling = np.empty_like(self._rounded)  # a rounding that is stopped leaves nodes without labels
        if (constraints := self._constraints) is not None:
            self._constraints = None  # a search that is stopped leaves its decisions behind, and is of no more use
            outcome, messages = constraints.round(packed, self._order, labeling, self._workspace)
            self._constraints = constraints
            self.gave_up = outcome == GAVE_UP
            spent_ns += 2 * self._pass_ns * messages / max(1, len(packed.links))
            if constraints.infeasible:
                self._incumbent.raise_bound(math.inf)
        if outcome != FOUND:
            round_in_order(packed, self._order, labeling, self._workspace)
        self._rounded = labeling
        return spent_ns

    def offer_rounded(self) -> float:
        """Offer the last rounded labeling as it is."""
        return self._offer(self._rounded)

    def polish(self, labeling: Array | None = None) -> float:
        """Improve a labeling of the model's variables, or else the last rounded one."""
        start = self._rounded if labeling is None else labeling[self._packing.variables]
        if self._last_polished is not None and np.array_equal(start, self._last_polished):
            return 0.0
        self._last_polished = start.copy()
        packed = self._packing.packed
        self._polisher = self._polisher or Polisher(packed, self._problem.ceiling(self._incumbent.bound))
        try:
            spent_ns = self._polishing_ns * self._polisher.polish(packed, start, self._workspace)
        finally:
            offering_ns = self._offer(self._polisher.labeling)
        spent_ns += offering_ns
        # Among costs that the polish took for equal, it may have picked a worse one.
        return spent_ns + (self._offer(start) if self._packing.largest_cost > self._polisher.ceiling else 0.0)

    def _offer(self, by_node: Array) -> float:
        """Offer a labeling of the nodes, unless it is one of the last two."""
        if any(np.array_equal(by_node, earlier) for earlier in self._last_offered):
            return 0.0
        self._last_offered.append(by_node.copy())
        self._incumbent.offer(by_node[self._packing.node_of])
        return self._base_ns
