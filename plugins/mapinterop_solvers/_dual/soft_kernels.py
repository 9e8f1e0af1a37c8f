"""An iteration of the soft handshake: each minimum becomes -t * log2(sum of 2 ** (-x / t)), at temperature t.

That is never above the minimum, so factors keep table - messages >= 0 and the bound stays true, though it is
weak until plain iterations have collected what is left in the factors. Bands and Potts cliques keep the plain minimum.
"""

from __future__ import annotations

from math import inf
from typing import Annotated, Any

from _mapinterop_runtime.kernels import inline, kernel
from _mapinterop_runtime.scalars import greater
from _mapinterop_runtime.signatures import Float64s
from mapinterop.plugin import Array
from mapinterop_solvers._dual.edge_kernels import TASK, end_of, receive, settle, take_message_out, update_clique
from mapinterop_solvers._dual.edges import send_to_u, send_to_v
from mapinterop_solvers._dual.layout import TABLE, Packed, Scratch, row_stride, scratch_span
from mapinterop_solvers._simd.team import Board, begin, claim, complete
from mapinterop_solvers._simd.transcendental import halved_by, log2
from mapinterop_solvers._simd.vectors import (
    Span,
    get,
    padded,
    put,
    roundoff,
    span,
    splat,
    total_of,
    vector_span,
    where_finite,
    width,
)


@kernel
def iterate_softly(
    board: Board,
    leads: bool,
    tasks: Annotated[Array, TASK],
    p: Packed,
    temperature: Float64s,
    totals: Float64s,
    minima: Float64s,
    scratch: Scratch,
) -> None:
    """`temperature[0]` may change between rounds."""
    begin(board, leads)
    while True:
        index = claim(board, leads)
        if index < 0:
            return
        task = tasks[index]
        for edge in range(task.edges, task.edges_end):
            _update_edge(p, p.edges[edge], temperature[0], totals, scratch)
        for clique in range(task.cliques, task.cliques_end):
            update_clique(p, clique, None, temperature[0], totals, scratch.reals)
        for node in range(task.nodes, task.nodes_end):
            minima[node] = settle(p, p.nodes[node], totals)
        complete(board, index)


@inline
def _update_edge(p: Packed, edge: Any, temperature: float, totals: Array, scratch: Scratch) -> None:
    u = end_of(p, edge.u, vector_span(p.messages, edge.message, p.lanes), totals)
    v = end_of(p, edge.v, u.message + padded(u.labels, u.message), totals)
    table, rows, columns, lanes = span(p.tables, edge.table, p.lanes), v.labels, u.labels, len(p.lanes)
    a, c, for_u, for_v = u.belief, v.belief, scratch_span(scratch, 0, table), scratch_span(scratch, 1, table)
    take_message_out(u)
    take_message_out(v)
    for handing_back in range(2):
        y = for_v if handing_back else c
        send_to_u(p, edge.form, table, rows, columns, y, for_u, table + greater(1024, rows * columns), 4, scratch)
        if edge.form == TABLE:
            _soften_columns(table, rows, columns, y, for_u, temperature)
        if handing_back:
            break
        for j in range(0, columns, lanes):
            for_u[j] = where_finite(a[j], 0.5 * (a[j] - for_u[j]), inf)
        send_to_v(p, edge.form, table, rows, columns, for_u, for_v, table, 0, scratch)
        if edge.form == TABLE:
            _soften_rows(table, rows, columns, for_u, for_v, scratch_span(scratch, 2, table), temperature)
        for j in range(0, rows, lanes):
            rest, message = c[j], for_v[j]
            receive(v, j, rest, message, p.slack)
            for_v[j] = where_finite(rest, -message, inf)
    for j in range(0, columns, lanes):
        receive(u, j, a[j], for_u[j], p.slack + roundoff(table))


@inline
def _soften_columns(table: Span, rows: int, columns: int, y: Span, minima: Span, temperature: float) -> None:
    stride, coldness, j = row_stride(columns, table), splat(table, 1.0 / temperature), 0
    while j < columns:
        least, weights, t = minima[j], splat(table, 0.0), 0
        while t < rows:
            weights, t = weights + halved_by((table[t * stride + j] + get(y, t) - least) * coldness), t + 1
        minima[j], j = least - temperature * log2(weights), j + width(table)


@inline
def _soften_rows(table: Span, rows: int, columns: int, x: Span, minima: Span, sums: Span, temperature: float) -> None:
    stride, coldness = row_stride(columns, table), splat(table, 1.0 / temperature)
    for t in range(rows):
        weights, j = splat(table, 0.0), 0
        while j < columns:
            weights = weights + halved_by((table[t * stride + j] + x[j] - get(minima, t)) * coldness)
            j += width(table)
        put(sums, t, total_of(weights))
    for j in range(0, rows, width(table)):
        minima[j] = minima[j] - temperature * log2(sums[j])
