"""An iteration of TRW-S or min-sum diffusion: each node in turn collects min-marginals and shares its belief out.

A node's `share` is what it gives each factor that it gives to, and is stored once instead of in every message: the
factor sees `share - message` from it. Collecting moves a factor's whole min-marginal to the node, and no node gives
away more than its belief has above its minimum, so the bound never falls and is the sum of those minima.
"""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np

from mapinterop.plugin import Array, inline
from mapinterop_solvers._cliques import clique_minima, slot_room
from mapinterop_solvers._compile import greater, kernel, lesser, only_with
from mapinterop_solvers._edges import send_to_u, send_to_v
from mapinterop_solvers._layout import TABLE, Packed, Scratch, scratch_span
from mapinterop_solvers._tables import LINE
from mapinterop_solvers._team import Board, begin, claim, complete
from mapinterop_solvers._tiles import Tile, added, column_minima, row_minima, rows_2, rows_4, rows_10, rows_16
from mapinterop_solvers._vectors import (
    Span,
    Vector,
    convert,
    lowest,
    minimum,
    padded,
    prefetch,
    prefetch_item,
    roundoff,
    span,
    splat,
    vector_span,
    where_finite,
    width,
)

# A visit collects over the links from `first` to `end`, and then does one of these.
NOTHING_MORE, SHARE, SHARE_AND_BOUND = range(3)
VISIT = np.dtype([("node", "i4"), ("first", "i4"), ("end", "i4"), ("then", "i4"), ("weight", "f8")])

_LINKS_AHEAD = 4


@kernel
def iterate(
    board: Board,
    leads: bool,
    tasks: Array,
    visits: Array,
    p: Packed,
    shares: Array,
    minima: Array,
    scratch: Scratch,
) -> None:
    """Task i does the visits from `tasks[i]` to `tasks[i + 1]`. `minima` gets each node's part of the bound."""
    begin(board, leads)
    while True:
        task = claim(board, leads)
        if task < 0:
            return
        for index in range(tasks[task], tasks[task + 1]):
            visit = visits[index]
            node, k = p.nodes[visit.node], int(visit.first)
            while k < visit.end:
                link = p.links[k]
                if link.end < 0:
                    _collect_from_clique(p, node, link, shares, scratch.reals)
                else:
                    _collect_from_edge(p, node, k, visit.end, shares, scratch)
                k += 1
            links_end = p.nodes[visit.node + 1].links
            if visit.then == SHARE:
                _share(
                    p, node, links_end, visit.weight, shares, scratch_span(scratch, 0, span(shares, 0, p.lanes)), 0.0
                )
            elif visit.then == SHARE_AND_BOUND:
                total, slack = span(scratch.reals, 0, p.lanes), p.slack + roundoff(span(shares, 0, p.lanes))
                minima[visit.node] = _share(p, node, links_end, visit.weight, shares, total, slack)
        complete(board, task)


@inline
def _share(p: Packed, node: Any, links_end: int, weight: float, shares: Array, total: Span, slack: float) -> float:
    """Sum the belief in the precision of `total`, less `slack` times its terms, and return its minimum."""
    share, belief = span(shares, node.at, p.lanes), span(p.beliefs, node.at, p.lanes)
    least, j = splat(total, inf), 0
    while j < node.labels:
        summed, sizes = convert(span(p.unaries, node.at, p.lanes)[j], total), splat(share, 0.0)
        k = int(node.links)
        while k < links_end:
            message = vector_span(p.messages, p.links[k].message, p.lanes)[j]
            summed, sizes, k = summed + convert(message, total), sizes + abs(message), k + 1
        if slack:
            summed = summed - (slack * 1.01) * convert(sizes, total)
        total[j], least, j = summed, minimum(least, summed), j + width(share)
    floor, j = lowest(least), 0
    # A little is held back, so that no rounding here or in `share - message` gives away more than there is.
    weight *= 1.0 - 8.0 * roundoff(share)
    while j < node.labels:
        belief[j], share[j] = convert(total[j], belief), convert(weight * (total[j] - floor), share)
        j += width(share)
    return floor  # type: ignore[no-any-return]


