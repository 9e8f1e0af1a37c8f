"""Sequential rounding: each node takes its best label given its belief and its factors' nodes that have one already."""

from __future__ import annotations

from math import inf
from typing import Any

from _mapinterop_runtime.kernels import inline, only_with, stored_kernel
from _mapinterop_runtime.signatures import Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._factors.clique import clique_minima
from mapinterop_solvers._factors.edge import costs_given, edge_at
from mapinterop_solvers._factors.potts_clique import forget_sums
from mapinterop_solvers._models.packed import INPUTS, Packed, Workspace, buffer_of, row_stride, slot_buffer, spend
from mapinterop_solvers._runtime.vectors import (
    Span,
    convert,
    get,
    prefetch,
    prefetch_item,
    put,
    span,
    vector_span,
    where_finite,
)

UNLABELED = -1
_LINKS_AHEAD = 8
_WIDEST_CONSULTED = 64  # a wider clique would take time quadratic in its order, so its message stands in for it


@stored_kernel
def round_in_order(packed: Packed, order: Int64s, labeling: Int64s, workspace: Workspace) -> None:
    """Give each node in turn its best label."""
    for node in range(len(order)):
        labeling[node] = UNLABELED
    for place in range(len(order)):
        node = order[place]
        labeling[node] = best_label(label_costs(packed, node, labeling, workspace), packed.nodes[node].labels)


@inline
def best_label(costs: Span, labels: int) -> int:
    """Find the first label of least cost."""
    best = 0
    least = get(costs, 0)
    s = 1
    while s < labels:
        if get(costs, s) < least:
            best = s
            least = get(costs, s)
        s += 1
    return best


@inline
def link_costs(packed: Packed, node: Any, other: Any, end: int, label: int, spare: Span) -> Span:
    """Give an edge's costs for the labels of `node`, which is at this end, if `other` has this label."""
    record = packed.edges[end >> 1]
    own = int(node.labels)
    others = int(other.labels)
    rows, columns = (own, others) if end & 1 else (others, own)
    return costs_given(edge_at(packed, int(record.form), record.table, rows, columns), end & 1, label, spare)


@inline
def label_costs(packed: Packed, index: int, labeling: Array, workspace: Workspace) -> Span:
    """Compute a node's belief, with each message replaced by what the factor says once its labeled nodes are fixed."""
    node = packed.nodes[index]
    end = packed.nodes[index + 1].links
    lanes = len(packed.lanes)
    belief = span(packed.beliefs, node.at, packed.lanes)
    costs = buffer_of(workspace, 2, belief)
    spare = buffer_of(workspace, 3, belief)
    j = 0
    while j < node.labels:
        costs[j] = belief[j]
        j += lanes
    spend(workspace, (1 + end - node.links) * (16 + node.labels))
    for k in range(node.links, end):
        link = packed.links[k]
        if link.end < 0:
            if not _clique_costs(packed, node, ~int(link.end), labeling, spare, workspace):
                continue
            given = spare
        elif labeling[link.other] != UNLABELED:
            if k + 2 * _LINKS_AHEAD < end:
                _prefetch_link(packed, node, k, labeling)
            given = link_costs(packed, node, packed.nodes[link.other], link.end, labeling[link.other], spare)
        else:
            continue
        message = vector_span(packed.messages, link.message, packed.lanes)
        j = 0
        while j < node.labels:
            costs[j] += given[j] - message[j]
            j += lanes
    return costs


@inline
def _prefetch_link(packed: Packed, node: Any, k: int, labeling: Array) -> None:
    """Prefetch the row and the message of a link that comes later than link k."""
    prefetch_item(packed.edges, packed.links[k + 2 * _LINKS_AHEAD].end >> 1)
    link = packed.links[k + _LINKS_AHEAD]
    if link.end >= 0:
        row = span(packed.tables, packed.edges[link.end >> 1].table, packed.lanes)
        row += labeling[link.other] * row_stride(node.labels, packed.long_row, row)
        prefetch(row, 0)
        prefetch(row, node.labels - 1)
        prefetch(vector_span(packed.messages, link.message, packed.lanes), 0)


@only_with("cliques", otherwise=False)
def _clique_costs(packed: Packed, node: Any, target: int, labeling: Array, out: Span, workspace: Workspace) -> bool:
    """Write the clique's min-marginal given its labeled nodes, and tell whether it has any."""
    clique = packed.cliques[packed.slots[target].clique]
    informed = False
    if clique.order > _WIDEST_CONSULTED:
        return False
    for slot in range(clique.slots, clique.slots + clique.order):
        record = packed.slots[slot]
        buffer = slot_buffer(packed, clique, slot, INPUTS, workspace)
        other = packed.nodes[record.node]
        label = labeling[record.node]
        unary = span(packed.unaries, other.at, packed.lanes)
        message = vector_span(packed.messages, record.message, packed.lanes)
        for j in range(0, other.labels, len(packed.lanes)):
            given = span(packed.shares, other.at, packed.lanes)[j] - message[j] if len(packed.shares) else -message[j]
            buffer[j] = where_finite(unary[j], convert(given, buffer), inf) + (0.0 if label == UNLABELED else inf)
        if label != UNLABELED:
            put(buffer, label, 0.0)
            informed = True
    if informed:
        forget_sums(packed, clique)
        minima = clique_minima(packed, clique, target, INPUTS, workspace)
        forget_sums(packed, clique)
        for j in range(0, node.labels, len(packed.lanes)):
            out[j] = convert(minima[j], out)
    return informed
