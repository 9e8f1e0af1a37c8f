"""Collecting one message at a node, for each form of a send."""

from __future__ import annotations

from math import inf
from typing import Any

from _mapinterop_runtime.kernels import inline, only_with
from _mapinterop_runtime.scalars import minimum
from mapinterop.plugin import Array
from mapinterop_solvers._factors.clique import clique_minima
from mapinterop_solvers._factors.edge import edge_at, send_to_u, send_to_v
from mapinterop_solvers._factors.excerpt import Excerpts, has_all_rows, renew, through_excerpt, through_small_square
from mapinterop_solvers._factors.potts_clique import slots_to_read
from mapinterop_solvers._factors.table import Prefetch, to_two_vectors
from mapinterop_solvers._factors.views import through_tile
from mapinterop_solvers._models.packed import HEAD, INPUTS, Packed, Workspace, buffer_of, slot_buffer, spend
from mapinterop_solvers._runtime.tiles import (
    Tile,
    prefetch_third,
    rows_2,
    rows_4,
    rows_10,
    rows_13,
    rows_16,
)
from mapinterop_solvers._runtime.vectors import (
    Span,
    Vector,
    convert,
    lowest,
    prefetch,
    prefetch_lines,
    span,
    splat,
    vector_span,
    where_finite,
    width,
)
from mapinterop_solvers._schedules.excerpts import EXCERPTS_AHEAD
from mapinterop_solvers._schedules.sends import (
    EXCERPT_FORM,
)

_OWN_AHEAD = 768  # entries; a larger table prefetches its own further rows, and a smaller one the next table
_EXCERPT_LINES = 5  # hold all of a usual small one


@inline
def _through_tile(tile: Tile, columns: int, to_v: bool, x: Vector, y: Span, ahead: Span, is_shared: bool) -> Vector:
    if len(tile) * width(y) <= 16:
        prefetch(ahead, 0)
    elif not is_shared:
        prefetch_third(ahead, len(tile), columns, 0)
        prefetch_third(ahead, len(tile), columns, 1)
        prefetch_third(ahead, len(tile), columns, 2)
    return through_tile(tile, to_v, x, y)


@inline
def collect_from_tile(p: Packed, labels: int, alive: Vector, send: Any, upcoming: Any, shares: Array, x: Span) -> None:
    table, to_v = span(p.tables, send.table, p.lanes), send.to_v
    rows, columns = (labels, int(send.senders)) if to_v else (int(send.senders), labels)
    given = vector_span(shares, send.share, p.lanes)[0] - vector_span(p.messages, send.back, p.lanes)[0]
    # One of the two passes meets tables far apart in memory, and both the messages back.
    prefetch(vector_span(p.messages, upcoming.back, p.lanes), 0)
    ahead, is_shared = span(p.tables, upcoming.table, p.lanes), upcoming.table == send.table
    if rows <= 2:
        minima = _through_tile(rows_2(table, columns), columns, to_v, given, x, ahead, is_shared)
    elif rows <= 4 or width(x) == 4:
        minima = _through_tile(rows_4(table, columns), columns, to_v, given, x, ahead, is_shared)
    elif rows <= 10:
        minima = _through_tile(rows_10(table, columns), columns, to_v, given, x, ahead, is_shared)
    elif rows <= 13:
        minima = _through_tile(rows_13(table, columns), columns, to_v, given, x, ahead, is_shared)
    else:
        minima = _through_tile(rows_16(table, columns), columns, to_v, given, x, ahead, is_shared)
    vector_span(p.messages, send.message, p.lanes)[0] = where_finite(alive, minima, 0.0)


@inline
def collect_from_two_vectors(
    p: Packed, labels: int, alive: Span, send: Any, upcoming: Any, shares: Array, x: Span
) -> None:
    share, back = vector_span(shares, send.share, p.lanes), vector_span(p.messages, send.back, p.lanes)
    message, second = vector_span(p.messages, send.message, p.lanes), width(x)
    x[0], x[second] = share[0] - back[0], share[second] - back[second]
    table, ahead = span(p.tables, send.table, p.lanes), span(p.tables, upcoming.table, p.lanes)
    left, right = to_two_vectors(table, int(send.senders), labels, x, ahead, 3)
    message[0], message[second] = where_finite(alive[0], left, 0.0), where_finite(alive[second], right, 0.0)


