"""The solver `exact`."""

from __future__ import annotations

from math import inf
from numbers import Real
from typing import NoReturn

import numpy as np

from _mapinterop_elimination.buckets import Buckets
from _mapinterop_elimination.ordering import STOP, Order, Planner, elimination_work
from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.stopping import checkpoint
from mapinterop import FactorGraph, MemoryLimitError, OptionError
from mapinterop.plugin import Settings
from mapinterop_solvers._exact.dead_ends import living_labels
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.lowering import lower
from mapinterop_solvers._models.restriction import Restriction, can_restrict
from mapinterop_solvers._models.tabular import factor_costs, tabular_of, tabulated
from mapinterop_solvers._primal.anytime import AnytimeSolver

DEFAULT_MEMORY = 2**30  # bytes
_ORDERS_TRIED = 8
_WORK_PER_STEP = 3e7  # table entries


class Exact(AnytimeSolver):
    """Variable elimination: an exact answer if its tables fit `memory` bytes, and a refusal if not."""

    judges_progress = True

    def __init__(self, model: FactorGraph, settings: Settings, *, memory: float = DEFAULT_MEMORY) -> None:
        if not (isinstance(memory, Real) and 8 <= memory < 2**50):
            raise OptionError(f"memory must be a number of bytes, such as 2e9, not {memory!r}")
        self._entries: float = memory / 8
        super().__init__(model, settings)

    def _set_up(self) -> None:
        budget = TableBudget(self._entries)
        lowered = lower(self.problem.arrays, budget, warns=False)
        if lowered.left_out:
            self._refuse()
        model = tabular_of(lowered)
        self._labeling = self.incumbent.labeling.copy()
        self._restriction = None
        if can_restrict(model):
            alive = living_labels(model, self._labeling, dominance=False)
            if not np.logical_or.reduceat(alive, model.label_at[:-1]).all():
                self.incumbent.raise_bound(inf)
                return
            if not alive.all() or model.labels.min(initial=2) == 1:
                self._restriction = Restriction(model, alive)
                model = self._restriction.model
                self._labeling = self._restriction.project(self._labeling)
        order = self._best_order(model)
        self._model = tabulated(model, budget) or self._refuse()
        self._buckets = Buckets(self._model)
        self._buckets.begin(order, self._labeling)

    def _best_order(self, model: TabularModel) -> Order:
        """Find the cheapest of some min-fill orders that fits the memory, or refuse the model."""
        planner = Planner(model)
        everything = np.arange(len(model.labels))
        best = None
        rng = np.random.default_rng(self.settings.seed)
        for _ in range(_ORDERS_TRIED):
            order = planner.order(everything, self._entries * int(model.labels.max(initial=1)), STOP, rng)
            if len(order.variables) == len(everything) and order.entries.sum() <= self._entries:
                best = min(best or order, order, key=lambda candidate: elimination_work(model, candidate))
                if elimination_work(model, best) < 1e4 * len(everything) + _WORK_PER_STEP:
                    break
            elif len(order.variables) == 0:
                break
        if best is None:
            self._refuse()
        return best

    def _refuse(self) -> NoReturn:
        checkpoint()
        raise MemoryLimitError(
            f"exact elimination needs more than {self._entries / 2**17:,.0f} MiB of tables on this model, or more time "
            "to make them; raise the option memory (in bytes), or use the solver auto"
        )

    def _step(self) -> None:
        if self._buckets.advance(_WORK_PER_STEP):
            self._buckets.decode(self._labeling)
            self.incumbent.offer(
                self._labeling if self._restriction is None else self._restriction.lift(self._labeling)
            )
            self.incumbent.prove(float(factor_costs(self._model, self._labeling).sum()))
            self.oracle_calls = self.model.num_factors
            self.converged = True
