"""The multicut's integer program: a column for each edge, and no cycle with exactly one edge cut.

A hyperedge has a column for each of its cases.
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

_DEPTH = 0.02  # by which a cut must be broken
_REACHES = (300, 10_000, 2**62)  # arcs that the search for one cycle may scan
_SEEDS_AT_ONCE = 2**14
_MOST_CUTS = 2**15


class MulticutSearch:
    """The best partition and bound, and the formulation that branch and cut needs."""

    def __init__(self, graph: CutGraph, start: Array, rng: np.random.Generator) -> None:
        self._graph, self._rng, sizes = graph, rng, np.abs(graph.weights)
        widest = 2 * (float(sizes[sizes < inf].sum()) + sum(spread(some.costs) for some in graph.hyperedges))
        self.decisions, self.floor = len(sizes), graph.floor
        self.widest = max(widest or 1.0, 2.0**-30 * abs(self.floor))
        self.parts, self.energy, self.bound, self.margin = start, graph.energy(start), graph.floor, 0.0
        self._pulls = graph.weights.clip(-self.widest, self.widest)
        for some in graph.hyperedges:
            self._pulls += np.bincount(some.pairs.ravel(), some.pulls(self.widest).ravel(), len(sizes))
        self._local = PartitionSearch(graph.nodes, graph.ends, self._pulls)
        self._last_rounded = start

    def run(self, until: str) -> Iterator[float]:
        """Yields its time in nanoseconds, by estimate."""
        parts = self._offer(self._local.joined(np.arange(self._graph.nodes)))
        yield self._local.time
        before = inf
        while (energy := self._graph.energy(parts)) < before and self.bound < self.energy - self.margin:
            before, seeds = energy, self._on_borders(parts)
            for first in range(0, len(seeds), _SEEDS_AT_ONCE):
                parts = self._offer(self._local.improved(parts, seeds[first : first + _SEEDS_AT_ONCE]))
                yield self._local.time
        columns = self.decisions + sum(some.costs.size for some in self._graph.hyperedges)
        if until != "moves" and self.bound < self.energy - self.margin and columns <= PROGRAM_ENTRIES:
            yield from BranchAndCut(self, self).run(branches=until == "proof")

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, min(bound, self.energy))

    def program(self, cap: float) -> LinearProgram:
        costs = self._graph.weights.clip(-cap, cap)
        constant, rows = self.floor - float(costs[costs < 0].sum()), []
        for some in self._graph.hyperedges:
            rows += _tied_to_edges(some, len(costs) + np.arange(some.costs.size).reshape(some.costs.shape))
            costs = np.append(costs, np.minimum(some.costs, cap))
        return LinearProgram(constant, costs, NO_ROWS.joined(*rows))

    def round(self, values: Array) -> float:
        graph = self._graph
        parts = roots_of(graph.nodes, graph.ends[values[: self.decisions] < 0.5])
        parts = self._local.joined(self._offer(parts) if graph.hyperedges else parts)
        time, is_cut = self._local.time, self._is_cut(parts)
        # Moves are tried only where this partition differs both from the best and from the one before.
        is_new = (is_cut != self._is_cut(self.parts)) & (is_cut != self._is_cut(self._last_rounded))
        self._last_rounded = self._offer(parts)
        if is_new.any() and graph.energy(parts) - self.energy < self.energy - self.bound:
            self._offer(self._local.improved(parts, distinct(graph.ends[is_new])[:_SEEDS_AT_ONCE]))
            time += self._local.time
        return time

    def cuts(self, values: Array, is_thorough: bool) -> Generator[float, None, Rows]:
        """An edge may be cut no more than the shortest other way between its ends is."""
        values = values[: self.decisions]
        graph, passable = self._graph, np.flatnonzero(values < 1 - _DEPTH)
        roots = roots_of(graph.nodes, graph.ends[passable])[graph.ends]
        cut = self._rng.permutation(np.flatnonzero((values > _DEPTH) & (roots[:, 0] == roots[:, 1])))[:_MOST_CUTS]
        for reach in _REACHES:
            limits = values[cut] - _DEPTH
            paths = shortest_paths(graph.nodes, graph.ends[passable], values[passable], graph.ends[cut], limits, reach)
            yield 3e5 + 50.0 * len(values) + paths.time
            if 2 * len(paths.queries) > len(cut) or (len(paths.queries) and reach > _REACHES[0]):
                break
        count = len(paths.queries)
        owners, columns = (
            np.append(paths.owners, np.arange(count)),
            np.append(passable[paths.edges], cut[paths.queries]),
        )
        return rows_of(owners, columns, np.repeat([1.0, -1.0], [len(paths.edges), count]), np.zeros(count), inf)

    def _is_cut(self, parts: Array) -> Array:
        return np.asarray(parts[self._graph.ends[:, 0]] != parts[self._graph.ends[:, 1]])

    def _on_borders(self, parts: Array) -> Array:
        """The ends of edges that are cut, or would rather be."""
        return self._rng.permutation(distinct(self._graph.ends[self._is_cut(parts) | (self._pulls < 0)]))

    def _offer(self, parts: Array) -> Array:
        if (energy := self._graph.energy(parts)) < self.energy or self.energy == inf:
            self.parts, self.energy = parts, energy
        return parts


def _tied_to_edges(some: Hyperedges, columns: Array) -> list[Rows]:
    """One case holds, and it agrees with the edges."""
    count, pairs = some.pairs.shape
    owners = np.arange(count * pairs).reshape(count, pairs)
    rows = [rows_of(np.arange(count).repeat(columns.shape[1]), columns.ravel(), 1.0, np.ones(count), 1.0)]
    if some.cases is None:
        # A Potts function's variables differ if any of its edges is cut, and only then.
        any_cut = np.column_stack([columns[:, 1], some.pairs])
        signs = np.tile([-1.0] + [1.0] * pairs, count)
        rows.append(rows_of(np.arange(count).repeat(1 + pairs), any_cut.ravel(), signs, np.zeros(count), inf))
    cases, cut = np.nonzero(np.arange(2)[:, None].repeat(pairs, axis=1) if some.cases is None else some.cases)
    entries = np.append(owners[:, cut], owners), np.append(columns[:, cases], some.pairs)
    signs = np.repeat([1.0, -1.0], [count * len(cut), owners.size])
    return [*rows, rows_of(*entries, signs, np.zeros(owners.size), inf if some.cases is None else 0.0)]