@only_with("records", otherwise=False)
def collect_from_excerpt(
    excerpts: Excerpts, p: Packed, labels: int, alive: Span, sends: Array, k: int, workspace: Workspace
) -> bool:
    """Says whether send k is done: it is not if it has no excerpt, or if that is full and so is given up."""
    send, upcoming = sends[k], sends[k + EXCERPTS_AHEAD + 1]
    if send.form != EXCERPT_FORM:
        return False
    record, later = excerpts.records[send.table], excerpts.records[send.table + EXCERPTS_AHEAD]
    share, back = vector_span(p.shares, send.share, p.lanes), vector_span(p.messages, send.back, p.lanes)
    message, x = vector_span(p.messages, send.message, p.lanes), buffer_of(workspace, 0, share)
    ahead, senders, second = span(excerpts.entries, later.at, p.lanes), int(send.senders), width(x)
    prefetch_lines(ahead, _EXCERPT_LINES)
    prefetch_lines(vector_span(p.messages, upcoming.back, p.lanes), 2)
    if senders == labels and labels <= 2 * second:
        has_all, left, right = through_small_square(excerpts, record, labels, share, back, x)
        if has_all:
            message[0], message[second] = where_finite(alive[0], left, 0.0), where_finite(alive[second], right, 0.0)
            return True
    j = _EXCERPT_LINES * second
    while j < later.size:
        prefetch_lines(ahead + j, 4)
        j += 4 * second
    j = 0
    while j < senders:
        prefetch(vector_span(p.messages, upcoming.back, p.lanes), j + 2 * second)
        prefetch(vector_span(p.shares, upcoming.share, p.lanes), j)
        x[j], j = share[j] - back[j], j + second
    if not (has_all_rows(excerpts, record, senders, x) or renew(excerpts, send.table, p.tables, senders, labels, x)):
        source = excerpts.sources[send.table]
        send.form, send.table = source.form, source.table
        return False
    out, j = buffer_of(workspace, 1, x), 0
    through_excerpt(excerpts, record, senders, labels, x, buffer_of(workspace, 2, x), out)
    while j < labels:
        message[j], j = where_finite(alive[j], out[j], 0.0), j + second
    spend(workspace, senders * labels >> 3)
    return True


@only_with("has_distances")
def collect_from_potts(p: Packed, labels: int, alive: Span, send: Any, upcoming: Any, shares: Array) -> None:
    share, back = vector_span(shares, send.share, p.lanes), vector_span(p.messages, send.back, p.lanes)
    message, least, j = vector_span(p.messages, send.message, p.lanes), splat(share, inf), 0
    while j < labels:
        prefetch(vector_span(p.messages, upcoming.back, p.lanes), j)
        least, j = minimum(least, share[j] - back[j]), j + width(share)
    from_afar, if_equal, j = splat(share, lowest(least) + p.tables[send.table + 1]), p.tables[send.table + HEAD], 0
    while j < labels:
        message[j], j = where_finite(alive[j], minimum(from_afar, share[j] - back[j] + if_equal), 0.0), j + width(share)


@inline
def collect_from_edge(p: Packed, node: Any, sends: Array, k: int, shares: Array, workspace: Workspace) -> None:
    send, labels = sends[k], int(node.labels)
    table, senders, to_v = span(p.tables, send.table, p.lanes), int(send.senders), send.to_v
    message, back = vector_span(p.messages, send.message, p.lanes), vector_span(p.messages, send.back, p.lanes)
    share, alive = vector_span(shares, send.share, p.lanes), span(shares, node.at, p.lanes)
    if senders == 0:
        senders, share = int(p.nodes[send.share].labels), span(shares, p.nodes[send.share].at, p.lanes)
    rows, columns = (labels, senders) if to_v else (senders, labels)
    edge, x = edge_at(p, int(send.form), send.table, rows, columns), buffer_of(workspace, 0, table)
    out, ahead, j = buffer_of(workspace, 1, table), span(p.tables, sends[k + 1].table, p.lanes), 0
    if rows * columns > _OWN_AHEAD:
        ahead = table + _OWN_AHEAD
    while j < senders:
        prefetch(vector_span(p.messages, sends[k + 2].back, p.lanes), j)
        x[j], j = share[j] - back[j], j + width(table)
    if to_v:
        send_to_v(edge, x, out, Prefetch(ahead, 4), workspace)
    else:
        send_to_u(edge, x, out, Prefetch(ahead, 4), workspace)
    j = 0
    while j < labels:
        message[j], j = where_finite(alive[j], out[j], 0.0), j + width(table)


@only_with("cliques")
def collect_from_clique(p: Packed, node: Any, send: Any, shares: Array, workspace: Workspace) -> None:
    target = send.table
    clique = p.cliques[p.slots[target].clique]
    # Nodes come in the order of a Potts clique's slots, so only the slot that collected last has changed since.
    first, end = slots_to_read(p, clique, target)
    for slot in range(first, end):
        record, buffer = p.slots[slot], slot_buffer(p, clique, slot, INPUTS, workspace)
        sender = p.nodes[record.node]
        share, back = span(shares, sender.at, p.lanes), vector_span(p.messages, record.message, p.lanes)
        for j in range(0, sender.labels, len(p.lanes)):
            buffer[j] = convert(share[j], buffer) - convert(back[j], buffer)
    minima = clique_minima(p, clique, target, INPUTS, workspace)
    message, alive = vector_span(p.messages, send.message, p.lanes), span(shares, node.at, p.lanes)
    for j in range(0, node.labels, len(p.lanes)):
        message[j] = where_finite(alive[j], convert(minima[j], message), 0.0)
