"""Writing edge functions in the kernels' layout and precision, rounded down."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Int64s, Width
from mapinterop.plugin import Array
from mapinterop_solvers._models.packed import (
    HEAD,
    TABLE,
    Reals,
)
from mapinterop_solvers._models.table_survey import Functions, Pool, cost_at_distance, entry_of, is_parametric
from mapinterop_solvers._runtime.tiles import rows_4, transposed
from mapinterop_solvers._runtime.vectors import Span, convert_down, prefetch, span, width

_ROUNDING_STEP = 2.0**-149  # the least float32
_LARGEST_SINGLE = float(np.finfo(np.float32).max)
WIDE = (True,) * 16  # the lanes of a plain copy
SQUARE = (True,) * 4  # the lanes of a block that is transposed
_ENTRIES_AHEAD = 512


@inline
def _store_below(tables: Array, at: int, cost: float) -> None:
    """Store a cost in the precision of `tables`, rounded down."""
    tables[at] = cost
    # Nearly half of all costs round up, so this is a choice and not a branch. The cap keeps 0 * inf out of it.
    tables[at] = cost - (tables[at] > cost) * (minimum(abs(cost), _LARGEST_SINGLE) * 2.0**-24 + _ROUNDING_STEP)


@stored_kernel
def fill(
    pool: Pool,
    functions: Functions,
    members: Int64s,
    strides: Int64s,
    tables: Reals,
    wide: Annotated[tuple[bool, ...], Width(len(WIDE))],
    square: Annotated[tuple[bool, ...], Width(len(SQUARE))],
) -> None:
    """Copy each member's function to its `place`. Nothing is written outside that, so threads may split the members."""
    work = 0
    for k in range(len(members)):
        function = functions[members[k]]
        stride = strides[members[k]]
        rows = int(function.rows)
        columns = int(function.columns)
        if function.form == TABLE and stride > columns:
            for row in range(rows):
                for column in range(columns, stride):
                    tables[function.place + row * stride + column] = 0
        is_too_small = minimum(rows, columns) < len(square) if function.transposed else rows * columns < len(wide)
        if function.form != TABLE:
            _write_distances(pool, function, tables)
        elif is_parametric(function) or is_too_small:
            for row in range(rows):
                for column in range(columns):
                    _store_below(tables, function.place + row * stride + column, entry_of(pool, function, row, column))
                work = paced(work + 2 * columns)
        elif function.transposed:
            work = _transpose(
                span(pool, function.at, square), span(tables, function.place, square), rows, columns, stride, work
            )
        else:
            # A table without padding is copied in one run, and any other row by row.
            runs = 1 if stride == columns else rows
            length = rows * columns // runs
            for run in range(runs):
                source = span(pool, function.at + run * length, wide)
                target = span(tables, function.place + run * stride, wide)
                work = _copy(source, target, length, work)


@inline
def _write_distances(pool: Array, function: Any, tables: Array) -> None:
    """Store a distance function as its radius, its far cost, and its nearer costs."""
    tables[function.place] = function.radius
    for distance in range(function.radius + 1):
        cost = cost_at_distance(pool, function, minimum(distance, maximum(function.rows, function.columns) - 1))
        _store_below(tables, function.place + (HEAD + distance if distance < function.radius else 1), cost)


@inline
def _copy(source: Span, target: Span, count: int, work: int) -> int:
    """Copy at least a vector's worth of costs. The last vector overlaps the one before it."""
    for first in range(0, count, width(source)):
        at = minimum(first, count - width(source))
        prefetch(source, at + _ENTRIES_AHEAD)
        prefetch(source, at + _ENTRIES_AHEAD + width(source) // 2)
        target[at] = convert_down(source[at], target)
    return paced(work + count)


@inline
def _transpose(source: Span, target: Span, rows: int, columns: int, stride: int, work: int) -> int:
    """Copy a table transposed, in blocks of four by four. The source is read in its own order."""
    for first_column in range(0, columns, 4):
        column = minimum(first_column, columns - 4)
        for first_row in range(0, rows, 4):
            row = minimum(first_row, rows - 4)
            for half in range(2):
                prefetch(source, (column + 4) * rows + 4 * row + 8 * half + _ENTRIES_AHEAD)
            block = transposed(rows_4(source + (column * rows + row), rows))
            at = row * stride + column
            target[at] = convert_down(block[0], target)
            target[at + stride] = convert_down(block[1], target)
            target[at + 2 * stride] = convert_down(block[2], target)
            target[at + 3 * stride] = convert_down(block[3], target)
        work = paced(work + 8 * rows)
    return work
