"""Collecting one message at a node, for each form of a send.

The sender's message to the factor is its `share`, less the factor's last message `back` to it. The result goes into
`message`, with 0 at each label that is +inf in `alive`.
"""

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
    """Send through a tile, and prefetch the next table unless that is the same one."""
    if len(tile) * width(y) <= 16:
        prefetch(ahead, 0)
    elif not is_shared:
        prefetch_third(ahead, len(tile), columns, 0)
        prefetch_third(ahead, len(tile), columns, 1)
        prefetch_third(ahead, len(tile), columns, 2)
    return through_tile(tile, to_v, x, y)


@inline
def collect_from_tile(
    packed: Packed, labels: int, alive: Vector, send: Any, upcoming: Any, shares: Array, x: Span
) -> None:
    """Collect through a table of at most a vector each way."""
    table = span(packed.tables, send.table, packed.lanes)
    to_v = send.to_v
    rows, columns = (labels, int(send.senders)) if to_v else (int(send.senders), labels)
    given = vector_span(shares, send.share, packed.lanes)[0] - vector_span(packed.messages, send.back, packed.lanes)[0]
    # One of the two passes meets tables far apart in memory, and both the messages back.
    prefetch(vector_span(packed.messages, upcoming.back, packed.lanes), 0)
    ahead = span(packed.tables, upcoming.table, packed.lanes)
    is_shared = upcoming.table == send.table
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
    vector_span(packed.messages, send.message, packed.lanes)[0] = where_finite(alive, minima, 0.0)


@inline
def collect_from_two_vectors(
    packed: Packed, labels: int, alive: Span, send: Any, upcoming: Any, shares: Array, x: Span
) -> None:
    """Collect through a table of two vectors each way."""
    share = vector_span(shares, send.share, packed.lanes)
    back = vector_span(packed.messages, send.back, packed.lanes)
    message = vector_span(packed.messages, send.message, packed.lanes)
    second = width(x)
    x[0] = share[0] - back[0]
    x[second] = share[second] - back[second]
    table = span(packed.tables, send.table, packed.lanes)
    ahead = span(packed.tables, upcoming.table, packed.lanes)
    left, right = to_two_vectors(table, int(send.senders), labels, x, ahead, 3)
    message[0] = where_finite(alive[0], left, 0.0)
    message[second] = where_finite(alive[second], right, 0.0)


@only_with("records", otherwise=False)
def collect_from_excerpt(
    excerpts: Excerpts, packed: Packed, labels: int, alive: Span, sends: Array, k: int, workspace: Workspace
) -> bool:
    """Collect through send k's excerpt. Returns False if it has none, or if that is full and is given up."""
    send = sends[k]
    upcoming = sends[k + EXCERPTS_AHEAD + 1]
    if send.form != EXCERPT_FORM:
        return False
    record = excerpts.records[send.table]
    later = excerpts.records[send.table + EXCERPTS_AHEAD]
    share = vector_span(packed.shares, send.share, packed.lanes)
    back = vector_span(packed.messages, send.back, packed.lanes)
    message = vector_span(packed.messages, send.message, packed.lanes)
    x = buffer_of(workspace, 0, share)
    ahead = span(excerpts.entries, later.at, packed.lanes)
    senders = int(send.senders)
    second = width(x)
    prefetch_lines(ahead, _EXCERPT_LINES)
    prefetch_lines(vector_span(packed.messages, upcoming.back, packed.lanes), 2)
    if senders == labels and labels <= 2 * second:
        has_all, left, right = through_small_square(excerpts, record, labels, share, back, x)
        if has_all:
            message[0] = where_finite(alive[0], left, 0.0)
            message[second] = where_finite(alive[second], right, 0.0)
            return True
    j = _EXCERPT_LINES * second
    while j < later.size:
        prefetch_lines(ahead + j, 4)
        j += 4 * second
    j = 0
    while j < senders:
        prefetch(vector_span(packed.messages, upcoming.back, packed.lanes), j + 2 * second)
        prefetch(vector_span(packed.shares, upcoming.share, packed.lanes), j)
        x[j] = share[j] - back[j]
        j += second
    if not (
        has_all_rows(excerpts, record, senders, x) or renew(excerpts, send.table, packed.tables, senders, labels, x)
    ):
        source = excerpts.sources[send.table]
        send.form = source.form
        send.table = source.table
        return False
    out = buffer_of(workspace, 1, x)
    j = 0
    through_excerpt(excerpts, record, senders, labels, x, buffer_of(workspace, 2, x), out)
    while j < labels:
        message[j] = where_finite(alive[j], out[j], 0.0)
        j += second
    spend(workspace, senders * labels >> 3)
    return True


