"""Messages through a table. What a vector reads past the end of a row, or of the rows, meets +inf in x or y.

Each step over four vectors also prefetches `lines` cache lines from `ahead`. Spread out like this, loading the
next table costs no time of its own.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from _mapinterop_runtime.kernels import inline
from mapinterop_solvers._models.packed import row_stride
from mapinterop_solvers._runtime.tiles import (
    added,
    column_minima,
    least_row,
    least_rows,
    put_four,
    row_minima,
    rows_2,
    rows_4,
    rows_7,
    splats_4,
    sums,
)
from mapinterop_solvers._runtime.vectors import Span, minimum, prefetch_lines, splat, width


class Prefetch(NamedTuple):
    """The memory to load while a message is sent."""

    start: Span
    lines: int  # for each step over four vectors


@inline
def _prefetch_lines(ahead: Span, lines: int) -> Span:
    prefetch_lines(ahead, lines)
    return ahead + lines * width(ahead)


@inline
def to_columns(table: Span, rows: int, columns: int, y: Span, out: Span, ahead: Span, lines: int) -> None:
    """out[s] = min over t of table[t, s] + y[t]."""
    stride, lanes, t = row_stride(columns, table), width(table), 0
    if columns <= lanes:
        least = splat(table, inf)
        while t < rows:
            least = minimum(least, column_minima(rows_4(table + t * stride, stride), y + t))
            ahead, t = _prefetch_lines(ahead, lines), t + 4
        out[0] = least
        return
    if columns <= 2 * lanes:
        left = right = splat(table, inf)
        while lanes >= 7 and t + 7 <= rows:
            left = minimum(left, column_minima(rows_7(table + t * stride, stride), y + t))
            right = minimum(right, column_minima(rows_7(table + t * stride + lanes, stride), y + t))
            ahead, t = _prefetch_lines(ahead, 2 * lines), t + 7
        t -= t & (t < rows)  # an even start keeps the last pair within y's padding; a row twice does no harm
        while t < rows:
            left = minimum(left, column_minima(rows_2(table + t * stride, stride), y + t))
            right = minimum(right, column_minima(rows_2(table + t * stride + lanes, stride), y + t))
            ahead, t = _prefetch_lines(ahead, lines), t + 2
        out[0], out[lanes] = left, right
        return
    j = 0
    while j < columns:
        out[j], j = splat(table, inf), j + lanes
    while t < rows:
        strip, terms, j = table + t * stride, splats_4(y + t), 0
        while j < columns:
            out[j] = minimum(out[j], least_row(sums(rows_4(strip + j, stride), terms)))
            ahead, j = _prefetch_lines(ahead, lines), j + lanes
        t += 4


@inline
def to_rows(table: Span, rows: int, columns: int, x: Span, out: Span, ahead: Span, lines: int) -> None:
    """out[t] = min over s of table[t, s] + x[s]."""
    stride, t = row_stride(columns, table), 0
    while t < rows:
        strip, j = table + t * stride, width(table)
        least, ahead = added(rows_4(strip, stride), x[0]), _prefetch_lines(ahead, lines)
        while j < columns:
            least = least_rows(least, added(rows_4(strip + j, stride), x[j]))
            ahead, j = _prefetch_lines(ahead, lines), j + width(table)
        put_four(out, t, row_minima(least))
        t += 4
