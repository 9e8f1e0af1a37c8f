"""The exact finish: elimination if it is affordable, and else mini-buckets and branch and bound."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._exact.branch_and_bound import BranchAndBound
from mapinterop_solvers._exact.buckets import Buckets
from mapinterop_solvers._exact.net import Components, Net, factor_costs
from mapinterop_solvers._exact.ordering import STOP, Order, Planner
from mapinterop_solvers._exact.solver import elimination_work

_MOST_NEIGHBOURS = 64  # past this, no search would end
_MOST_ENTRIES = 2**26  # of all messages together
_SLICE = 1e7  # nanoseconds
_ENTRY_TIME, _PIECE_TIME = 3.0, 60.0


class Prover:
    """One attempt on one net, within a budget of nanoseconds. It leaves `bound`, and `labeling` no worse."""

    def __init__(self, net: Net, labeling: Array, rng: np.random.Generator) -> None:
        self._net, self._rng = net, rng
        self.labeling, self.bound = labeling.copy(), -inf
        self.is_hopeless = False

    def run(self, budget: float, may_search: bool = True) -> Iterator[float]:
        net, everything = self._net, np.arange(len(self._net.labels))
        planner, order, spent = Planner(net), None, 0.0
        most_entries = 2.0**400 if may_search else budget / _ENTRY_TIME
        while order is None or spent < min(budget / 8, _ENTRY_TIME * elimination_work(net, order) / 4):
            tried = planner.order(everything, most_entries, STOP, self._rng, _MOST_NEIGHBOURS)
            time = (
                100_000
                + 300.0 * len(net.variables)
                + 10.0 * float((np.minimum(np.diff(tried.context_at), 20) ** 3).sum())
            )
            spent += time
            yield time
            if len(tried.variables) < len(everything):
                self.is_hopeless = order is None
                break
            order = min(order or tried, tried, key=lambda candidate: elimination_work(net, candidate))
        if order is None:
            return

        fits = _ENTRY_TIME * elimination_work(net, order) <= budget and order.entries.sum() <= _MOST_ENTRIES
        if not fits and not may_search:
            return
        buckets = Buckets(net)
        buckets.begin(order, self.labeling, most_entries=inf if fits else _largest_table(net, order, budget / 2))
        done = False
        while not done:
            before, done = buckets.work, buckets.advance(_SLICE / _ENTRY_TIME)
            yield _ENTRY_TIME * max(0, buckets.work - before)
        components, decoded = Components(net), self.labeling.copy()
        buckets.decode(decoded)
        self.labeling = components.better(net, self.labeling, decoded)
        energies = components.sums(factor_costs(net, self.labeling))
        self.bound = float(buckets.constants()[0].sum() + energies[-1])
        if fits or self.bound == inf:
            return

        # Ties with the known labeling need no search; what this gives away is far below the gap that counts as optimal.
        margin = 1e-9 * max(1.0, abs(self.bound)) / len(energies)
        expansion_time = 1000 + _PIECE_TIME * len(buckets.pieces) * float(np.mean(net.labels)) / len(net.labels)
        memo_bits = int(np.clip(np.log2(budget / expansion_time), 10, 22))
        search = BranchAndBound(net, order, buckets, (energies - margin)[components.of_variable], memo_bits)
        for _ in range(1 + int(budget / 2 / _SLICE)):
            if search.advance(1 + int(_SLICE / expansion_time)):
                self.labeling = components.better(net, self.labeling, search.improve(self.labeling))
                self.bound = float(factor_costs(net, self.labeling).sum()) - margin * len(energies)
                return
            yield _SLICE


def _largest_table(net: Net, order: Order, budget: float) -> float:
    """For mini-buckets that take about this long."""
    labels = net.labels[order.variables]
    whole, entries = order.entries * labels, 4.0
    while True:
        tables = np.where(whole > 2 * entries, 4 * entries, whole)
        if 5 * _ENTRY_TIME * tables.sum() > budget or (tables / labels).sum() > _MOST_ENTRIES or entries > whole.max():
            return entries
        entries *= 2
