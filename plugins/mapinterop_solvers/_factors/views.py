"""Any factor as an update rule sees it: a sequence of ends, and a way to send a message to each.

There is a view for a table that fits the registers, one for any other edge, and one for cliques. Each carries its own
functions, so a rule is written once and compiled for all three:

    factor.order                                  how many ends it has
    factor.end(factor, k)                         the k-th
    factor.for_ends(factor, first, step, formula) calls `step(factor, k, formula)` for each k from `first` on
    factor.send(factor, k, from_offers)           puts the min-marginal of table + the other ends' `incoming` or `offer`
                                                  into the k-th end's `offer`
    factor.relay(factor)                          either does nothing and returns False; or sends from the offers to
                                                  each end in turn, as if those before had taken all that they were sent
"""

from __future__ import annotations

from typing import Any, NamedTuple

from _mapinterop_runtime.kernels import inline
from mapinterop.plugin import Array
from mapinterop_solvers._factors.clique import clique_minima, soften_clique_minima
from mapinterop_solvers._factors.edge import send_to_u, send_to_v
from mapinterop_solvers._factors.potts_clique import forget_sums
from mapinterop_solvers._factors.soft_minima import soften_columns, soften_rows
from mapinterop_solvers._factors.table import Prefetch, to_rows_and_back
from mapinterop_solvers._models.packed import (
    INPUTS,
    OUTPUTS,
    TABLE,
    Edge,
    Packed,
    Workspace,
    buffer_of,
    slot_buffer,
    spend,
)
from mapinterop_solvers._runtime.tiles import (
    Tile,
    added,
    column_minima,
    prefetch_third,
    row_minima,
    rows_2,
    rows_4,
    rows_7,
    rows_10,
    rows_13,
    rows_16,
)
from mapinterop_solvers._runtime.vectors import Span, Vector, alias_of, register_lanes, span, vector_span, width

_LARGE_TABLE = 2**13  # entries; a smaller one stays in the nearest cache from one pass to the next


class End(NamedTuple):
    """One node of a factor."""

    belief: Span
    message: Span
    total: Span  # in float64: the unary plus this iteration's messages, less their rounding errors
    incoming: Span  # the variable-to-factor message: the belief without this factor's message
    offer: Span  # what the factor sees of the node once it has a message: minus that
    labels: int


class EdgeView(NamedTuple):
    """An edge as a rule sees it. v is end 0, and u is end 1."""

    order: int
    end: Any
    for_ends: Any
    send: Any
    relay: Any
    slack: float
    edge: Edge
    ahead: Span  # a table that is soon to come
    v: End
    u: End
    temperature: float
    workspace: Workspace


class CliqueView(NamedTuple):
    """A clique as a rule sees it. Its ends are its slots."""

    order: int
    end: Any
    for_ends: Any
    send: Any
    relay: Any
    slack: float
    p: Packed
    clique: int
    totals: Array
    temperature: float
    workspace: Workspace


@inline
def edge_view(
    edge: Edge, ahead: Span, v: End, u: End, slack: float, temperature: float, workspace: Workspace
) -> EdgeView:
    """View an edge of any size and form."""
    return EdgeView(
        2,
        _edge_end,
        _for_both_ends,
        _send_through_edge,
        _relay_through_edge,
        slack,
        edge,
        ahead,
        v,
        u,
        temperature,
        workspace,
    )


@inline
def tile_view(edge: Edge, ahead: Span, v: End, u: End, slack: float, workspace: Workspace) -> EdgeView:
    """View a table of at most a vector each way. `edge.rows` is rounded up to a tile's height, and is a constant."""
    return EdgeView(
        2, _edge_end, _for_both_ends, _send_through_tile, _no_relay, slack, edge, ahead, v, u, 0.0, workspace
    )