@only_with("has_distances")
def collect_from_potts(packed: Packed, labels: int, alive: Span, send: Any, upcoming: Any, shares: Array) -> None:
    """Collect through an attractive Potts function."""
    share = vector_span(shares, send.share, packed.lanes)
    back = vector_span(packed.messages, send.back, packed.lanes)
    message = vector_span(packed.messages, send.message, packed.lanes)
    least = splat(share, inf)
    j = 0
    while j < labels:
        prefetch(vector_span(packed.messages, upcoming.back, packed.lanes), j)
        least = minimum(least, share[j] - back[j])
        j += width(share)
    from_afar = splat(share, lowest(least) + packed.tables[send.table + 1])
    if_equal = packed.tables[send.table + HEAD]
    j = 0
    while j < labels:
        message[j] = where_finite(alive[j], minimum(from_afar, share[j] - back[j] + if_equal), 0.0)
        j += width(share)


@inline
def collect_from_edge(packed: Packed, node: Any, sends: Array, k: int, shares: Array, workspace: Workspace) -> None:
    """Collect through an edge of any size and form."""
    send = sends[k]
    labels = int(node.labels)
    table = span(packed.tables, send.table, packed.lanes)
    senders = int(send.senders)
    to_v = send.to_v
    message = vector_span(packed.messages, send.message, packed.lanes)
    back = vector_span(packed.messages, send.back, packed.lanes)
    share = vector_span(shares, send.share, packed.lanes)
    alive = span(shares, node.at, packed.lanes)
    if senders == 0:
        senders = int(packed.nodes[send.share].labels)
        share = span(shares, packed.nodes[send.share].at, packed.lanes)
    rows, columns = (labels, senders) if to_v else (senders, labels)
    edge = edge_at(packed, int(send.form), send.table, rows, columns)
    x = buffer_of(workspace, 0, table)
    out = buffer_of(workspace, 1, table)
    ahead = span(packed.tables, sends[k + 1].table, packed.lanes)
    j = 0
    if rows * columns > _OWN_AHEAD:
        ahead = table + _OWN_AHEAD
    while j < senders:
        prefetch(vector_span(packed.messages, sends[k + 2].back, packed.lanes), j)
        x[j] = share[j] - back[j]
        j += width(table)
    if to_v:
        send_to_v(edge, x, out, Prefetch(ahead, 4), workspace)
    else:
        send_to_u(edge, x, out, Prefetch(ahead, 4), workspace)
    j = 0
    while j < labels:
        message[j] = where_finite(alive[j], out[j], 0.0)
        j += width(table)


@only_with("cliques")
def collect_from_clique(packed: Packed, node: Any, send: Any, shares: Array, workspace: Workspace) -> None:
    """Collect from a factor of three or more variables."""
    target = send.table
    clique = packed.cliques[packed.slots[target].clique]
    # Nodes come in the order of a Potts clique's slots, so only the slot that collected last has changed since.
    first, end = slots_to_read(packed, clique, target)
    for slot in range(first, end):
        record = packed.slots[slot]
        buffer = slot_buffer(packed, clique, slot, INPUTS, workspace)
        sender = packed.nodes[record.node]
        share = span(shares, sender.at, packed.lanes)
        back = vector_span(packed.messages, record.message, packed.lanes)
        for j in range(0, sender.labels, len(packed.lanes)):
            buffer[j] = convert(share[j], buffer) - convert(back[j], buffer)
    minima = clique_minima(packed, clique, target, INPUTS, workspace)
    message = vector_span(packed.messages, send.message, packed.lanes)
    alive = span(shares, node.at, packed.lanes)
    for j in range(0, node.labels, len(packed.lanes)):
        message[j] = where_finite(alive[j], convert(minima[j], message), 0.0)
