"""Finding the cycle inequalities that a relaxed solution breaks, by shortest paths."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.heap import ENTRY, Heap, pop, push
from _mapinterop_runtime.indices import order_by, ragged_range
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array, offsets_of

# This is added to each length, so that of two equal paths the one with fewer edges wins.
_HOP = 1e-4
# All paths of one search have at most so many edges.
_MOST_EDGES = 2**20
# An estimate of time.
_NS_PER_ARC = 12.0


class Paths(NamedTuple):
    """Paths as lists of edges, from the target back to the source. `nodes` has each edge's end towards the target."""

    queries: Array
    at: Array
    edges: Array
    nodes: Array
    spent_ns: float  # the estimated time of the search

    @property
    def owners(self) -> Array:
        """The path of each edge."""
        return np.repeat(np.arange(len(self.queries)), np.diff(self.at))

    def select(self, which: Array) -> Paths:
        sizes = np.diff(self.at)[which]
        places = ragged_range(self.at[which], sizes)
        return Paths(self.queries[which], offsets_of(sizes), self.edges[places], self.nodes[places], self.spent_ns)


class _Search(NamedTuple):
    arcs_at: Int64s
    arcs: Int64s  # arc k runs along edge k >> 1, from ends[k] to ends[k ^ 1]
    ends: Int64s
    lengths: Float64s
    distances: Float64s
    arrivals: Int64s  # by which arc
    visits: Int64s  # the last query that reached each node
    heap: Heap


def shortest_paths(count: int, ends: Array, lengths: Array, queries: Array, limits: Array, reach: int) -> Paths:
    """Find a shortest path for each pair of nodes in `queries`, if one is below its limit.

    `ends` has a row for each edge, which has no direction. A query is given up after it has scanned `reach` arcs.
    """
    ends, queries = (np.ascontiguousarray(pairs, np.int64).ravel() for pairs in (ends, queries))
    search = _Search(
        arcs_at=offsets_of(np.bincount(ends, minlength=count)),
        arcs=order_by(ends, count),
        ends=ends,
        lengths=lengths.clip(min=0) + _HOP,
        distances=np.empty(count),
        arrivals=np.empty(count, np.int64),
        visits=np.full(count, -1),
        heap=np.empty(len(ends) + 1, ENTRY),
    )
    sizes = np.zeros(len(limits), np.int64)
    taken = np.empty(min(_MOST_EDGES, count * len(limits)) + count, np.int64)
    work = _find_paths(search, queries, limits, reach, sizes, taken)
    found = np.flatnonzero(sizes)
    taken = taken[: sizes.sum()]
    return Paths(found, offsets_of(sizes[found]), taken >> 1, ends[taken ^ 1], _NS_PER_ARC * (work + 4 * len(ends)))


def odd_cycles(count: int, ends: Array, differing: Array, sources: Array, depth: float, reach: int) -> Paths:
    """Find cycles through the sources whose inequality is broken by more than `depth`, the deepest first.

    `differing` says how far the ends of each edge differ. Around a cycle they do so an even number of times. So with an
    odd number of edges counted as `1 - differing`, the sum is at least 1 (Barahona and Mahjoub, 1986). Those edges come
    back as `~edge`.
    """
    # Each node has two copies, and an edge that is counted the other way round leads from one layer to the other.
    lengths = np.concatenate([differing, 1 - differing])
    short = np.flatnonzero(lengths < 1 - depth)
    edges = short % max(1, len(differing))
    crosses = short >= len(differing)
    lower = 2 * ends[edges] + np.column_stack([np.zeros_like(crosses), crosses])
    paths = shortest_paths(
        2 * count,
        np.concatenate([lower, lower ^ 1]),
        np.tile(lengths[short], 2),
        2 * sources[:, None] + [0, 1],
        np.full(len(sources), 1 - depth),
        reach,
    )
    steps = paths.edges % max(1, len(short))
    paths = paths._replace(edges=np.where(crosses[steps], ~edges[steps], edges[steps]), nodes=paths.nodes >> 1)
    if len(paths.queries) == 0:
        return paths
    scrambled = (short[steps] + 1) * 0x5851F42D4C957F2D
    firsts = np.unique(np.add.reduceat((scrambled >> 29) * scrambled, paths.at[:-1]), return_index=True)[1]
    sums = np.add.reduceat(lengths[short[steps]] + _HOP, paths.at[:-1])
    return paths.select(firsts[np.argsort(sums[firsts], kind="stable")])


@stored_kernel
def _find_paths(search: _Search, queries: Int64s, limits: Float64s, reach: int, sizes: Int64s, taken: Int64s) -> int:
    """Run Dijkstra's algorithm for each query, while `taken` has room. Returns the work."""
    used = 0
    work = 0
    pace = 0
    for query in range(len(limits)):
        source = queries[2 * query]
        target = queries[2 * query + 1]
        limit = limits[query]
        scanned = 0
        search.visits[source] = query
        search.distances[source] = 0.0
        size = push(search.heap, 0, 0.0, source) if used + len(search.visits) <= len(taken) else 0
        while size and scanned < reach:
            distance, node, size = pop(search.heap, size)
            if distance >= limit:
                break
            if distance != search.distances[node]:
                continue  # A shorter way to this node has been scanned already.
            for k in range(search.arcs_at[node], search.arcs_at[node + 1]):
                scanned += 1
                other = search.ends[search.arcs[k] ^ 1]
                farther = distance + search.lengths[search.arcs[k] >> 1]
                known = search.distances[other] if search.visits[other] == query else inf
                if farther < limit and farther < known:
                    search.visits[other] = query
                    search.distances[other] = farther
                    search.arrivals[other] = search.arcs[k]
                    size = push(search.heap, size, farther, other)
                    if other == target:
                        limit = farther
        node = target if search.visits[target] == query else source
        while node != source:
            taken[used] = search.arrivals[node]
            sizes[query] += 1
            node = search.ends[search.arrivals[node]]
            used += 1
        work += 2 * scanned
        pace = paced(pace + 24 * scanned)
    return work
