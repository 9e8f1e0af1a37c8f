"""An iteration of MPLP++, MPLP or the uniform update: each factor in turn takes its nodes' beliefs and hands them back.

With a = belief of u and c = belief of v, both without this edge's messages, g(s, t) = a(s) + table(s, t) + c(t).
Every update leaves min(table - messages) = 0 and never lowers the bound, which is the sum of the beliefs' minima.

Beliefs in float32 drift, so each new message is also added to a float64 sum, less the rounding error it can hold.
The bound comes from those sums, and is true at every iteration.
"""

from __future__ import annotations

from math import inf
from typing import Annotated, Any, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, kernel, only_with
from _mapinterop_runtime.scalars import greater
from _mapinterop_runtime.signatures import Float64s, OneOf
from mapinterop.plugin import Array
from mapinterop_solvers._dual.cliques import clique_minima, slot_room, soften_clique_minima
from mapinterop_solvers._dual.edges import send_to_u, send_to_v
from mapinterop_solvers._dual.layout import TABLE, Packed, Scratch, scratch_span
from mapinterop_solvers._simd.team import Board, begin, claim, complete
from mapinterop_solvers._simd.tiles import (
    Tile,
    added,
    column_minima,
    row_minima,
    rows_2,
    rows_4,
    rows_7,
    rows_10,
    rows_13,
    rows_16,
)
from mapinterop_solvers._simd.vectors import (
    Span,
    Vector,
    convert,
    lowest,
    minimum,
    padded,
    prefetch,
    prefetch_lines,
    roundoff,
    span,
    splat,
    vector_span,
    where_finite,
    width,
)

# The handshake is passed as None, so that it compiles without the others.
MPLP, UNIFORM = 1, 2
TASK = np.dtype([(name, "i8") for name in ("edges", "edges_end", "cliques", "cliques_end", "nodes", "nodes_end")])

_TABLES_AHEAD, _MESSAGES_AHEAD = 1024, 256  # entries; far enough to hide memory's latency


class End(NamedTuple):
    """One node of a factor."""

    belief: Span
    message: Span
    total: Span
    labels: int


@kernel
def iterate(
    board: Board,
    leads: bool,
    tasks: Annotated[Array, TASK],
    p: Packed,
    rule: Annotated[int | None, OneOf("rule", None, int)],
    totals: Float64s,
    minima: Float64s,
    scratch: Scratch,
) -> None:
    """`totals` starts and ends as the unaries; `minima` gets each node's part of the bound."""
    begin(board, leads)
    while True:
        index = claim(board, leads)
        if index < 0:
            return
        task = tasks[index]
        for edge in range(task.edges, task.edges_end):
            _update_edge(p, p.edges[edge], rule, totals, scratch)
        for clique in range(task.cliques, task.cliques_end):
            update_clique(p, clique, rule, 0.0, totals, scratch.reals)
        for node in range(task.nodes, task.nodes_end):
            minima[node] = settle(p, p.nodes[node], totals)
        complete(board, index)


@inline
def end_of(p: Packed, node: int, message: Span, totals: Array) -> End:
    at = p.nodes[node].at
    return End(span(p.beliefs, at, p.lanes), message, span(totals, at, p.lanes), int(p.nodes[node].labels))


@inline
def receive(end: End, j: int, rest: Vector, message: Vector, slack: float) -> None:
    """Store a vector of a new message; `rest` is the belief without it."""
    message = where_finite(rest, message, 0.0)
    end.message[j], end.belief[j] = message, rest + message
    exact = convert(message, end.total)
    end.total[j] = end.total[j] + (exact - slack * abs(exact))


@inline
def settle(p: Packed, node: Any, totals: Array) -> float:
    total, unary = span(totals, node.at, p.lanes), span(p.unaries, node.at, p.lanes)
    belief, least, j = span(p.beliefs, node.at, p.lanes), splat(total, inf), 0
    while j < node.labels:
        least, belief[j] = minimum(least, total[j]), convert(total[j], belief)
        total[j], j = unary[j], j + width(total)
    return lowest(least)  # type: ignore[no-any-return]


