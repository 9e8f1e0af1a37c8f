"""Exact solves on a graph minor of treewidth 3, as a large neighbourhood of a cut.

Hamze and de Freitas (2004) and Selby (2014) fix spins until the others form a subgraph of low treewidth. This fixes
only whether two neighbours agree, which contracts their edge. So a region of any size can still flip as a whole.

A node with up to three neighbours is eliminated exactly, and leaves edges between those: the star-triangle transform.
Where there is none, the edge is contracted that is most likely to stay as it is.
"""

from __future__ import annotations

from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.heap import ENTRY, Heap, pop, push
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.graphs import WeightedGraph
from mapinterop_solvers._models.shrinking_graph import (
    ShrinkingGraph,
    arc_between,
    link_arcs,
    list_arcs,
    move_arc,
    remaining_edges,
    remove_edge,
    shrinking_graph,
)
from mapinterop_solvers._runtime.randomness import next_random, uniform

# A node with up to so many neighbours leaves only pairwise terms when it is eliminated.
_STAR = 3
# A node with more neighbours than this is not rated again after each change around it, and is removed last.
_MOST_RATED_ARCS = 24
# The keys of nodes that can be removed without loss. Those of all others are higher.
_ELIMINATED_KEY = -3.0
_DOMINATED_KEY = -2.0
# A lattice takes half of this. A random graph fills in as it shrinks, and the nodes that are then left stay as they
# are.
_MOST_WORK_PER_ARC = 40
# The heap has room for so many entries for each node. Out-of-date ones stay in it until they come to the top.
_ENTRIES_PER_NODE = 6

# Estimates of time.
_NS_PER_CALL = 1.5e5
_NS_PER_EDGE = 25.0
_NS_PER_ARC = 20.0

# A node that has been removed, and a neighbour on which its best spin depends.
_DEPENDENCE = np.dtype([("node", "i4"), ("neighbour", "i4"), ("weight", "f8")])


class _Queue(NamedTuple):
    """The nodes in the order in which they should go, and a record of those that have gone."""

    heap: Heap
    keys: Float64s  # by node, that of its newest entry; NaN once it is gone
    noise: Float64s  # by edge, a factor on its weight when edges are compared
    changed: Int64s  # the nodes whose keys are out of date
    dependences: Annotated[Array, _DEPENDENCE]  # `_STAR` for each removed node, with the weight 0 in spare ones


class Minor:
    """What is left of a graph after removing nodes, with the way back.

    Attributes:
        spent_ns: The estimated time that making it took.
    """

    def __init__(self, graph: WeightedGraph, noise: Array | None = None) -> None:
        """Remove the nodes that can go without loss; or nearly all, given a random factor for each edge.

        In that case no edge is contracted so that it would be cut, unless that is certain to be best.
        """
        self._count = graph.nodes
        self._shrunk = shrinking_graph(*graph)
        self._queue = _Queue(
            heap=np.empty(_ENTRIES_PER_NODE * graph.nodes, ENTRY),
            keys=np.full(graph.nodes, inf),
            noise=np.ones(len(graph.weights)) if noise is None else noise,
            changed=np.empty(graph.nodes, np.int64),
            dependences=np.zeros(_STAR * graph.nodes, _DEPENDENCE),
        )
        work = _remove_nodes(self._shrunk, self._queue, _DOMINATED_KEY if noise is None else inf)
        self.is_left = ~np.isnan(self._queue.keys)
        self.spent_ns = _NS_PER_CALL + _NS_PER_EDGE * len(graph.weights) + _NS_PER_ARC * work

    def remainder(self) -> WeightedGraph:
        """Make the graph of the nodes that are left."""
        ends, weights = remaining_edges(self._shrunk)
        numbers = np.cumsum(self.is_left) - 1
        return WeightedGraph(int(self.is_left.sum()), numbers[ends], weights)

    def lift(self, spins: Array, seed: int = 0) -> Array:
        """Complete the spins of the nodes that are left with the best ones for all others. The seed breaks ties."""
        whole = np.zeros(self._count, bool)
        whole[self.is_left] = spins
        _decode(self._queue.dependences[: _STAR * (self._count - len(spins))], seed, whole)
        return whole


def resolved(graph: WeightedGraph, spins: Array, noise: float, rng: np.random.Generator) -> tuple[Array, float]:
    """Find the best spins on a random minor that allows the given ones. Also returns the estimated nanoseconds."""
    minor = Minor(gauged(graph, spins), 1 - noise * rng.random(len(graph.weights)))
    return spins ^ minor.lift(np.zeros(np.count_nonzero(minor.is_left), bool), int(rng.integers(2**62))), minor.spent_ns


def gauged(graph: WeightedGraph, spins: Array) -> WeightedGraph:
    """Make the graph in which a cut's weight is what flipping one side of it would add to the energy of these spins."""
    return graph._replace(weights=np.where(graph.is_cut(spins), -graph.weights, graph.weights))


