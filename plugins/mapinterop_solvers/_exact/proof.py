"""One attempt at a proof: elimination if it is affordable, and else mini-buckets and branch and bound."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from math import inf

import numpy as np

from _mapinterop_elimination.buckets import Buckets
from _mapinterop_elimination.ordering import STOP, Order, Planner, elimination_work
from _mapinterop_elimination.tabular import TabularModel
from mapinterop.plugin import Array
from mapinterop_solvers._exact.branch_and_bound import BranchAndBound
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.components import Components
from mapinterop_solvers._models.tabular import factor_costs, tabulated

# With a larger context than this, no search would end.
MOST_NEIGHBOURS = 64
_SLICE_NS = 1e7
# Estimates of time: for a table entry in elimination, and for a bucket function in the expansion of a node.
NS_PER_ENTRY = 3.0
_NS_PER_FUNCTION = 60.0


class ProofAttempt:
    """One try at solving a tabular model exactly. It leaves a `bound`, and a `labeling` that is no worse."""

    def __init__(self, model: TabularModel, labeling: Array, tables: TableBudget, rng: np.random.Generator) -> None:
        self._model = model
        self._tables = tables
        self._rng = rng
        self.labeling = labeling.copy()
        self.bound = -inf
        self.is_hopeless = False  # the model is too wide for any budget
        self.is_complete = False  # `labeling` is an optimum, up to the margin

    def run(self, budget_ns: float, margin: float | None) -> Iterator[float]:
        """Eliminate if that fits the budget. Otherwise, given a margin, search for labelings better by more."""
        order = yield from self._plan(budget_ns, 2.0**400 if margin is not None else budget_ns / NS_PER_ENTRY)
        if order is None:
            return
        fits = elimination_fits(self._model, order, budget_ns, self._tables)
        if (not fits and margin is None) or (model := tabulated(self._model, self._tables)) is None:
            return
        buckets = Buckets(model)
        done = False
        most_entries = inf if fits else largest_table(model, order, budget_ns / 2, self._tables)
        buckets.begin(order, self.labeling, most_entries=most_entries)
        while not done:
            before = buckets.work
            done = buckets.advance(_SLICE_NS / NS_PER_ENTRY)
            yield NS_PER_ENTRY * max(0, buckets.work - before)
        components = Components(model)
        decoded = self.labeling.copy()
        buckets.decode(decoded)
        self.labeling = components.better(model, self.labeling, decoded)
        energies = components.sums(factor_costs(model, self.labeling))
        self.bound = float(energies.sum() if fits else buckets.constants().sum() + energies[-1])
        self.is_complete = fits or self.bound == inf
        if self.is_complete or margin is None:
            return

        expansion_ns = 1000 + _NS_PER_FUNCTION * len(buckets.functions) * float(np.mean(model.labels)) / len(
            model.labels
        )
        memo_bits = int(np.clip(np.log2(budget_ns / expansion_ns), 10, 22))
        limits = (energies - margin / len(energies))[components.of_variable]
        search = BranchAndBound(model, order, buckets, limits, memo_bits)
        for _ in range(1 + int(budget_ns / 2 / _SLICE_NS)):
            if search.advance(1 + int(_SLICE_NS / expansion_ns)):
                self.labeling = components.better(model, self.labeling, search.improve(self.labeling))
                self.bound = float(factor_costs(model, self.labeling).sum()) - margin
                self.is_complete = True
                return
            yield _SLICE_NS

    def _plan(self, budget_ns: float, most_entries: float) -> Generator[float, None, Order | None]:
        """Find the best of some min-fill orders, with more tries where they could save more. None if none fits."""
        model = self._model
        everything = np.arange(len(self._model.labels))
        planner = Planner(model)
        order = None
        spent_ns = 0.0
        while order is None or spent_ns < min(budget_ns / 8, NS_PER_ENTRY * elimination_work(model, order) / 4):
            tried = planner.order(everything, most_entries, STOP, self._rng, MOST_NEIGHBOURS)
            fill_in = float((np.minimum(np.diff(tried.context_at), 20) ** 3).sum())
            order_ns = 100_000 + 300.0 * len(model.variables) + 10.0 * fill_in
            spent_ns += order_ns
            yield order_ns
            if len(tried.variables) < len(everything):
                self.is_hopeless = order is None
                break
            order = min(order or tried, tried, key=lambda candidate: elimination_work(model, candidate))
        return order


def elimination_fits(model: TabularModel, order: Order, budget_ns: float, tables_allowed: TableBudget) -> bool:
    """Tell whether exact elimination in this order fits the time and the memory."""
    return NS_PER_ENTRY * elimination_work(model, order) <= budget_ns and tables_allowed.allows(order.entries.sum())


def largest_table(model: TabularModel, order: Order, budget_ns: float, tables_allowed: TableBudget) -> float:
    """Choose the i-bound, as a number of entries, for mini-buckets that take about this long."""
    labels = model.labels[order.variables]
    whole = order.entries * labels
    entries = 4.0
    while True:
        tables = np.where(whole > 2 * entries, 4 * entries, whole)
        is_too_much = 5 * NS_PER_ENTRY * tables.sum() > budget_ns or not tables_allowed.allows((tables / labels).sum())
        if is_too_much or entries > whole.max():
            return entries
        entries *= 2
