"""What solvers may ask of an edge, whatever its function: a message either way, and its costs with one label fixed."""

from __future__ import annotations

from _mapinterop_runtime.kernels import inline
from mapinterop_solvers._dual.bands import band_costs, through_band
from mapinterop_solvers._dual.layout import TABLE, Packed, Scratch, row_stride, scratch_span
from mapinterop_solvers._dual.tables import to_columns, to_rows
from mapinterop_solvers._simd.vectors import Span, get, put


@inline
def send_to_u(
    p: Packed,
    form: int,
    table: Span,
    rows: int,
    columns: int,
    y: Span,
    out: Span,
    ahead: Span,
    lines: int,
    scratch: Scratch,
) -> Span:
    """out[s] = min over t of cost(s, t) + y[t]. For `ahead`, `lines` and the result, see `_tables`."""
    if form != TABLE:
        through_band(p, table, form, y, rows, out, columns, scratch_span(scratch, 4, y), scratch.reals)
        return ahead
    return to_columns(table, rows, columns, y, out, ahead, lines)


@inline
def send_to_v(
    p: Packed,
    form: int,
    table: Span,
    rows: int,
    columns: int,
    x: Span,
    out: Span,
    ahead: Span,
    lines: int,
    scratch: Scratch,
) -> Span:
    """out[t] = min over s of cost(s, t) + x[s]. `out` must have a vector to spare."""
    if form != TABLE:
        through_band(p, table, form, x, columns, out, rows, scratch_span(scratch, 4, x), scratch.reals)
        return ahead
    return to_rows(table, rows, columns, x, out, ahead, lines)


@inline
def costs_given(
    p: Packed, form: int, table: Span, rows: int, columns: int, for_v: int, label: int, spare: Span
) -> Span:
    """The costs of one end's labels, given the other end's. Lanes past those labels hold anything."""
    if form != TABLE:
        band_costs(p, table, label, spare, rows if for_v else columns)
    elif for_v:
        t = 0
        while t < rows:
            put(spare, t, get(table, t * row_stride(columns, table) + label))
            t += 1
    else:
        return table + label * row_stride(columns, table)
    return spare
