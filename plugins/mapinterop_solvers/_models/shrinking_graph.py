"""A weighted graph from which kernels remove nodes, by contracting or eliminating them."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.signatures import Int32s
from mapinterop.plugin import Array

NONE = -1

_ARC = np.dtype([("head", "i4"), ("next", "i4"), ("weight", "f8")])
_NODE = np.dtype([("first", "i4"), ("degree", "i4")])


class ShrinkingGraph(NamedTuple):
    """Each node has a linked list of the arcs that leave it. The arcs k and `k ^ 1` are the two directions of an edge.

    An arc that is gone has the head `NONE`, and is unlinked when a walk next passes it.
    """

    nodes: Annotated[Array, _NODE]
    arcs: Annotated[Array, _ARC]
    listed: Int32s  # the arcs that `list_arcs` has found


def shrinking_graph(count: int, ends: Array, weights: Array) -> ShrinkingGraph:
    """Lay out a graph without loops or parallel edges. A kernel must call `link_arcs` before anything else."""
    nodes = np.zeros(count, _NODE)
    nodes["first"] = NONE
    arcs = np.empty(2 * len(weights), _ARC)
    arcs["head"] = ends.ravel()
    arcs["weight"][0::2] = weights
    arcs["weight"][1::2] = weights
    return ShrinkingGraph(nodes, arcs, np.empty(count, np.int32))


def remaining_edges(graph: ShrinkingGraph) -> tuple[Array, Array]:
    """List the ends and the weights of the edges that are left."""
    ends = graph.arcs["head"].reshape(-1, 2)
    is_left = ends[:, 0] != NONE
    return ends[is_left].astype(np.int64), graph.arcs["weight"][::2][is_left]


@inline
def link_arcs(graph: ShrinkingGraph) -> None:
    for arc in range(len(graph.arcs)):
        _link(graph, arc, graph.arcs[arc ^ 1].head)


@inline
def _link(graph: ShrinkingGraph, arc: int, tail: int) -> None:
    node = graph.nodes[tail]
    graph.arcs[arc].next = node.first
    node.first = arc
    node.degree += 1


@inline
def list_arcs(graph: ShrinkingGraph, node: int) -> int:
    """Write the arcs that leave a node to `listed`, and return how many there are."""
    count = 0
    arc = int(graph.nodes[node].first)
    while arc != NONE:
        following = int(graph.arcs[arc].next)
        if graph.arcs[arc].head != NONE:
            graph.listed[count] = arc
            count += 1
        elif count:
            graph.arcs[graph.listed[count - 1]].next = following
        else:
            graph.nodes[node].first = following
        arc = following
    return count


@inline
def arc_between(graph: ShrinkingGraph, a: int, b: int) -> tuple[int, int]:
    """Find an arc between two nodes, in either direction, or `NONE`. Also returns the steps along the shorter list."""
    if graph.nodes[a].degree > graph.nodes[b].degree:
        a, b = b, a
    arc = int(graph.nodes[a].first)
    before = NONE
    steps = 0
    while arc != NONE and graph.arcs[arc].head != b:
        following = int(graph.arcs[arc].next)
        if graph.arcs[arc].head != NONE:
            before = arc
        elif before != NONE:
            graph.arcs[before].next = following
        else:
            graph.nodes[a].first = following
        arc = following
        steps += 1
    return arc, steps


@inline
def remove_edge(graph: ShrinkingGraph, arc: int) -> None:
    graph.nodes[graph.arcs[arc].head].degree -= 1
    graph.nodes[graph.arcs[arc ^ 1].head].degree -= 1
    graph.arcs[arc].head = NONE
    graph.arcs[arc ^ 1].head = NONE


@inline
def move_arc(graph: ShrinkingGraph, arc: int, tail: int, weight: float, parallel: int) -> int:
    """Let an arc leave another node, with this weight, and return an arc of the resulting edge.

    `parallel` is an arc between that node and the head, to which the weight is then added; or `NONE`. This breaks the
    list of the arc's former tail, so that node must be on its way out of the graph.
    """
    if parallel == NONE:
        graph.arcs[arc ^ 1].head = tail
        _link(graph, arc, tail)
    else:
        weight += graph.arcs[parallel].weight
        remove_edge(graph, arc)
        arc = parallel
    graph.arcs[arc].weight = weight
    graph.arcs[arc ^ 1].weight = weight
    return arc
