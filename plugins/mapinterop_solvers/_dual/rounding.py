"""Sequential rounding: each node takes its best label given its belief and its factors' nodes that have one already."""

from __future__ import annotations

from math import inf
from typing import Any

from _mapinterop_runtime.kernels import inline, kernel, only_with
from _mapinterop_runtime.signatures import Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._dual.cliques import clique_minima, slot_room
from mapinterop_solvers._dual.edges import costs_given
from mapinterop_solvers._dual.layout import Packed, Scratch, row_stride, scratch_span
from mapinterop_solvers._simd.vectors import (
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


@kernel
def round_in_order(p: Packed, order: Int64s, labeling: Int64s, scratch: Scratch) -> None:
    for node in range(len(order)):
        labeling[node] = UNLABELED
    for place in range(len(order)):
        node = order[place]
        labeling[node] = best_label(label_costs(p, node, labeling, scratch), p.nodes[node].labels)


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
    edge, own, others = p.edges[end >> 1], int(node.labels), int(other.labels)
    rows, columns = (own, others) if end & 1 else (others, own)
    return costs_given(p, edge.form, span(p.tables, edge.table, p.lanes), rows, columns, end & 1, label, spare)


@inline
def label_costs(p: Packed, index: int, labeling: Array, scratch: Scratch) -> Span:
    """The node's belief, with each message replaced by what the factor says once its labeled nodes are fixed."""
    node, end, lanes = p.nodes[index], p.nodes[index + 1].links, len(p.lanes)
    belief = span(p.beliefs, node.at, p.lanes)
    costs, spare, j = scratch_span(scratch, 2, belief), scratch_span(scratch, 3, belief), 0
    while j < node.labels:
        costs[j], j = belief[j], j + lanes
    for k in range(node.links, end):
        link = p.links[k]
        if link.end < 0:
            if not _clique_costs(p, node, ~int(link.end), labeling, spare, scratch.reals):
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
        row = row + labeling[link.other] * row_stride(node.labels, row)
        prefetch(row, 0)
        prefetch(row, node.labels - 1)
        prefetch(vector_span(p.messages, link.message, p.lanes), 0)


@only_with("cliques", otherwise=False)
def _clique_costs(p: Packed, node: Any, target: int, labeling: Array, out: Span, reals: Array) -> bool:
    """The clique's min-marginal given its labeled nodes, if it has any."""
    clique, informed = p.cliques[p.slots[target].clique], False
    for slot in range(clique.slots, clique.slots + clique.order):
        record, room = p.slots[slot], slot_room(p, clique, slot, reals)
        other, label = p.nodes[record.node], labeling[record.node]
        unary, message = span(p.unaries, other.at, p.lanes), vector_span(p.messages, record.message, p.lanes)
        for j in range(0, other.labels, len(p.lanes)):
            room[j] = where_finite(unary[j], -convert(message[j], room), inf) + (0.0 if label == UNLABELED else inf)
        if label != UNLABELED:
            put(room, label, 0.0)
            informed = True
    if informed:
        minima = clique_minima(p, clique, target, reals)
        for j in range(0, node.labels, len(p.lanes)):
            out[j] = convert(minima[j], out)
    return informed