@stored_kernel
def _remove_nodes(graph: ShrinkingGraph, queue: _Queue, highest_key: float) -> int:
    """Remove the node with the lowest key, again and again, while that is at most `highest_key`. Returns the work."""
    link_arcs(graph)
    changed = len(graph.nodes)
    for node in range(changed):
        queue.changed[node] = node
    size = 0
    record = 0
    work = 0
    pace = 0
    while True:
        steps = 4
        for k in range(changed):
            node = queue.changed[k]
            degree = graph.nodes[node].degree
            if degree <= _STAR:
                key = _ELIMINATED_KEY
            elif degree > _MOST_RATED_ARCS:
                key = float(degree)
            else:
                key = _surest_arc(graph, queue, list_arcs(graph, node))[1]
                steps += degree
            if key != queue.keys[node] and size < len(queue.heap):
                queue.keys[node] = key
                size = push(queue.heap, size, key, node)
        changed = 0
        if size == 0 or queue.heap[0].key > highest_key or work > _MOST_WORK_PER_ARC * len(graph.arcs):
            return work
        key, node, size = pop(queue.heap, size)
        if key == queue.keys[node]:
            degree = list_arcs(graph, node)
            arc, key = _surest_arc(graph, queue, degree)
            # A key can be out of date, if the heap was full.
            if degree <= _STAR or key <= highest_key:
                changed = degree
                steps += _remove(graph, queue, node, arc, key == _DOMINATED_KEY, record)
                record += _STAR
        work += steps
        pace = paced(pace + 8 * steps)


@inline
def _surest_arc(graph: ShrinkingGraph, queue: _Queue, degree: int) -> tuple[int, float]:
    """Choose one of the listed arcs for contraction, and rate it by its share of their weights."""
    total = 0.0
    heaviest = 0
    heaviest_weight = -1.0
    surest = 0
    surest_weight = -inf
    for k in range(degree):
        arc = graph.listed[k]
        weight = graph.arcs[arc].weight
        total += abs(weight)
        if abs(weight) > heaviest_weight:
            heaviest = arc
            heaviest_weight = abs(weight)
        if weight * queue.noise[arc >> 1] > surest_weight:
            surest = arc
            surest_weight = weight * queue.noise[arc >> 1]
    # An edge that outweighs all the others has its way in some optimum.
    if 2 * heaviest_weight >= total or degree == 0:
        return heaviest, _DOMINATED_KEY
    return surest, -surest_weight / total


@inline
def _remove(graph: ShrinkingGraph, queue: _Queue, node: int, chosen: int, is_dominant: bool, record: int) -> int:
    """Eliminate the node whose arcs are listed; or if they are too many, contract the chosen one. Returns the work."""
    degree = graph.nodes[node].degree
    queue.keys[node] = np.nan
    for k in range(degree):
        queue.changed[k] = graph.arcs[graph.listed[k]].head
    for k in range(_STAR):
        dependence = queue.dependences[record + k]
        dependence.node = node
        if k < degree <= _STAR:
            dependence.neighbour = queue.changed[k]
            dependence.weight = graph.arcs[graph.listed[k]].weight
    if degree > _STAR:
        dependence = queue.dependences[record]
        dependence.neighbour = graph.arcs[chosen].head
        dependence.weight = -1.0 if is_dominant and graph.arcs[chosen].weight < 0 else 1.0

    work = 4 * degree
    for k in range(degree):
        arc = graph.listed[k]
        if degree > _STAR:
            tail = queue.dependences[record].neighbour
            weight = 0.0 if arc == chosen else queue.dependences[record].weight * graph.arcs[arc].weight
        else:
            tail = queue.dependences[record + (k + 1) % _STAR].neighbour
            weight = _triangle_weight(queue, record, k) if degree == _STAR or k + 1 < degree else 0.0
        if weight != 0:
            parallel, steps = arc_between(graph, tail, graph.arcs[arc].head)
            arc = move_arc(graph, arc, tail, weight, parallel)
            weight = graph.arcs[arc].weight
            work += steps
        if weight == 0:
            remove_edge(graph, arc)
    return work  # type: ignore[no-any-return]


@inline
def _triangle_weight(queue: _Queue, record: int, k: int) -> float:
    """Work out the edge that eliminating a star's centre leaves between its neighbour k and the next."""
    a = queue.dependences[record + k].weight
    b = queue.dependences[record + (k + 1) % _STAR].weight
    c = queue.dependences[record + (k + 2) % _STAR].weight
    # The centre takes the cheaper side: if only a's neighbour differs, if only b's or c's does, and if none does.
    twice: float = minimum(a, b + c) + minimum(b, a + c) - minimum(c, a + b) - minimum(0.0, a + b + c)
    return 0.5 * twice


@stored_kernel
def _decode(dependences: Annotated[Array, _DEPENDENCE], random: int, spins: Bools) -> None:
    """Give each removed node its best spin, from the last one back to the first."""
    for record in range(len(dependences) - _STAR, -1, -_STAR):
        pull = 0.0
        for k in range(record, record + _STAR):
            pull += dependences[k].weight if spins[dependences[k].neighbour] else -dependences[k].weight
        random = next_random(random)
        spins[dependences[record].node] = pull > 0 or (pull == 0 and uniform(random) < 0.5)