@inline
def _update_edge(p: Packed, edge: Any, rule: int | None, totals: Array, scratch: Scratch) -> None:
    u = end_of(p, edge.u, vector_span(p.messages, edge.message, p.lanes), totals)
    v = end_of(p, edge.v, u.message + padded(u.labels, u.message), totals)
    table, rows, columns = span(p.tables, edge.table, p.lanes), v.labels, u.labels
    prefetch(u.message, _MESSAGES_AHEAD)
    prefetch(v.message, _MESSAGES_AHEAD)
    if greater(rows, columns) > width(table) or edge.form != TABLE:
        _update_in_memory(p, edge.form, table, u, v, rule, scratch)
        return
    y, ahead = scratch_span(scratch, 0, table), table + _TABLES_AHEAD
    if rows <= 2:
        _update_in_registers(rows_2(table, columns), u, v, rule, p.slack, y, ahead)
    elif rows <= 4:
        _update_in_registers(rows_4(table, columns), u, v, rule, p.slack, y, ahead)
    elif rows <= 7:
        _update_in_registers(rows_7(table, columns), u, v, rule, p.slack, y, ahead)
    elif rows <= 10:
        _update_in_registers(rows_10(table, columns), u, v, rule, p.slack, y, ahead)
    elif rows <= 13:
        _update_in_registers(rows_13(table, columns), u, v, rule, p.slack, y, ahead)
    else:
        _update_in_registers(rows_16(table, columns), u, v, rule, p.slack, y, ahead)


@inline
def _prefetch_third(ahead: Span, rows: int, third: int) -> None:
    """A tile's worth of prefetches, in three bursts: a longer burst would fill the queue and stall the arithmetic."""
    lines = (rows * width(ahead) + 47) // 48
    prefetch_lines(ahead + third * lines * width(ahead), lines)


@inline
def _update_in_registers(tile: Tile, u: End, v: End, rule: int | None, slack: float, y: Span, ahead: Span) -> None:
    a, c = u.belief[0] - u.message[0], v.belief[0] - v.message[0]
    y[0] = c
    _prefetch_third(ahead, len(tile), 0)
    for_u = column_minima(tile, y)
    _prefetch_third(ahead, len(tile), 1)
    if rule is None:
        # u is offered half of min_t g; v takes all that this leaves; u takes all that v leaves.
        for_v = row_minima(added(tile, where_finite(a, 0.5 * (a - for_u), inf)))
        y[0] = where_finite(c, -for_v, inf)
        _prefetch_third(ahead, len(tile), 2)
        receive(v, 0, c, for_v, slack)
        receive(u, 0, a, column_minima(tile, y), slack + roundoff(y))
    else:
        for_v, least = row_minima(added(tile, a)), lowest(a + for_u)
        _prefetch_third(ahead, len(tile), 2)
        _receive_half(u, 0, a, for_u, least, rule, slack)
        _receive_half(v, 0, c, for_v, least, rule, slack)


@inline
def _receive_half(end: End, j: int, rest: Vector, minima: Vector, least: float, rule: int, slack: float) -> None:
    """MPLP makes the belief half of g's min-marginal, `rest + minima`; the uniform update, half of g's minimum."""
    message = 0.5 * (minima - rest) if rule == MPLP else 0.5 * splat(end.belief, least) - rest
    rounded = abs(minima) if rule == MPLP else 2.0 * (abs(rest) + abs(least))
    receive(end, j, rest, message, slack + roundoff(end.belief))
    end.total[j] = end.total[j] - (0.5 * roundoff(end.belief)) * convert(where_finite(rest, rounded, 0.0), end.total)


@inline
def take_message_out(end: End) -> None:
    j = 0
    while j < end.labels:
        end.belief[j] = end.belief[j] - end.message[j]
        prefetch(end.message, j + _MESSAGES_AHEAD)
        j += width(end.belief)


