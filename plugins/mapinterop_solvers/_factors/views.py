"""Any factor as an update rule sees it: a sequence of ends, and a way to send a message to each.

There is a view for a table that fits the registers, one for any other edge, and one for cliques. Each carries its own
functions, so a rule is written once and compiled for all three:

    factor.order                                  how many ends it has
    factor.end(factor, k)                         the k-th
    factor.for_ends(factor, first, step, formula) calls `step(factor, k, formula)` for each k from `first` on
    factor.send(factor, k, from_offers)           puts the min-marginal of table + the other ends' `rest` or `offer`
                                                  into the k-th end's `offer`
"""

from __future__ import annotations

from typing import Any, NamedTuple

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import greater
from mapinterop.plugin import Array
from mapinterop_solvers._factors.clique import clique_minima, soften_clique_minima
from mapinterop_solvers._factors.edge import send_to_u, send_to_v
from mapinterop_solvers._factors.potts_clique import forget_sums
from mapinterop_solvers._factors.soft_minima import soften_columns, soften_rows
from mapinterop_solvers._factors.table import Prefetch
from mapinterop_solvers._models.packed import INPUTS, OUTPUTS, TABLE, Edge, Packed, Workspace, buffer_of, slot_buffer
from mapinterop_solvers._runtime.tiles import (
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
from mapinterop_solvers._runtime.vectors import Span, Vector, padded, prefetch_lines, span, vector_span, width

_TABLES_AHEAD = 1024  # entries; far enough to hide memory's latency


class End(NamedTuple):
    """One node of a factor."""

    belief: Span
    message: Span
    total: Span  # in float64: the unary plus this iteration's messages, less their rounding errors
    rest: Span  # the belief without the message
    offer: Span  # what the factor sees of the node once it has a message: minus that
    labels: int


class EdgeView(NamedTuple):
    """v is end 0 and u end 1."""

    order: int
    end: Any
    for_ends: Any
    send: Any
    slack: float
    edge: Edge
    v: End
    u: End
    temperature: float
    workspace: Workspace


class CliqueView(NamedTuple):
    order: int
    end: Any
    for_ends: Any
    send: Any
    slack: float
    p: Packed
    clique: int
    totals: Array
    temperature: float
    workspace: Workspace


@inline
def edge_view(edge: Edge, v: End, u: End, slack: float, temperature: float, workspace: Workspace) -> EdgeView:
    return EdgeView(2, _edge_end, _for_both_ends, _send_through_edge, slack, edge, v, u, temperature, workspace)


@inline
def tile_view(edge: Edge, v: End, u: End, slack: float, workspace: Workspace) -> EdgeView:
    """For a table of at most a vector each way. `edge.rows` is rounded up to a tile's height, and is a constant."""
    return EdgeView(2, _edge_end, _for_both_ends, _send_through_tile, slack, edge, v, u, 0.0, workspace)


@inline
def clique_view(p: Packed, index: int, totals: Array, temperature: float, workspace: Workspace) -> CliqueView:
    order = int(p.cliques[index].order)
    return CliqueView(
        order, _clique_end, _for_slots, _send_through_clique, p.slack, p, index, totals, temperature, workspace
    )


@inline
def _edge_end(factor: EdgeView, k: int) -> End:
    return factor.u if k else factor.v


@inline
def _for_both_ends(factor: EdgeView, first: int, step: Any, formula: Any) -> None:
    # With no loop, each step is compiled for its own end.
    if first == 0:
        step(factor, 0, formula)
    step(factor, 1, formula)


@inline
def _send_through_edge(factor: EdgeView, k: int, from_offers: bool) -> None:
    """The passes of one update prefetch the next table between them, by quarters."""
    edge, u, v, workspace = factor.edge, factor.u, factor.v, factor.workspace
    ahead = edge.table + greater(_TABLES_AHEAD, edge.rows * edge.columns)
    quarter, is_soft = (edge.rows + 3 >> 2) * padded(edge.columns, ahead), factor.temperature > 0 and edge.form == TABLE
    if k:
        y = v.offer if from_offers else v.rest
        send_to_u(edge, y, u.offer, Prefetch(ahead + 3 * quarter * from_offers, 1), workspace)
        if is_soft:
            soften_columns(edge, y, u.offer, factor.temperature)
    else:
        x = u.offer if from_offers else u.rest
        send_to_v(edge, x, v.offer, Prefetch(ahead + quarter, 3 - from_offers), workspace)
        if is_soft:
            soften_rows(edge, x, v.offer, buffer_of(workspace, 2, x), factor.temperature)


@inline
def _send_through_tile(factor: EdgeView, k: int, from_offers: bool) -> None:
    """Every pass names the same loads, so the compiler keeps the tile in registers if it has enough of them."""
    sender, (_, _, table, rows, columns) = factor.v if k else factor.u, factor.edge
    given, spare = (sender.offer if from_offers else sender.rest)[0], buffer_of(factor.workspace, 0, table)
    # A tile's worth of prefetches goes in three bursts: a longer one would fill the queue and stall the arithmetic.
    lines, third = (rows * width(table) + 47) // 48, 2 * from_offers if k else 1
    prefetch_lines(table + _TABLES_AHEAD + third * lines * width(table), lines)
    if not (k or from_offers):
        prefetch_lines(table + _TABLES_AHEAD + 2 * lines * width(table), lines)
    if rows == 2:
        minima = through_tile(rows_2(table, columns), k == 0, given, spare)
    elif rows == 4:
        minima = through_tile(rows_4(table, columns), k == 0, given, spare)
    elif rows == 7:
        minima = through_tile(rows_7(table, columns), k == 0, given, spare)
    elif rows == 10:
        minima = through_tile(rows_10(table, columns), k == 0, given, spare)
    elif rows == 13:
        minima = through_tile(rows_13(table, columns), k == 0, given, spare)
    else:
        minima = through_tile(rows_16(table, columns), k == 0, given, spare)
    (factor.u if k else factor.v).offer[0] = minima


@inline
def through_tile(tile: Tile, to_v: bool, given: Vector, spare: Span) -> Vector:
    if to_v:
        return row_minima(added(tile, given))
    spare[0] = given
    return column_minima(tile, spare)


@inline
def _clique_end(factor: CliqueView, k: int) -> End:
    p, clique = factor.p, factor.p.cliques[factor.clique]
    slot = clique.slots + k
    node = p.nodes[p.slots[slot].node]
    return End(
        span(p.beliefs, node.at, p.lanes),
        vector_span(p.messages, p.slots[slot].message, p.lanes),
        span(factor.totals, node.at, p.lanes),
        slot_buffer(p, clique, slot, INPUTS, factor.workspace),
        slot_buffer(p, clique, slot, OUTPUTS, factor.workspace),
        int(node.labels),
    )


@inline
def _for_slots(factor: CliqueView, first: int, step: Any, formula: Any) -> None:
    forget_sums(factor.p, factor.p.cliques[factor.clique])
    for k in range(first, factor.order):
        step(factor, k, formula)


@inline
def _send_through_clique(factor: CliqueView, k: int, from_offers: bool) -> None:
    clique = factor.p.cliques[factor.clique]
    slot = clique.slots + k
    clique_minima(factor.p, clique, slot, OUTPUTS if from_offers else INPUTS, factor.workspace)
    if factor.temperature > 0 and not clique.potts:
        soften_clique_minima(factor.p, clique, slot, factor.temperature, factor.workspace)
