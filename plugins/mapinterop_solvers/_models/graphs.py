"""Weighted graphs as lists of edges, and as the adjacency lists that kernels walk."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import first_of_equals, median, order_by
from _mapinterop_runtime.signatures import Float64s, Int32s, Int64s
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.components import roots_of

# Beside a weight of more than so many units, float32 would lose the usual ones.
_HEAVIEST_UNITS = 2.0**14


class Adjacency(NamedTuple):
    """The arcs that leave each node in turn. There is one in each direction for each edge."""

    arc_at: Int64s
    heads: Int32s
    weights: Float64s


class WeightedGraph(NamedTuple):
    """An undirected graph in which cutting an edge costs its weight, which may be negative."""

    nodes: int
    ends: Array  # a row for each edge
    weights: Array

    @property
    def quotient_ns(self) -> float:
        """An estimate of the time that `quotient` takes."""
        return 1e5 + 40.0 * len(self.weights)

    def is_cut(self, parts: Array) -> Array:
        """Tell for each edge whether its ends are in different parts."""
        sides = parts.take(self.ends)
        return np.asarray(sides[:, 0] != sides[:, 1])

    def cut_weight(self, parts: Array) -> float:
        return float((self.weights * self.is_cut(parts)).sum())

    def sums_by_node(self, by_edge: Array) -> Array:
        """Add up a number for each edge at both its ends."""
        return np.bincount(self.ends.ravel(), np.repeat(by_edge, 2), self.nodes).astype(np.float64, copy=False)

    def field_spread(self) -> float:
        """Measure the root of the summed squares of a typical node's weights, which is a unit for temperatures."""
        magnitudes = np.abs(self.weights[self.weights != 0])
        if len(magnitudes) == 0:
            return 1.0
        usual = median(magnitudes)
        squares = self.sums_by_node(in_single_precision(self.weights, usual).astype(np.float64) ** 2)
        return usual * float(np.sqrt(median(squares[squares > 0])))

    def adjacency(self) -> Adjacency:
        tails = self.ends.ravel()
        arcs = order_by(tails, self.nodes)
        arc_at = offsets_of(np.bincount(tails, minlength=self.nodes))
        return Adjacency(arc_at, tails[arcs ^ 1].astype(np.int32), self.weights[arcs >> 1])

    def components(self, is_used: Array) -> Array:
        """Number the connected components that the edges of a mask make, from 0, and give each node's."""
        return numbered(roots_of(self.nodes, self.ends.compress(is_used, axis=0)))

    def within_attractive_components(self) -> WeightedGraph:
        """Drop the edges between two components of the positive edges. Every lightest partition cuts those."""
        is_inner = ~self.is_cut(self.components(self.weights > 0))
        return WeightedGraph(self.nodes, self.ends[is_inner], self.weights[is_inner])

    def quotient(self, groups: Array) -> WeightedGraph:
        """Make each group of nodes one node, and add up the edges between two groups. Groups are numbered from 0."""
        count = int(groups.max(initial=-1)) + 1
        first = groups[self.ends[:, 0]]
        second = groups[self.ends[:, 1]]
        between = np.flatnonzero(first != second)
        if len(between) == 0:
            return WeightedGraph(count, self.ends[:0], self.weights[:0])
        low = np.minimum(first, second)[between]
        high = np.maximum(first, second)[between]
        twins = first_of_equals(low * count + high)
        sums = np.bincount(twins, self.weights[between])
        kept = np.flatnonzero(sums)
        return WeightedGraph(count, np.column_stack([low[kept], high[kept]]), sums[kept])


def in_single_precision(weights: Array, unit: float) -> Array:
    """Convert weights to a unit for annealing. Those that hold at any temperature are cut down, lest they overflow."""
    most = _HEAVIEST_UNITS * unit
    return np.asarray((weights.clip(-most, most) / unit).astype(np.float32))


def numbered(keys: Array) -> Array:
    """Replace small whole numbers by their ranks among the distinct ones."""
    is_used = np.zeros(keys.max(initial=0) + 1, bool)
    is_used[keys] = True
    return np.asarray((np.cumsum(is_used) - 1)[keys])
