"""What solvers may ask of an edge, whatever its function: a message either way, and its costs with one label fixed."""

from __future__ import annotations

from typing import Any

from _mapinterop_runtime.kernels import inline
from mapinterop_solvers._factors.distance import distance_costs, through_distance
from mapinterop_solvers._factors.table import Prefetch, to_columns, to_rows
from mapinterop_solvers._models.packed import TABLE, Edge, Packed, Workspace, row_stride, spend
from mapinterop_solvers._runtime.vectors import Span, get, put, span


@inline
def edge_of(packed: Any, record: Any) -> Edge:
    """Describe an edge's function from its record. `packed` is a `Packed`, or has the fields of one that this reads."""
    return edge_at(
        packed, int(record.form), record.table, int(packed.nodes[record.v].labels), int(packed.nodes[record.u].labels)
    )


@inline
def edge_at(packed: Packed, form: int, at: int, rows: int, columns: int) -> Edge:
    table = span(packed.tables, at, packed.lanes)
    return Edge(packed.has_distances, form, table, rows, columns, row_stride(columns, packed.long_row, table))


@inline
def send_to_u(edge: Edge, y: Span, out: Span, prefetch: Prefetch, workspace: Workspace) -> None:
    """Compute the message `out[s] = min over t of cost(s, t) + y[t]`."""
    if edge.form == TABLE:
        to_columns(edge, y, out, prefetch.start, prefetch.lines)
        spend(workspace, edge.rows * edge.columns >> 2)
    else:
        through_distance(edge, y, edge.rows, out, edge.columns, workspace)


@inline
def send_to_v(edge: Edge, x: Span, out: Span, prefetch: Prefetch, workspace: Workspace) -> None:
    """Compute the message `out[t] = min over s of cost(s, t) + x[s]`."""
    if edge.form == TABLE:
        to_rows(edge, x, out, prefetch.start, prefetch.lines)
        spend(workspace, edge.rows * edge.columns >> 2)
    else:
        through_distance(edge, x, edge.columns, out, edge.rows, workspace)


@inline
def costs_given(edge: Edge, for_v: int, label: int, spare: Span) -> Span:
    """Give the costs of one end's labels, with the other end at this label. Lanes past those hold anything."""
    stride = edge.stride
    if edge.form != TABLE:
        distance_costs(edge, label, spare, edge.rows if for_v else edge.columns)
    elif for_v:
        t = 0
        while t < edge.rows:
            put(spare, t, get(edge.table, t * stride + label))
            t += 1
    else:
        return edge.table + label * stride
    return spare
