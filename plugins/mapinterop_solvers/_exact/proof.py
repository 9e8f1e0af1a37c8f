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

MOST_NEIGHBOURS = 64  # past this, no search would end
_SLICE = 1e7  # nanoseconds
ENTRY_TIME, _PIECE_TIME = 3.0, 60.0


class ProofAttempt:
    """It leaves `bound`, and `labeling` no worse. Its generators yield their time in nanoseconds, by estimate."""

    def __init__(self, model: TabularModel, labeling: Array, tables: TableBudget, rng: np.random.Generator) -> None:
        self._model, self._tables, self._rng = model, tables, rng
        self.labeling, self.bound = labeling.copy(), -inf
        self.is_hopeless = False  # the model is too wide for any budget
        self.is_complete = False  # `labeling` is an optimum, up to the margin

    def run(self, budget: float, margin: float | None) -> Iterator[float]:
        """Within about `budget` nanoseconds. Given a margin, it may search for labelings that are better by more."""
        order = yield from self._plan(budget, 2.0**400 if margin is not None else budget / ENTRY_TIME)
        if order is None:
            return
        fits = elimination_fits(self._model, order, budget, self._tables)
        if (not fits and margin is None) or (model := tabulated(self._model, self._tables)) is None:
            return
        buckets, done = Buckets(model), False
        most_entries = inf if fits else largest_table(model, order, budget / 2, self._tables)
        buckets.begin(order, self.labeling, most_entries=most_entries)
        while not done:
            before, done = buckets.work, buckets.advance(_SLICE / ENTRY_TIME)
            yield ENTRY_TIME * max(0, buckets.work - before)
        components, decoded = Components(model), self.labeling.copy()
        buckets.decode(decoded)
        self.labeling = components.better(model, self.labeling, decoded)
        energies = components.sums(factor_costs(model, self.labeling))
        self.bound = float(energies.sum() if fits else buckets.constants().sum() + energies[-1])
        self.is_complete = fits or self.bound == inf
        if self.is_complete or margin is None:
            return

        expansion_time = 1000 + _PIECE_TIME * len(buckets.functions) * float(np.mean(model.labels)) / len(model.labels)
        memo_bits = int(np.clip(np.log2(budget / expansion_time), 10, 22))
        limits = (energies - margin / len(energies))[components.of_variable]
        search = BranchAndBound(model, order, buckets, limits, memo_bits)
        for _ in range(1 + int(budget / 2 / _SLICE)):
            if search.advance(1 + int(_SLICE / expansion_time)):
                self.labeling = components.better(model, self.labeling, search.improve(self.labeling))
                self.bound, self.is_complete = float(factor_costs(model, self.labeling).sum()) - margin, True
                return
            yield _SLICE

    def _plan(self, budget: float, most_entries: float) -> Generator[float, None, Order | None]:
        """The best of some greedy orders; there are more tries where they could save more."""
        model, everything = self._model, np.arange(len(self._model.labels))
        planner, order, spent = Planner(model), None, 0.0
        while order is None or spent < min(budget / 8, ENTRY_TIME * elimination_work(model, order) / 4):
            tried = planner.order(everything, most_entries, STOP, self._rng, MOST_NEIGHBOURS)
            fill_in = float((np.minimum(np.diff(tried.context_at), 20) ** 3).sum())
            time = 100_000 + 300.0 * len(model.variables) + 10.0 * fill_in
            spent += time
            yield time
            if len(tried.variables) < len(everything):
                self.is_hopeless = order is None
                break
            order = min(order or tried, tried, key=lambda candidate: elimination_work(model, candidate))
        return order


def elimination_fits(model: TabularModel, order: Order, budget: float, allowed: TableBudget) -> bool:
    return ENTRY_TIME * elimination_work(model, order) <= budget and allowed.allows(order.entries.sum())


def largest_table(model: TabularModel, order: Order, budget: float, allowed: TableBudget) -> float:
    """For mini-buckets that take about this long."""
    labels = model.labels[order.variables]
    whole, entries = order.entries * labels, 4.0
    while True:
        tables = np.where(whole > 2 * entries, 4 * entries, whole)
        is_too_much = 5 * ENTRY_TIME * tables.sum() > budget or not allowed.allows((tables / labels).sum())
        if is_too_much or entries > whole.max():
            return entries
        entries *= 2
