"""An iteration of a rule that updates one factor at a time: each takes its nodes' beliefs and hands them back."""

from __future__ import annotations

from math import inf
from typing import Annotated, Any, NamedTuple

from _mapinterop_runtime.kernels import inline, only_with
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Bytes, Float64s, Int32s
from mapinterop.plugin import Array
from mapinterop_solvers._dual.updates import take_messages_out
from mapinterop_solvers._factors.edge import edge_of
from mapinterop_solvers._factors.views import End, clique_view, edge_view, tile_view
from mapinterop_solvers._models.packed import TABLE, Edge, Packed, Workspace, buffer_of, spend
from mapinterop_solvers._runtime.team import TaskQueue, begin, claim, complete
from mapinterop_solvers._runtime.vectors import (
    Span,
    convert,
    local_vector,
    lowest,
    padded,
    span,
    splat,
    vector_span,
    width,
)
from mapinterop_solvers._schedules.factors import TASK

_WORK_PER_FACTOR = 32
EDGES_AHEAD = 6  # far enough to hide memory's latency behind small tables
_ENTRIES_AHEAD = 1024
_SLOW_TABLE = 768  # entries; one such table hides it alone


class FactorWork(NamedTuple):
    """One thread's part in the iterations."""

    queue: TaskQueue
    leads: bool
    tasks: Annotated[Array, TASK]
    active_set: Int32s  # the edges that the tasks' ranges stand for, and EDGES_AHEAD more
    p: Packed
    is_active: Bytes  # by node: it has an active edge
    bases: Float64s  # the unaries, plus the messages of the edges that are left out
    totals: Float64s  # they start and end as the bases
    minima: Float64s  # gets each node's part of the bound
    temperature: Float64s  # one number, which may change between iterations
    workspace: Workspace


@inline
def update_factors(work: FactorWork, rule: Any, is_soft: bool) -> None:
    """Apply `rule(factor)` to each. With `is_soft`, minima through tables are soft at the work's temperature."""
    queue, leads, tasks, active_set, p, is_active, bases, totals, minima, _, workspace = work
    begin(queue, leads)
    while True:
        index = claim(queue, leads)
        if index < 0:
            return
        task = tasks[index]
        temperature = work.temperature[0] if is_soft else 0.0
        for place in range(task.edges, task.edges_end):
            _update_edge(p, active_set, place, rule, temperature, totals, workspace)
        for clique in range(task.cliques, task.cliques_end):
            _update_clique(p, clique, rule, temperature, totals, workspace)
        for node in range(task.nodes, task.nodes_end):
            if is_active[node]:
                minima[node] = _settle(p, p.nodes[node], bases, totals)
        complete(queue, index)
        spend(workspace, _WORK_PER_FACTOR * (task.edges_end - task.edges + task.cliques_end - task.cliques))


@inline
def _update_edge(
    packed: Packed, active_set: Array, place: int, rule: Any, temperature: float, totals: Array, workspace: Workspace
) -> None:
    """Apply the rule to the edge at this place of the active set, through the view that suits its table."""
    record = packed.edges[active_set[place]]
    edge = edge_of(packed, record)
    to_u = vector_span(packed.messages, record.message, packed.lanes)
    u_at = packed.nodes[record.u].at
    v_at = packed.nodes[record.v].at
    to_v = to_u + padded(edge.columns, to_u)
    table = edge.table
    u_belief = span(packed.beliefs, u_at, packed.lanes)
    u_total = span(totals, u_at, packed.lanes)
    v_belief = span(packed.beliefs, v_at, packed.lanes)
    v_total = span(totals, v_at, packed.lanes)
    if maximum(edge.rows, edge.columns) > width(table) or edge.form != TABLE or temperature > 0:
        u = End(u_belief, to_u, u_total, u_belief, buffer_of(workspace, 0, table), edge.columns)
        v = End(v_belief, to_v, v_total, v_belief, buffer_of(workspace, 1, table), edge.rows)
        lead = 1 if edge.rows * edge.columns >= _SLOW_TABLE else EDGES_AHEAD // 2
        ahead = span(packed.tables, packed.edges[active_set[place + lead]].table, packed.lanes)
        _update(edge_view(edge, ahead, v, u, packed.slack, temperature, workspace), rule)
        return
    if width(table) == 4:  # such small tables are always copies, which lie in the order of the visits
        ahead = table + _ENTRIES_AHEAD
    else:
        ahead = span(packed.tables, packed.edges[active_set[place + EDGES_AHEAD]].table, packed.lanes)
    u = End(u_belief, to_u, u_total, local_vector(table), local_vector(table), width(table))
    v = End(v_belief, to_v, v_total, local_vector(table), local_vector(table), width(table))
    if edge.rows <= 2:
        _update_tile(edge, ahead, 2, v, u, rule, packed.slack, workspace)
    elif edge.rows <= 4 or width(table) == 4:
        _update_tile(edge, ahead, 4, v, u, rule, packed.slack, workspace)
    elif edge.rows <= 7:
        _update_tile(edge, ahead, 7, v, u, rule, packed.slack, workspace)
    elif edge.rows <= 10:
        _update_tile(edge, ahead, 10, v, u, rule, packed.slack, workspace)
    elif edge.rows <= 13:
        _update_tile(edge, ahead, 13, v, u, rule, packed.slack, workspace)
    else:
        _update_tile(edge, ahead, 16, v, u, rule, packed.slack, workspace)


@inline
def _update_tile(
    edge: Edge, ahead: Span, height: int, v: End, u: End, rule: Any, slack: float, workspace: Workspace
) -> None:
    """Apply the rule to a table that fits a tile of this height, which is a constant."""
    tile = Edge(edge.has_distances, TABLE, edge.table, height, edge.columns, edge.columns)
    _update(tile_view(tile, ahead, v, u, slack, workspace), rule)


@only_with("cliques")
def _update_clique(
    packed: Packed, index: int, rule: Any, temperature: float, totals: Array, workspace: Workspace
) -> None:
    _update(clique_view(packed, index, totals, temperature, workspace), rule)


@inline
def _update(factor: Any, rule: Any) -> None:
    take_messages_out(factor)
    rule(factor)


@inline
def _settle(packed: Packed, node: Any, bases: Array, totals: Array) -> float:
    """Make the node's total its belief, and return its minimum, which is the node's part of the bound."""
    total = span(totals, node.at, packed.lanes)
    base = span(bases, node.at, packed.lanes)
    belief = span(packed.beliefs, node.at, packed.lanes)
    least = splat(total, inf)
    j = 0
    while j < node.labels:
        least = minimum(least, total[j])
        belief[j] = convert(total[j], belief)
        total[j] = base[j]
        j += width(total)
    return lowest(least)  # type: ignore[no-any-return]
