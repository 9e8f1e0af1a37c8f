"""The multicut's integer program, solved with cycle inequalities as cutting planes (Kappes et al., 2011).

There is a column for each edge, and no cycle may have exactly one edge cut (Chopra and Rao, 1993). A hyperedge has a
column for each of its cases.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from math import inf

import numpy as np

from _mapinterop_runtime.indices import distinct
from mapinterop.plugin import Array
from mapinterop_solvers._exact.cycles import shortest_paths
from mapinterop_solvers._ilp.branch_and_cut import BranchAndCut
from mapinterop_solvers._ilp.linear_program import NO_ROWS, LinearProgram, Rows, rows_of
from mapinterop_solvers._models.budget import PROGRAM_ENTRIES
from mapinterop_solvers._models.components import roots_of
from mapinterop_solvers._multicut.graph import CutGraph
from mapinterop_solvers._multicut.heuristics import PartitionSearch
from mapinterop_solvers._multicut.hyperedges import Hyperedges, spread

# An inequality is added only if the fractional solution violates it by this much.
_LEAST_VIOLATION = 0.02
# The arcs that the search for one cycle may scan. The next limit is tried if too few cycles are found.
_SCAN_LIMITS = (300, 10_000, 2**62)
# Kernighan-Lin sequences are started from this many nodes between two yields.
_SEEDS_AT_ONCE = 2**14
# The most inequalities that one round of separation looks for.
_MOST_CUTS = 2**15


class MulticutSearch:
    """The best partition and bound, and the formulation that branch and cut needs."""

    def __init__(self, graph: CutGraph, start: Array, rng: np.random.Generator) -> None:
        self._graph = graph
        self._rng = rng
        sizes = np.abs(graph.weights)
        widest = 2 * (float(sizes[sizes < inf].sum()) + sum(spread(group.costs) for group in graph.hyperedges))
        self.decisions = len(sizes)
        self.floor = graph.floor
        self.widest = max(widest or 1.0, 2.0**-30 * abs(self.floor))
        self.parts = start
        self.energy = graph.energy(start)
        self.bound = graph.floor
        self.margin = 0.0
        self._pulls = graph.weights.clip(-self.widest, self.widest)
        for group in graph.hyperedges:
            self._pulls += np.bincount(group.pairs.ravel(), group.pulls(self.widest).ravel(), len(sizes))
        self._local = PartitionSearch(graph.nodes, graph.ends, self._pulls)
        self._last_rounded = start

    def run(self, until: str) -> Iterator[float]:
        """Run contraction, then Kernighan-Lin moves, then branch and cut. Yields estimated nanoseconds.

        `until` names the last stage: "moves", "cuts" (the root LP only) or "proof".
        """
        parts = self._offer(self._local.joined(np.arange(self._graph.nodes)))
        yield self._local.spent_ns
        before = inf
        while (energy := self._graph.energy(parts)) < before and self.bound < self.energy - self.margin:
            before = energy
            seeds = self._on_borders(parts)
            for first in range(0, len(seeds), _SEEDS_AT_ONCE):
                parts = self._offer(self._local.improved(parts, seeds[first : first + _SEEDS_AT_ONCE]))
                yield self._local.spent_ns
        columns = self.decisions + sum(group.costs.size for group in self._graph.hyperedges)
        if until != "moves" and self.bound < self.energy - self.margin and columns <= PROGRAM_ENTRIES:
            yield from BranchAndCut(self, self).run(branches=until == "proof")

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, min(bound, self.energy))

    def program(self, cap: float) -> LinearProgram:
        """Return the relaxation without any cycle inequality. Costs are clipped at `cap`."""
        costs = self._graph.weights.clip(-cap, cap)
        constant = self.floor - float(costs[costs < 0].sum())
        rows = []
        for group in self._graph.hyperedges:
            rows += _tied_to_edges(group, len(costs) + np.arange(group.costs.size).reshape(group.costs.shape))
            costs = np.append(costs, np.minimum(group.costs, cap))
        return LinearProgram(constant, costs, NO_ROWS.joined(*rows))

    def round(self, values: Array) -> float:
        """Round a fractional solution to a partition, improve that, and offer it. Returns estimated nanoseconds."""
        graph = self._graph
        parts = roots_of(graph.nodes, graph.ends[values[: self.decisions] < 0.5])
        parts = self._local.joined(self._offer(parts) if graph.hyperedges else parts)
        spent_ns = self._local.spent_ns
        is_cut = self._is_cut(parts)
        # Moves are tried only where this partition differs both from the best and from the one before.
        is_new = (is_cut != self._is_cut(self.parts)) & (is_cut != self._is_cut(self._last_rounded))
        self._last_rounded = self._offer(parts)
        if is_new.any() and graph.energy(parts) - self.energy < self.energy - self.bound:
            self._offer(self._local.improved(parts, distinct(graph.ends[is_new])[:_SEEDS_AT_ONCE]))
            spent_ns += self._local.spent_ns
        return spent_ns

    def cuts(self, values: Array, is_thorough: bool) -> Generator[float, None, Rows]:
        """Separate cycle inequalities by shortest paths. Yields estimated nanoseconds, and returns the rows.

        An edge may be cut no more than the shortest other path between its ends is.
        """
        values = values[: self.decisions]
        graph = self._graph
        passable = np.flatnonzero(values < 1 - _LEAST_VIOLATION)
        roots = roots_of(graph.nodes, graph.ends[passable])[graph.ends]
        cut = self._rng.permutation(np.flatnonzero((values > _LEAST_VIOLATION) & (roots[:, 0] == roots[:, 1])))[
            :_MOST_CUTS
        ]
        for scan_limit in _SCAN_LIMITS:
            limits = values[cut] - _LEAST_VIOLATION
            paths = shortest_paths(
                graph.nodes, graph.ends[passable], values[passable], graph.ends[cut], limits, scan_limit
            )
            yield 3e5 + 50.0 * len(values) + paths.spent_ns
            if 2 * len(paths.queries) > len(cut) or (len(paths.queries) and scan_limit > _SCAN_LIMITS[0]):
                break
        count = len(paths.queries)
        owners = np.append(paths.owners, np.arange(count))
        columns = np.append(passable[paths.edges], cut[paths.queries])
        return rows_of(owners, columns, np.repeat([1.0, -1.0], [len(paths.edges), count]), np.zeros(count), inf)

    def _is_cut(self, parts: Array) -> Array:
        return np.asarray(parts[self._graph.ends[:, 0]] != parts[self._graph.ends[:, 1]])

    def _on_borders(self, parts: Array) -> Array:
        """List the ends of edges that are cut or repulsive, in random order."""
        return self._rng.permutation(distinct(self._graph.ends[self._is_cut(parts) | (self._pulls < 0)]))

    def _offer(self, parts: Array) -> Array:
        """Keep a partition if it is the best so far. Returns it either way."""
        if (energy := self._graph.energy(parts)) < self.energy or self.energy == inf:
            self.parts = parts
            self.energy = energy
        return parts


def _tied_to_edges(group: Hyperedges, columns: Array) -> list[Rows]:
    """Make the rows which say that one case of each hyperedge holds, and that it agrees with the edges."""
    count, pairs = group.pairs.shape
    owners = np.arange(count * pairs).reshape(count, pairs)
    rows = [rows_of(np.arange(count).repeat(columns.shape[1]), columns.ravel(), 1.0, np.ones(count), 1.0)]
    if group.cases is None:
        # A Potts function's variables differ if any of its edges is cut, and only then.
        any_cut = np.column_stack([columns[:, 1], group.pairs])
        signs = np.tile([-1.0] + [1.0] * pairs, count)
        rows.append(rows_of(np.arange(count).repeat(1 + pairs), any_cut.ravel(), signs, np.zeros(count), inf))
        cuts_by_case = np.arange(2)[:, None].repeat(pairs, axis=1)
        slack = inf
    else:
        cuts_by_case = group.cases
        slack = 0.0
    cases, cut = np.nonzero(cuts_by_case)
    entry_rows = np.append(owners[:, cut], owners)
    entry_columns = np.append(columns[:, cases], group.pairs)
    signs = np.repeat([1.0, -1.0], [count * len(cut), owners.size])
    return [*rows, rows_of(entry_rows, entry_columns, signs, np.zeros(owners.size), slack)]
