"""The solver `exact`."""

from __future__ import annotations

from math import inf
from numbers import Real

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Settings, Solver
from mapinterop_solvers._exact.buckets import Buckets
from mapinterop_solvers._exact.net import Net, factor_costs, net_of
from mapinterop_solvers._exact.ordering import STOP, Order, Planner
from mapinterop_solvers._exact.presolve import Reduced

DEFAULT_MEMORY = 2**30  # bytes
_ORDERS_TRIED = 8
_WORK_PER_STEP = 3e7


def elimination_work(net: Net, order: Order) -> float:
    """About how many table entries get read."""
    with np.errstate(over="ignore"):
        return 3.0 * float((order.entries * net.labels[order.variables]).sum())


class Exact(Solver):
    """Variable elimination: an exact answer if its tables fit `memory` bytes, and a refusal if not."""

    judges_progress = True

    def __init__(self, model: FactorGraph, settings: Settings, *, memory: float = DEFAULT_MEMORY) -> None:
        super().__init__(model, settings)
        if not (isinstance(memory, Real) and 8 <= memory < 2**50):
            raise OptionError(f"memory must be a number of bytes, such as 2e9, not {memory!r}")
        refusal = OptionError(
            f"exact elimination needs more than {memory / 2**20:,.0f} MiB of tables on this model; "
            "raise the option memory (in bytes), or use the solver auto"
        )
        if (net := net_of(model, memory / 8)) is None:
            raise refusal
        reduced = Reduced(net, self.labeling)
        self._reduced: Reduced = reduced
        if reduced.can_copy:
            reduced.remove_dead_ends(dominance=False)
        if reduced.infeasible:
            self.bound = inf
            return
        net, rng = reduced.net, np.random.default_rng(settings.seed)
        planner, everything, best = Planner(net), np.arange(len(net.labels)), None
        for _ in range(_ORDERS_TRIED):
            order = planner.order(everything, memory / 8 * int(net.labels.max(initial=1)), STOP, rng)
            if len(order.variables) == len(everything) and 8 * order.entries.sum() <= memory:
                best = min(best or order, order, key=lambda candidate: elimination_work(net, candidate))
                if elimination_work(net, best) < 1e4 * len(everything) + _WORK_PER_STEP:
                    break
            elif len(order.variables) == 0:
                break
        if best is None:
            raise refusal
        self._buckets: Buckets = Buckets(net)
        self._buckets.begin(best, reduced.labeling)

    def step(self) -> None:
        if self.bound < inf and self._buckets.advance(_WORK_PER_STEP):
            self._buckets.decode(self._reduced.labeling)
            labeling = self._reduced.lift(self._reduced.labeling)
            self.offer(labeling, self.model.energy(labeling))
            # The labeling is an optimum of the net, whose costs are the model's unless they were beyond all measure.
            self.bound = float(factor_costs(self._reduced.net, self._reduced.labeling).sum())
            self.oracle_calls, self.converged = self.model.num_factors, True