@inline
def _update_in_memory(p: Packed, form: int, table: Span, u: End, v: End, rule: int | None, scratch: Scratch) -> None:
    """The same as in registers, for an edge of any size and form."""
    rows, columns, lanes, slack = v.labels, u.labels, width(table), p.slack
    a, c, for_u, for_v = u.belief, v.belief, scratch_span(scratch, 0, table), scratch_span(scratch, 1, table)
    take_message_out(u)
    take_message_out(v)
    ahead = table + greater(_TABLES_AHEAD, rows * columns)
    ahead = send_to_u(p, form, table, rows, columns, c, for_u, ahead, 1, scratch)
    if rule is None:
        j = 0
        while j < columns:
            for_u[j], j = where_finite(a[j], 0.5 * (a[j] - for_u[j]), inf), j + lanes
        ahead = send_to_v(p, form, table, rows, columns, for_u, for_v, ahead, 2, scratch)
        j = 0
        while j < rows:
            rest, message = c[j], for_v[j]
            receive(v, j, rest, message, slack)
            for_v[j], j = where_finite(rest, -message, inf), j + lanes
        send_to_u(p, form, table, rows, columns, for_v, for_u, ahead, 1, scratch)
        j = 0
        while j < columns:
            receive(u, j, a[j], for_u[j], slack + roundoff(table))
            j += lanes
    else:
        send_to_v(p, form, table, rows, columns, a, for_v, ahead, 3, scratch)
        least = _least_sum(a, for_u, columns) if rule == UNIFORM else lowest(splat(a, 0.0))
        for j in range(0, columns, lanes):
            _receive_half(u, j, a[j], for_u[j], least, rule, slack)
        for j in range(0, rows, lanes):
            _receive_half(v, j, c[j], for_v[j], least, rule, slack)


@inline
def _least_sum(rest: Span, minima: Span, labels: int) -> float:
    least = splat(rest, inf)
    for j in range(0, labels, width(rest)):
        least = minimum(least, where_finite(rest[j], rest[j] + convert(minima[j], rest), inf))
    return lowest(least)  # type: ignore[no-any-return]


@inline
def _slot_end(p: Packed, slot: int, totals: Array) -> End:
    record = p.slots[slot]
    return end_of(p, record.node, vector_span(p.messages, record.message, p.lanes), totals)


@only_with("cliques")
def update_clique(p: Packed, index: int, rule: int | None, temperature: float, totals: Array, reals: Array) -> None:
    """Each of the k nodes gets 1/k of its min-marginal. The handshake then hands each in turn whatever is left."""
    clique = p.cliques[index]
    first, end_slot, lanes = int(clique.slots), clique.slots + clique.order, len(p.lanes)
    for slot in range(first, end_slot):
        end, room = _slot_end(p, slot, totals), slot_room(p, clique, slot, reals)
        take_message_out(end)
        for j in range(0, end.labels, lanes):
            room[j] = convert(end.belief[j], room)
    for handing_back in range(2 if rule is None else 1):
        for slot in range(first, end_slot):
            end, room = _slot_end(p, slot, totals), slot_room(p, clique, slot, reals)
            minima = clique_minima(p, clique, slot, reals)
            if temperature and not clique.potts:
                soften_clique_minima(p, clique, slot, minima, temperature)
            least = _least_sum(room, minima, end.labels) if rule == UNIFORM else 0.0
            for j in range(0, end.labels, lanes):
                marginal = splat(room, least) if rule == UNIFORM else room[j] + minima[j]
                message = minima[j] if handing_back else marginal * (1.0 / clique.order) - room[j]
                end.message[j] = convert(message, end.message)
                if handing_back:
                    room[j] = where_finite(room[j], -convert(end.message[j], room), inf)
        if rule is None and not handing_back:
            for slot in range(first, end_slot):
                end, room = _slot_end(p, slot, totals), slot_room(p, clique, slot, reals)
                for j in range(0, end.labels, lanes):
                    room[j] = where_finite(room[j], -convert(end.message[j], room), inf)
    for slot in range(first, end_slot):
        end = _slot_end(p, slot, totals)
        for j in range(0, end.labels, lanes):
            receive(end, j, end.belief[j], end.message[j], p.slack + roundoff(end.belief))
