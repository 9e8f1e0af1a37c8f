"""From beliefs to labelings."""

from __future__ import annotations

import math

import numpy as np

from mapinterop.plugin import Array, Solver
from mapinterop_solvers._dual.constraints import FOUND, GAVE_UP, Constraints, has_constraints
from mapinterop_solvers._dual.energy import Energy
from mapinterop_solvers._dual.packing import Packing
from mapinterop_solvers._dual.polish import Polisher, descend
from mapinterop_solvers._dual.rounding import round_in_order

_NANOSECONDS_PER_LINK = 20  # of a rounding, and about of an energy too
_NANOSECONDS_PER_CALL = 60_000


class Primal:
    """Offers labelings to a solver. Its methods return their rough time in nanoseconds, as `_work` counts it."""

    def __init__(self, solver: Solver, packing: Packing, order: Array, pass_time: float) -> None:
        self._solver, self._packing, self._order, self._pass_time = solver, packing, order, pass_time
        self._energy = Energy(solver.model)
        self._scratch = packing.scratch()
        p = packing.packed
        self._constraints = Constraints(p, self._scratch) if has_constraints(p) else None
        self.gave_up = False  # the last search for a finite labeling ran out of patience
        self._polisher: Polisher | None = None
        self._rounded = np.zeros(len(order), np.int64)
        self._last_offered: Array | None = None
        self._last_polished: Array | None = None
        self._base_time = (
            _NANOSECONDS_PER_CALL + _NANOSECONDS_PER_LINK * (len(p.links) + len(order)) + len(p.messages) // 2
        )

    @property
    def infeasible(self) -> bool:
        p = self._packing.packed
        if self._constraints is not None and self._constraints.infeasible:
            return True
        return bool(np.minimum.reduceat(p.unaries, p.nodes["at"][:-1]).max(initial=0) == math.inf)

    def load_kernels(self) -> None:
        """Run them on nothing, so that loading or compiling them is part of the set-up and not of an iteration."""
        p, nothing = self._packing.packed, self._rounded[:0]
        round_in_order(p, nothing, nothing, self._scratch)
        descend(p, np.empty(0), nothing, nothing, False, 0.0, self._scratch)

    def reverse_order(self) -> None:
        self._order = self._order[::-1].copy()

    def renew_scratch(self) -> None:
        self._scratch = self._packing.scratch()

    def round(self) -> float:
        p, time = self._packing.packed, float(self._base_time)
        if self._constraints is not None:
            outcome, messages = self._constraints.round(p, self._order, self._rounded, self._scratch)
            self.gave_up = outcome == GAVE_UP
            time += 2 * self._pass_time * messages / max(1, len(p.links))
            if self._constraints.infeasible:
                self._solver.bound = math.inf
        if self._constraints is None or outcome != FOUND:
            round_in_order(p, self._order, self._rounded, self._scratch)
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
        if self._polisher is None:
            # Far above any sum of ordinary costs, yet low enough to leave those their digits in float64.
            known = [abs(value) for value in (self._solver.bound, self._solver.energy) if math.isfinite(value)]
            self._polisher = Polisher(p, 1e4 * min(self._packing.largest_cost, 100 * max([*known[:1], 1.0])) or 1.0)
        polished, passes = self._polisher.polish(p, start, self._scratch)
        time = self._offer(polished) + passes * 2 * self._base_time
        # Among costs that the polish took for equal, it may have picked a worse one.
        return time + (self._offer(start) if self._packing.largest_cost > self._polisher.ceiling else 0.0)

    def _offer(self, by_node: Array) -> float:
        if self._last_offered is not None and np.array_equal(by_node, self._last_offered):
            return 0.0
        self._last_offered, labeling = by_node.copy(), by_node[self._packing.node_of]
        self._solver.offer(labeling, self._energy(labeling))
        return self._base_time