@inline
def _through_tile(tile: Tile, to_v: int, x: Vector, y: Span) -> Vector:
    if to_v:
        return row_minima(added(tile, x))
    y[0] = x
    return column_minima(tile, y)


@inline
def _collect_from_edge(p: Packed, node: Any, k: int, end: int, shares: Array, scratch: Scratch) -> None:
    link = p.links[k]
    edge, to_v, sender = p.edges[link.end >> 1], link.end & 1, p.nodes[link.other]
    table, labels, senders = span(p.tables, edge.table, p.lanes), int(node.labels), int(sender.labels)
    message, alive = vector_span(p.messages, link.message, p.lanes), span(shares, node.at, p.lanes)
    back = message + (-padded(senders, table) if to_v else padded(labels, table))
    share, x = span(shares, sender.at, p.lanes), scratch_span(scratch, 0, table)
    rows, columns = (labels, senders) if to_v else (senders, labels)

    # One of the two passes meets a node's tables far apart in memory, where the processor cannot guess the next.
    small, ahead = greater(rows, columns) <= width(table) and edge.form == TABLE, table
    upcoming = p.links[lesser(k + (_LINKS_AHEAD if small else 1), len(p.links) - 1)]
    if upcoming.end >= 0:
        ahead = span(p.tables, p.edges[upcoming.end >> 1].table, p.lanes)
    if end - k > _LINKS_AHEAD:
        prefetch_item(p.edges, p.links[lesser(k + 3 * _LINKS_AHEAD, end - 1)].end >> 1)
        prefetch(vector_span(p.messages, upcoming.message, p.lanes), 0)
        prefetch(vector_span(p.messages, upcoming.message, p.lanes), -1 if to_v else width(table))
        line = 0
        while small and line < rows * columns:
            prefetch(ahead, line)
            line += LINE

    if small:
        given = share[0] - back[0]
        if rows <= 2:
            minima = _through_tile(rows_2(table, columns), to_v, given, x)
        elif rows <= 4:
            minima = _through_tile(rows_4(table, columns), to_v, given, x)
        elif rows <= 10:
            minima = _through_tile(rows_10(table, columns), to_v, given, x)
        else:
            minima = _through_tile(rows_16(table, columns), to_v, given, x)
        message[0] = where_finite(alive[0], minima, 0.0)
        return
    out, j = scratch_span(scratch, 1, table), 0
    while j < senders:
        x[j], j = share[j] - back[j], j + width(table)
    if to_v:
        send_to_v(p, edge.form, table, rows, columns, x, out, ahead, scratch)
    else:
        send_to_u(p, edge.form, table, rows, columns, x, out, ahead, scratch)
    j = 0
    while j < labels:
        message[j], j = where_finite(alive[j], out[j], 0.0), j + width(table)


@only_with("cliques")
def _collect_from_clique(p: Packed, node: Any, link: Any, shares: Array, reals: Array) -> None:
    target = ~int(link.end)
    clique = p.cliques[p.slots[target].clique]
    for slot in range(clique.slots, clique.slots + clique.order):
        record, room = p.slots[slot], slot_room(p, clique, slot, reals)
        sender = p.nodes[record.node]
        share, back = span(shares, sender.at, p.lanes), vector_span(p.messages, record.message, p.lanes)
        for j in range(0, sender.labels, len(p.lanes)):
            room[j] = convert(share[j], room) - convert(back[j], room)
    minima = clique_minima(p, clique, target, reals)
    message, alive = vector_span(p.messages, link.message, p.lanes), span(shares, node.at, p.lanes)
    for j in range(0, node.labels, len(p.lanes)):
        message[j] = where_finite(alive[j], convert(minima[j], message), 0.0)
