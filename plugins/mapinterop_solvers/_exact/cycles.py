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

_HOP = 1e-4  # added to each length, so that of two equal paths the one with fewer edges wins
_MOST_EDGES = 2**20  # in all paths of one search
_ARC_TIME = 12.0  # nanoseconds


class Paths(NamedTuple):
    """Each is a list of edges, from its target back to its source. `nodes` has each edge's end towards the target."""

    queries: Array
    at: Array
    edges: Array
    nodes: Array
    time: float  # of the search in nanoseconds, by estimate

    @property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.queries)), np.diff(self.at))

    def select(self, which: Array) -> Paths:
        sizes = np.diff(self.at)[which]
        places = ragged_range(self.at[which], sizes)
        return Paths(self.queries[which], offsets_of(sizes), self.edges[places], self.nodes[places], self.time)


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
    """For each pair of nodes in `queries`, the shortest path if it is below its limit and takes `reach` arcs to find.

    `ends` has a row for each edge, which has no direction.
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
    sizes, taken = np.zeros(len(limits), np.int64), np.empty(min(_MOST_EDGES, count * len(limits)) + count, np.int64)
    work = _find_paths(search, queries, limits, reach, sizes, taken)
    found, taken = np.flatnonzero(sizes), taken[: sizes.sum()]
    return Paths(found, offsets_of(sizes[found]), taken >> 1, ends[taken ^ 1], _ARC_TIME * (work + 4 * len(ends)))


def odd_cycles(count: int, ends: Array, differing: Array, sources: Array, depth: float, reach: int) -> Paths:
    """Cycles through the sources whose inequality is broken by more than `depth`, each once, and the deepest first.

    `differing` says how far the ends of each edge differ. Around a cycle they do so an even number of times. So with
    an odd number of edges counted as `1 - differing`, the sum is at least 1. Those come back as `~edge`.
    """
    # Each node has two copies, and an edge that is counted the other way round leads from one layer to the other.
    lengths = np.concatenate([differing, 1 - differing])
    short = np.flatnonzero(lengths < 1 - depth)
    edges, crosses = short % max(1, len(differing)), short >= len(differing)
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
def _find_paths(s: _Search, queries: Int64s, limits: Float64s, reach: int, sizes: Int64s, taken: Int64s) -> int:
    """Dijkstra's method for each query, while `taken` has room. Returns the work."""
    used, work, pace = 0, 0, 0
    for query in range(len(limits)):
        source, target, limit, scanned = queries[2 * query], queries[2 * query + 1], limits[query], 0
        s.visits[source], s.distances[source] = query, 0.0
        size = push(s.heap, 0, 0.0, source) if used + len(s.visits) <= len(taken) else 0
        while size and scanned < reach:
            distance, node, size = pop(s.heap, size)
            if distance >= limit:
                break
            for k in range(s.arcs_at[node], s.arcs_at[node + 1] if distance == s.distances[node] else 0):
                other, farther, scanned = s.ends[s.arcs[k] ^ 1], distance + s.lengths[s.arcs[k] >> 1], scanned + 1
                if farther < limit and farther < (s.distances[other] if s.visits[other] == query else inf):
                    s.visits[other], s.distances[other], s.arrivals[other] = query, farther, s.arcs[k]
                    size, limit = push(s.heap, size, farther, other), farther if other == target else limit
        node = target if s.visits[target] == query else source
        while node != source:
            taken[used], sizes[query] = s.arrivals[node], sizes[query] + 1
            node, used = s.ends[s.arrivals[node]], used + 1
        work, pace = work + 2 * scanned, paced(pace + 24 * scanned)
    return work
