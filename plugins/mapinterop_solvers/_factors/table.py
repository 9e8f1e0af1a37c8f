"""Messages through a table. What a vector reads past the end of a row, or of the rows, meets +inf in x or y.

Each step over four vectors also prefetches `lines` cache lines from `ahead`. Spread out like this, loading the
next table costs no time of its own.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import minimum
from mapinterop_solvers._models.packed import Edge
from mapinterop_solvers._runtime.tiles import (
    added,
    column_minima,
    first_four,
    least_row,
    least_rows,
    put_four,
    row_minima,
    rows_2,
    rows_4,
    splats_4,
    sums,
)
from mapinterop_solvers._runtime.vectors import (
    Span,
    Vector,
    alias_of,
    doubled,
    halved,
    prefetch_lines,
    splat,
    where_finite,
    width,
)


class Prefetch(NamedTuple):
    """The memory to load while a message is sent."""

    start: Span
    lines: int  # for each step over four vectors


@inline
def _prefetch_lines(ahead: Span, lines: int) -> Span:
    prefetch_lines(ahead, lines)
    return ahead + lines * width(ahead)


@inline
def to_two_vectors(table: Span, rows: int, columns: int, y: Span, ahead: Span, lines: int) -> tuple[Vector, Vector]:
    """Compute `to_columns` in registers, for columns that fill two vectors, or one and a half."""
    lanes = width(table)
    if 2 * columns <= 3 * lanes:
        left, half = _two_minima(table, halved(table + lanes), rows, columns, y, ahead, lines)
        return left, doubled(half)
    return _two_minima(table, table + lanes, rows, columns, y, ahead, lines)


@inline
def _two_minima(
    first: Span, second: Span, rows: int, stride: int, y: Span, ahead: Span, lines: int
) -> tuple[Vector, Vector]:
    """Compute the column minima of two strips of a table side by side."""
    left = splat(first, inf)
    right = splat(second, inf)
    t = 0
    while t < rows:
        left = minimum(left, column_minima(rows_2(first + t * stride, stride), y + t))
        right = minimum(right, column_minima(rows_2(second + t * stride, stride), y + t))
        ahead = _prefetch_lines(ahead, lines)
        t += 2
    return left, right


@inline
def to_columns(edge: Edge, y: Span, out: Span, ahead: Span, lines: int) -> None:
    """Compute the message `out[s] = min over t of table[t, s] + y[t]`."""
    (_, _, table, rows, columns, stride) = edge
    lanes = width(y)
    t = 0
    if columns <= lanes:
        least = splat(table, inf)
        while t < rows:
            least = minimum(least, column_minima(rows_4(table + t * stride, stride), y + t))
            ahead = _prefetch_lines(ahead, lines)
            t += 4
        out[0] = least
        return
    if columns <= 2 * lanes:
        out[0], out[lanes] = to_two_vectors(table, rows, columns, y, ahead, lines)
        return
    so_far = alias_of(out)  # Otherwise the stores would become masked ones, which are slow on AMD's cores.
    j = 0
    while j < columns:
        out[j] = splat(table, inf)
        j += lanes
    while t < rows:
        strip = table + t * stride
        terms = splats_4(y + t)
        j = 0
        while j < columns:
            out[j] = minimum(so_far[j], least_row(sums(rows_4(strip + j, stride), terms)))
            ahead = _prefetch_lines(ahead, lines)
            j += lanes
        t += 4


@inline
def to_rows(edge: Edge, x: Span, out: Span, ahead: Span, lines: int) -> None:
    """Compute the message `out[t] = min over s of table[t, s] + x[s]`."""
    (_, _, table, rows, columns, stride) = edge
    t = 0
    while t < rows:
        strip = table + t * stride
        j = width(table)
        least = added(rows_4(strip, stride), x[0])
        ahead = _prefetch_lines(ahead, lines)
        while j < columns:
            least = least_rows(least, added(rows_4(strip + j, stride), x[j]))
            ahead = _prefetch_lines(ahead, lines)
            j += width(table)
        put_four(out, t, row_minima(least))
        t += 4


@inline
def to_rows_and_back(edge: Edge, x: Span, alive: Span, by_row: Span, by_column: Span, ahead: Span) -> None:
    """Compute `to_rows` into `by_row`, and `to_columns` of minus that, without the rows that are +inf in `alive`.

    A row's minimum is all that the way back needs of it, so both take each strip while it is in the nearest cache.
    """
    (_, _, table, rows, columns, stride) = edge
    so_far = alias_of(by_column)
    t = 0
    j = 0
    while j < columns:
        by_column[j] = splat(table, inf)
        j += width(table)
    while t < rows:
        strip = table + t * stride
        j = width(table)
        least = added(rows_4(strip, stride), x[0])
        ahead = _prefetch_lines(ahead, 1)
        while j < columns:
            least = least_rows(least, added(rows_4(strip + j, stride), x[j]))
            ahead = _prefetch_lines(ahead, 1)
            j += width(table)
        minima = row_minima(least)
        put_four(by_row, t, minima)
        terms = first_four(where_finite(alive[t], -minima, inf))
        j = 0
        while j < columns:
            by_column[j] = minimum(so_far[j], least_row(sums(rows_4(strip + j, stride), terms)))
            ahead = _prefetch_lines(ahead, 1)
            j += width(table)
        t += 4