@inline
def clique_view(packed: Packed, index: int, totals: Array, temperature: float, workspace: Workspace) -> CliqueView:
    order = int(packed.cliques[index].order)
    return CliqueView(
        order,
        _clique_end,
        _for_slots,
        _send_through_clique,
        _no_relay,
        packed.slack,
        packed,
        index,
        totals,
        temperature,
        workspace,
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
    """Send to the k-th end. The first two passes of an update each prefetch half a table.

    Those are the halves of the next one. But two large tables would not fit the cache, so then the first half that is
    fetched is this table's second.
    """
    edge = factor.edge
    ahead = factor.ahead
    u = factor.u
    v = factor.v
    workspace = factor.workspace
    half = edge.rows * edge.stride >> 1
    is_soft = factor.temperature > 0 and edge.form == TABLE
    first, second = (edge.table + (half + (half >> 5)), ahead) if _is_large(edge) else (ahead, ahead + half)
    if k:
        y = v.offer if from_offers else v.incoming
        send_to_u(edge, y, u.offer, Prefetch(first, 0 if from_offers else 2), workspace)
        if is_soft:
            soften_columns(edge, y, u.offer, factor.temperature)
    else:
        x = u.offer if from_offers else u.incoming
        send_to_v(edge, x, v.offer, Prefetch(second, 2), workspace)
        if is_soft:
            soften_rows(edge, x, v.offer, buffer_of(workspace, 2, x), factor.temperature)


@inline
def _is_large(edge: Edge) -> bool:
    return edge.rows * edge.columns >= _LARGE_TABLE


@inline
def _no_relay(factor: Any) -> bool:
    return False


@inline
def _relay_through_edge(factor: EdgeView) -> bool:
    """Send both ways in one pass over a large table, and tell whether that was possible."""
    edge = factor.edge
    u = factor.u
    v = factor.v
    if edge.form != TABLE or factor.temperature > 0 or not _is_large(edge):
        return False
    x = buffer_of(factor.workspace, 2, edge.table)
    j = 0
    while j < edge.columns:
        x[j] = u.offer[j]
        j += width(x)
    to_rows_and_back(edge, x, v.incoming, v.offer, u.offer, factor.ahead)
    spend(factor.workspace, edge.rows * edge.columns >> 1)
    return True


@inline
def _send_through_tile(factor: EdgeView, k: int, from_offers: bool) -> None:
    """Send to the k-th end. All passes name the same loads, so a tile that fits stays in registers."""
    sender = factor.v if k else factor.u
    (_, _, table, rows, columns, _) = factor.edge
    given = (sender.offer if from_offers else sender.incoming)[0]
    spare = buffer_of(factor.workspace, 0, table)
    third = 2 * from_offers if k else 1
    if third and register_lanes(table) < width(table):
        table = alias_of(table) if third == 1 else alias_of(alias_of(table))  # the cache is faster than spilling
    # A tile's worth of prefetches goes in three bursts: a longer one would fill the queue and stall the arithmetic.
    prefetch_third(factor.ahead, rows, width(table), third)
    if not (k or from_offers):
        prefetch_third(factor.ahead, rows, width(table), 2)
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
    """Compute a message through a tile, to its rows if `to_v`, and else to its columns."""
    if to_v:
        return row_minima(added(tile, given))
    spare[0] = given
    # A load can broadcast a number for free, where a shuffle competes with the arithmetic.
    return column_minima(tile, spare if width(spare) == 4 else alias_of(spare))


@inline
def _clique_end(factor: CliqueView, k: int) -> End:
    packed = factor.p
    clique = factor.p.cliques[factor.clique]
    slot = clique.slots + k
    node = packed.nodes[packed.slots[slot].node]
    return End(
        span(packed.beliefs, node.at, packed.lanes),
        vector_span(packed.messages, packed.slots[slot].message, packed.lanes),
        span(factor.totals, node.at, packed.lanes),
        slot_buffer(packed, clique, slot, INPUTS, factor.workspace),
        slot_buffer(packed, clique, slot, OUTPUTS, factor.workspace),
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
