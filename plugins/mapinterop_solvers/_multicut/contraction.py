"""Greedy additive edge contraction (Keuper et al., 2015): join the two parts that attract each other most."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.heap import ENTRY, Heap, pop, push
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.components import root_of
from mapinterop_solvers._models.graphs import WeightedGraph, numbered
from mapinterop_solvers._models.shrinking_graph import (
    NONE,
    ShrinkingGraph,
    arc_between,
    link_arcs,
    list_arcs,
    move_arc,
    remove_edge,
    shrinking_graph,
)

# Two degrees are alike within this factor.
_LIKE_DEGREE_FACTOR = 6

# Estimates of time.
_NS_PER_CALL = 1e5
_NS_PER_EDGE = 15.0
_NS_PER_STEP = 8.0


def contracted(graph: WeightedGraph) -> tuple[Array, float]:
    """Contract until no two parts attract each other. Returns each node's part, and the estimated nanoseconds."""
    parts = np.arange(graph.nodes)
    shrinking = shrinking_graph(*graph.within_attractive_components())
    work = _contract(shrinking, np.empty(len(shrinking.arcs) + 1, ENTRY), np.zeros_like(parts), parts)
    return numbered(parts), _NS_PER_CALL + _NS_PER_EDGE * len(graph.weights) + _NS_PER_STEP * work


def joined(graph: WeightedGraph, parts: Array) -> tuple[Array, float]:
    """Contract likewise, but from these parts, which are numbered from 0."""
    larger, spent_ns = contracted(graph.quotient(parts))
    return larger[parts], spent_ns + graph.quotient_ns


@stored_kernel
def _contract(graph: ShrinkingGraph, heap: Heap, arc_to: Int64s, parts: Int64s) -> int:
    """Contract the heaviest positive edge until there is none, and point each node to one of its part's."""
    link_arcs(graph)
    size = 0
    for arc in range(0, len(graph.arcs), 2):
        if graph.arcs[arc].weight > 0:
            size = push(heap, size, -graph.arcs[arc].weight, arc)
    work = 2 * len(graph.arcs)
    pace = 0
    while size:
        key, arc, size = pop(heap, size)
        work += 10
        if graph.arcs[arc].head == NONE or key != -graph.arcs[arc].weight:
            continue
        small = int(graph.arcs[arc].head)
        large = int(graph.arcs[arc ^ 1].head)
        if graph.nodes[small].degree > graph.nodes[large].degree:
            small, large = large, small
        parts[small] = large
        remove_edge(graph, arc)
        # Between two nodes of like degree, noting all arcs of the larger is quicker than a search for each.
        is_noted = graph.nodes[large].degree < _LIKE_DEGREE_FACTOR * graph.nodes[small].degree
        if is_noted:
            work += graph.nodes[large].degree
            for k in range(list_arcs(graph, large)):
                arc_to[graph.arcs[graph.listed[k]].head] = graph.listed[k]
        for k in range(list_arcs(graph, small)):
            arc = graph.listed[k]
            head = graph.arcs[arc].head
            if is_noted:
                parallel = arc_to[head]
                steps = 0
                if graph.arcs[parallel].head != head or graph.arcs[parallel ^ 1].head != large:
                    parallel = NONE  # The note is from an earlier contraction.
            else:
                parallel, steps = arc_between(graph, large, head)
            merged = move_arc(graph, arc, large, graph.arcs[arc].weight, parallel)
            if merged != arc and graph.arcs[merged].weight > 0:
                size = push(heap, size, -graph.arcs[merged].weight, merged)
            work += 4 + steps
            pace = paced(pace + 64 + 16 * steps)
    for node in range(len(parts)):
        parts[node] = root_of(parts, node)
    return work
