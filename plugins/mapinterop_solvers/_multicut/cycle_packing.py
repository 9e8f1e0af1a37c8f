"""A bound for a multicut of any size, by iterative cycle packing (Lange, Karrenbauer and Andres, 2018).

A cycle with exactly one repulsive edge is conflicted: every partition pays for at least one of its edges. So the least
of their weights can go into the bound, and come off each of them. Short cycles are packed first, since they use up
less.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.indices import order_by
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import RUNNING_TOTAL_ERROR
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.components import roots_of
from mapinterop_solvers._models.graphs import WeightedGraph
from mapinterop_solvers._multicut.contraction import contracted

# The first pass looks for paths of so many edges. Each later one allows so many times as many, and at least one more.
_SHORTEST_PATH = 2
_PATH_GROWTH = 1.4
# Rounding adds this share of the original weights, to decide the edges that the packing has used up.
_ORIGINAL_SHARE = 0.25
# The graph of an image is packed well within this time. In a random graph the long cycles take far more, and add
# little.
_USUAL_NS_PER_EDGE = 2000.0
_SLICE_NS = 5e6

# Estimates of time.
_NS_PER_PASS = 2e5
_NS_PER_EDGE = 40.0
_NS_PER_ARC = 8.0

_VISIT = np.dtype([("search", "i4"), ("arrival", "i4"), ("length", "i4"), ("closing", "i4")])


class _Arcs(NamedTuple):
    """Some arcs, by the nodes that they leave. The arc k is a direction of the edge `k >> 1`."""

    arc_at: Int64s
    arcs: Int64s


class _Packing(NamedTuple):
    tails: Int64s  # by arc
    residuals: Float64s  # by edge, the magnitude of the weight that is left
    amounts: Float64s  # by node, of the cycles that were found from it
    loads: Float64s  # by node, those amounts times their cycles' lengths
    visits: Annotated[Array, _VISIT]  # `closing` is the repulsive edge from the source, or -1
    queue: Int64s
    counters: Int64s


_SOURCE, _SEARCHES = range(2)


class CyclePacking:
    """A packing of the conflicted cycles of a graph with finite weights.

    Attributes:
        usual_ns: After this time, it is as good for rounding as it will get.
    """

    def __init__(self, graph: WeightedGraph) -> None:
        self._graph = graph
        self.usual_ns = _USUAL_NS_PER_EDGE * len(graph.weights) + _SLICE_NS
        self._packing = _Packing(
            tails=graph.ends.ravel(),
            residuals=np.abs(graph.weights),
            amounts=np.zeros(graph.nodes),
            loads=np.zeros(graph.nodes),
            visits=np.full(graph.nodes, -1, _VISIT),
            queue=np.empty(graph.nodes, np.int64),
            counters=np.zeros(2, np.int64),
        )

    @property
    def bound(self) -> float:
        """The least that the conflicts of any partition cost."""
        return float(self._packing.amounts.sum() - RUNNING_TOTAL_ERROR * self._packing.loads.sum())

    def rounded(self) -> tuple[Array, float]:
        """Contract greedily by the weights that are left, which show where the cycles should be cut."""
        weights = self._graph.weights
        residuals = np.copysign(self._packing.residuals, weights)
        return contracted(self._graph._replace(weights=residuals + _ORIGINAL_SHARE * weights))

    def run(self) -> Generator[float, None, None]:
        """Pack longer and longer cycles, until no conflicted one is left."""
        graph = self._graph
        packing = self._packing
        longest = _SHORTEST_PATH
        attractive = np.flatnonzero(graph.weights > 0)
        repulsive = np.flatnonzero(graph.weights < 0)
        while True:
            attractive = attractive[packing.residuals[attractive] > 0]
            roots = roots_of(graph.nodes, graph.ends.take(attractive, axis=0))[graph.ends.take(repulsive, axis=0)]
            repulsive = repulsive[(packing.residuals[repulsive] > 0) & (roots[:, 0] == roots[:, 1])]
            if len(repulsive) == 0:
                return
            paths = self._arcs(np.concatenate([2 * attractive, 2 * attractive + 1]))
            closing = self._arcs(2 * repulsive)
            yield _NS_PER_PASS + _NS_PER_EDGE * (len(attractive) + len(repulsive))
            packing.counters[_SOURCE] = 0
            while packing.counters[_SOURCE] < graph.nodes:
                yield _pack(packing, paths, closing, longest)
            longest = min(max(longest + 1, int(_PATH_GROWTH * longest)), graph.nodes)

    def _arcs(self, arcs: Array) -> _Arcs:
        tails = self._packing.tails[arcs]
        count = self._graph.nodes
        return _Arcs(offsets_of(np.bincount(tails, minlength=count)), arcs[order_by(tails, count)])


@stored_kernel
def _pack(packing: _Packing, paths: _Arcs, closing: _Arcs, longest: int) -> float:
    """Pack the cycles through the repulsive edges of each source in turn, for about one slice. Returns nanoseconds."""
    work = 0
    pace = 0
    while packing.counters[_SOURCE] < len(packing.amounts) and _NS_PER_ARC * work < _SLICE_NS:
        source = packing.counters[_SOURCE]
        targets = 0
        for k in range(closing.arc_at[source], closing.arc_at[source + 1]):
            edge = closing.arcs[k] >> 1
            if packing.residuals[edge] > 0:
                packing.visits[packing.tails[closing.arcs[k] ^ 1]].closing = edge
                targets += 1
        has_packed = False
        if targets:
            scanned, has_packed = _search(packing, paths, source, targets, longest)
            work += scanned
            pace = paced(pace + 4 * scanned)
        for k in range(closing.arc_at[source], closing.arc_at[source + 1]):
            packing.visits[packing.tails[closing.arcs[k] ^ 1]].closing = -1
        work += 2 + targets
        if not has_packed:
            packing.counters[_SOURCE] += 1
    return _NS_PER_ARC * work


@inline
def _search(packing: _Packing, paths: _Arcs, source: int, targets: int, longest: int) -> tuple[int, bool]:
    """Search breadth first, and pack a cycle at each target. Returns the arcs scanned, and whether any fitted."""
    packing.counters[_SEARCHES] = (packing.counters[_SEARCHES] + 1) & 0x7FFFFFFF
    search = packing.counters[_SEARCHES]
    packing.visits[source].search = search
    packing.visits[source].length = 0
    packing.queue[0] = source
    found = 1
    done = 0
    scanned = 0
    has_packed = False
    while done < found and targets and packing.visits[packing.queue[done]].length < longest:
        node = packing.queue[done]
        done += 1
        for k in range(paths.arc_at[node], paths.arc_at[node + 1]):
            scanned += 1
            arc = paths.arcs[k]
            head = packing.tails[arc ^ 1]
            visit = packing.visits[head]
            if visit.search == search or packing.residuals[arc >> 1] == 0:
                continue
            visit.search = search
            visit.arrival = arc
            visit.length = packing.visits[node].length + 1
            packing.queue[found] = head
            found += 1
            if visit.closing >= 0:
                targets -= 1
                scanned += 2 * visit.length
                has_packed |= _pack_cycle(packing, source, head)
    return scanned, has_packed


@inline
def _pack_cycle(packing: _Packing, source: int, target: int) -> bool:
    """Pack as much as fits of the cycle that the search has found, and tell whether that is anything."""
    closing = packing.visits[target].closing
    amount = packing.residuals[closing]
    node = target
    while node != source:
        amount = minimum(amount, packing.residuals[packing.visits[node].arrival >> 1])
        node = packing.tails[packing.visits[node].arrival]
    packing.residuals[closing] -= amount
    node = target
    while node != source:
        packing.residuals[packing.visits[node].arrival >> 1] -= amount
        node = packing.tails[packing.visits[node].arrival]
    packing.amounts[source] += amount
    packing.loads[source] += amount * (1 + packing.visits[target].length)
    return amount > 0  # type: ignore[no-any-return]
