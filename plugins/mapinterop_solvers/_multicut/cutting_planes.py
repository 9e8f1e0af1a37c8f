"""The multicut's integer program, solved with cycle inequalities as cutting planes (Kappes et al., 2011).

There is a column for each edge, and no cycle may have exactly one edge cut (Chopra and Rao, 1993). A hyperedge has a
column for each of its cases.
"""

from __future__ import annotations

from collections.abc import Generator
from math import inf

import numpy as np

from _mapinterop_runtime.indices import first_of_equals
from mapinterop.plugin import Array
from mapinterop_solvers._exact.cycles import shortest_paths
from mapinterop_solvers._ilp.branch_and_cut import WHOLE
from mapinterop_solvers._ilp.linear_program import NO_ROWS, LinearProgram, Rows, rows_of
from mapinterop_solvers._multicut.best_partition import BestPartition
from mapinterop_solvers._multicut.contraction import joined
from mapinterop_solvers._multicut.hyperedges import Hyperedges
from mapinterop_solvers._primal.slices import advance

# An inequality is added only if the fractional solution violates it by this much.
_LEAST_VIOLATION = 0.02
# The arcs that the search for one cycle may scan. The next limit is tried unless this share of the searches succeed.
_SCAN_LIMITS = (300, 10_000, 2**62)
_ENOUGH_SHARE = 0.1
# The most inequalities that one round of separation looks for.
_MOST_CUTS = 2**15


class CyclePolytope:
    """The formulation that branch and cut needs, with the best partition and bound.

    Attributes:
        program_bound: The bound that branch and cut has reached by itself.
    """

    def __init__(self, best: BestPartition, rng: np.random.Generator) -> None:
        self.best = best
        self._graph = best.pulls.cut_graph
        self._rng = rng
        self.decisions = len(self._graph.weights)
        self.floor = self._graph.floor
        self.widest = best.pulls.widest
        self.bound = self.floor
        self.program_bound = self.floor
        self.margin = 0.0
        self._last_rounded = best.parts

    @property
    def energy(self) -> float:
        return self.best.energy

    @property
    def is_settled(self) -> bool:
        return self.bound >= self.energy - self.margin

    def raise_bound(self, bound: float) -> None:
        self.program_bound = max(self.program_bound, min(bound, self.energy))
        self.bound = max(self.bound, self.program_bound)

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
        best = self.best
        graph = best.pulls.graph
        parts = graph.components(values[: self.decisions] < 0.5)
        if self._graph.hyperedges:
            best.offer(parts)  # Joining goes by the pulls, which only approximate those.
        parts, spent_ns = joined(graph, parts)
        is_cut = graph.is_cut(parts)
        # Moves are tried only if this partition differs both from the best and from the one before, and is near the
        # best.
        is_new = (is_cut != graph.is_cut(best.parts)) & (is_cut != graph.is_cut(self._last_rounded))
        self._last_rounded = parts
        if is_new.any() and self._graph.energy(parts) - self.energy < self.energy - self.bound:
            spent_ns += advance(best.absorb(parts), inf)
        else:
            best.offer(parts)
        return spent_ns + 3 * best.offer_ns

    def cuts(self, values: Array, is_thorough: bool) -> Generator[float, None, Rows]:
        """Separate cycle inequalities by shortest paths. Yields estimated nanoseconds, and returns the rows.

        An edge may be cut no more than the shortest other path between its ends is.
        """
        values = values[: self.decisions]
        graph = self._graph.edges
        passable = np.flatnonzero(values < 1 - _LEAST_VIOLATION)
        is_open = (values > _LEAST_VIOLATION) & ~graph.is_cut(graph.components(values < 1 - _LEAST_VIOLATION))
        cut = yield from self._with_shorter_paths(values, np.flatnonzero(is_open), passable)
        cut = self._rng.permutation(cut)[:_MOST_CUTS]
        for scan_limit in _SCAN_LIMITS:
            limits = values[cut] - _LEAST_VIOLATION
            paths = shortest_paths(
                graph.nodes, graph.ends[passable], values[passable], graph.ends[cut], limits, scan_limit
            )
            yield 3e5 + 20.0 * len(values) + paths.spent_ns
            if len(paths.queries) >= _ENOUGH_SHARE * len(cut) or (len(paths.queries) and scan_limit > _SCAN_LIMITS[0]):
                break
        count = len(paths.queries)
        owners = np.append(paths.owners, np.arange(count))
        columns = np.append(passable[paths.edges], cut[paths.queries])
        return rows_of(owners, columns, np.repeat([1.0, -1.0], [len(paths.edges), count]), np.zeros(count), inf)

    def _with_shorter_paths(self, values: Array, cut: Array, passable: Array) -> Generator[float, None, Array]:
        """Keep those of the cut edges whose inequality may be broken.

        Most edges are not cut at all. With those contracted, few are left to search, and many questions are the same.
        """
        graph = self._graph.edges
        pieces = graph.components(values <= WHOLE)
        between = passable[graph.is_cut(pieces)[passable]]
        if 2 * len(between) > len(passable) or len(cut) == 0:
            return cut
        queries = np.sort(pieces[graph.ends[cut]], axis=1)
        limits = values[cut] - _LEAST_VIOLATION
        twins = first_of_equals(queries @ [graph.nodes, 1], limits.view(np.int64))
        is_broken = queries[:, 0] == queries[:, 1]
        asked = np.flatnonzero((twins == np.arange(len(cut))) & ~is_broken)[:_MOST_CUTS]
        count = int(pieces.max()) + 1
        ends = pieces[graph.ends[between]]
        paths = shortest_paths(count, ends, values[between], queries[asked], limits[asked], _SCAN_LIMITS[1])
        is_broken[asked[paths.queries]] = True
        yield 3e5 + 30.0 * len(values) + paths.spent_ns
        return np.asarray(cut[is_broken[twins]])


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
