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
def round_in_order(p: Packed, order: Int64s, labeling: Int64s, workspace: Workspace) -> None:
    for node in range(len(order)):
        labeling[node] = UNLABELED
    for place in range(len(order)):
        node = order[place]
        labeling[node] = best_label(label_costs(p, node, labeling, workspace), p.nodes[node].labels)


@inline
def best_label(costs: Span, labels: int) -> int:
    best, least, s = 0, get(costs, 0), 1
    while s < labels:
        if get(costs, s) < least:
            best, least = s, get(costs, s)
        s += 1
    return best


@inline
def link_costs(p: Packed, node: Any, other: Any, end: int, label: int, spare: Span) -> Span:
    """An edge's costs for the labels of `node`, which is at this end, if `other` has this label."""
    record, own, others = p.edges[end >> 1], int(node.labels), int(other.labels)
    rows, columns = (own, others) if end & 1 else (others, own)
    return costs_given(edge_at(p, int(record.form), record.table, rows, columns), end & 1, label, spare)


@inline
def label_costs(p: Packed, index: int, labeling: Array, workspace: Workspace) -> Span:
    """The node's belief, with each message replaced by what the factor says once its labeled nodes are fixed."""
    node, end, lanes = p.nodes[index], p.nodes[index + 1].links, len(p.lanes)
    belief = span(p.beliefs, node.at, p.lanes)
    costs, spare, j = buffer_of(workspace, 2, belief), buffer_of(workspace, 3, belief), 0
    while j < node.labels:
        costs[j], j = belief[j], j + lanes
    spend(workspace, (1 + end - node.links) * (16 + node.labels))
    for k in range(node.links, end):
        link = p.links[k]
        if link.end < 0:
            if not _clique_costs(p, node, ~int(link.end), labeling, spare, workspace):
                continue
            given = spare
        elif labeling[link.other] != UNLABELED:
            if k + 2 * _LINKS_AHEAD < end:
                _prefetch_link(p, node, k, labeling)
            given = link_costs(p, node, p.nodes[link.other], link.end, labeling[link.other], spare)
        else:
            continue
        message, j = vector_span(p.messages, link.message, p.lanes), 0
        while j < node.labels:
            costs[j], j = costs[j] + (given[j] - message[j]), j + lanes
    return costs


@inline
def _prefetch_link(p: Packed, node: Any, k: int, labeling: Array) -> None:
    prefetch_item(p.edges, p.links[k + 2 * _LINKS_AHEAD].end >> 1)
    link = p.links[k + _LINKS_AHEAD]
    if link.end >= 0:
        row = span(p.tables, p.edges[link.end >> 1].table, p.lanes)
        row = row + labeling[link.other] * row_stride(node.labels, p.long_row, row)
        prefetch(row, 0)
        prefetch(row, node.labels - 1)
        prefetch(vector_span(p.messages, link.message, p.lanes), 0)


@only_with("cliques", otherwise=False)
def _clique_costs(p: Packed, node: Any, target: int, labeling: Array, out: Span, workspace: Workspace) -> bool:
    """The clique's min-marginal given its labeled nodes, if it has any."""
    clique, informed = p.cliques[p.slots[target].clique], False
    if clique.order > _WIDEST_CONSULTED:
        return False
    for slot in range(clique.slots, clique.slots + clique.order):
        record, buffer = p.slots[slot], slot_buffer(p, clique, slot, INPUTS, workspace)
        other, label = p.nodes[record.node], labeling[record.node]
        unary, message = span(p.unaries, other.at, p.lanes), vector_span(p.messages, record.message, p.lanes)
        for j in range(0, other.labels, len(p.lanes)):
            given = span(p.shares, other.at, p.lanes)[j] - message[j] if len(p.shares) else -message[j]
            buffer[j] = where_finite(unary[j], convert(given, buffer), inf) + (0.0 if label == UNLABELED else inf)
        if label != UNLABELED:
            put(buffer, label, 0.0)
            informed = True
    if informed:
        forget_sums(p, clique)
        minima = clique_minima(p, clique, target, INPUTS, workspace)
        forget_sums(p, clique)
        for j in range(0, node.labels, len(p.lanes)):
            out[j] = convert(minima[j], out)
    return informed
