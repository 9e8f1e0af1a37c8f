"""Edges whose state is the same in every best partition, and the smaller graph that is left without them.

An edge between two components of the attractive edges is always cut. An attractive edge is never cut if it would
always pay to move one of its ends to the other's part. That generalises the edge criterion of Lange, Andres and Swoboda
(2019) to ends that have much the same neighbours.
"""

from __future__ import annotations

from collections.abc import Generator
from math import inf

import numpy as np

from _mapinterop_runtime.indices import first_of_equals
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import GENEROUS_ERROR
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.graphs import Adjacency, WeightedGraph
from mapinterop_solvers._multicut.graph import CutGraph

# A contraction copies the graph, which pays if it removes at least this share of the edges.
_WORTH_A_COPY = 0.1
# The ends of an edge are compared only if they have at most so many arcs together. So the work is linear in the edges.
_MOST_COMPARED_ARCS = 96

# Estimates of time.
_NS_PER_ROUND = 3e5
_NS_PER_EDGE = 100.0


class ReducedCutGraph:
    """A multicut with the same optimum as another.

    Attributes:
        graph: That multicut. Its pins are of no use, since its nodes are groups of the other's.
    """

    def __init__(self, graph: CutGraph) -> None:
        self.graph = graph
        self._groups = np.arange(graph.nodes)

    def reduce(self) -> Generator[float, None, None]:
        """Drop and contract edges, for as long as that is worth it. Hyperedges allow neither."""
        while not self.graph.hyperedges and len(self.graph.weights):
            yield _NS_PER_ROUND + _NS_PER_EDGE * len(self.graph.weights)
            edges = self.graph.edges.within_attractive_components()
            self.graph = self.graph._replace(ends=edges.ends, weights=edges.weights)
            groups = edges.components(_never_cut(edges))
            if np.count_nonzero(~edges.is_cut(groups)) <= _WORTH_A_COPY * len(edges.weights):
                return
            self.graph = _contracted(self.graph, groups)
            self._groups = groups[self._groups]

    def lift(self, parts: Array) -> Array:
        """Carry a partition back. Its parts are first split into connected ones, so that dropped edges are cut."""
        if self.graph.hyperedges:
            return parts
        edges = self.graph.edges
        return np.asarray(edges.components(~edges.is_cut(parts))[self._groups])

    def project(self, parts: Array) -> Array:
        """Give each group the part of one of its nodes, and number the parts from 0."""
        projected = np.empty(self.graph.nodes, np.int64)
        projected[self._groups] = parts
        return np.unique(projected, return_inverse=True)[1]


def _contracted(graph: CutGraph, groups: Array) -> CutGraph:
    """Make each group one node. Attraction and repulsion are summed apart, so that an infinite one stays what it is."""
    count = int(groups.max()) + 1
    ends = np.sort(groups[graph.ends], axis=1)
    twins = first_of_equals(ends @ [count, 1])
    attraction = np.bincount(twins, np.maximum(graph.weights, 0), len(ends))
    repulsion = np.bincount(twins, np.maximum(-graph.weights, 0), len(ends))
    is_loop = ends[:, 0] == ends[:, 1]
    least = np.where(is_loop, repulsion, np.minimum(attraction, repulsion))
    kept = np.flatnonzero(~is_loop & (attraction != repulsion))
    weights = attraction[kept] - repulsion[kept]
    return graph._replace(nodes=count, ends=ends[kept], weights=weights, floor=graph.floor + float(least.sum()))


def _never_cut(graph: WeightedGraph) -> Array:
    """Mark attractive edges that every best partition leaves uncut."""
    is_held = np.zeros(len(graph.weights), bool)
    attractive = np.flatnonzero(graph.weights > 0)
    ends = graph.ends[attractive]
    sizes = graph.sums_by_node(np.abs(graph.weights))
    has_like_ends = np.zeros(len(ends), bool)
    _compare_ends(graph.adjacency(), ends.ravel(), sizes, np.zeros(graph.nodes), has_like_ends)
    weights = graph.weights[attractive]
    outweighs_the_rest = 2 * weights > (1 + GENEROUS_ERROR) * np.minimum(sizes[ends[:, 0]], sizes[ends[:, 1]])
    is_held[attractive] = has_like_ends | outweighs_the_rest | (weights == inf)
    return is_held


@stored_kernel
def _compare_ends(graph: Adjacency, ends: Int64s, sizes: Float64s, row: Float64s, is_held: Bools) -> None:
    """Mark each edge uv for which, wherever it is cut, moving u to v's part and v to u's would gain on average.

    A third node x can take at most `abs(w(u, x) - w(v, x))` off the sum of those gains, which is otherwise twice the
    edge's weight. `sizes` has the sum of the magnitudes of each node's weights, and `row` is all zeros.
    """
    work = 0
    for edge in range(len(is_held)):
        u = ends[2 * edge]
        v = ends[2 * edge + 1]
        arcs = graph.arc_at[u + 1] - graph.arc_at[u] + graph.arc_at[v + 1] - graph.arc_at[v]
        if arcs > _MOST_COMPARED_ARCS:
            continue
        for arc in range(graph.arc_at[u], graph.arc_at[u + 1]):
            row[graph.heads[arc]] = graph.weights[arc]
        # The sum of the sizes counts the edge itself twice, and each common neighbour as if its two weights added up.
        differences = sizes[u] + sizes[v] - 2 * row[v]
        for arc in range(graph.arc_at[v], graph.arc_at[v + 1]):
            other = row[graph.heads[arc]]
            differences += abs(other - graph.weights[arc]) - abs(other) - abs(graph.weights[arc])
        is_held[edge] = 2 * row[v] > differences + GENEROUS_ERROR * (sizes[u] + sizes[v])
        for arc in range(graph.arc_at[u], graph.arc_at[u + 1]):
            row[graph.heads[arc]] = 0.0
        work = paced(work + 3 * arcs)
