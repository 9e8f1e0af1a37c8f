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
WIDE, SQUARE = (True,) * 16, (True,) * 4  # the lanes of a plain copy, and of a block that is transposed
_ENTRIES_AHEAD = 512


@inline
def _store_below(tables: Array, at: int, cost: float) -> None:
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
    """Each function goes to its `place`, and nothing is written outside that, so threads may share the members."""
    work = 0
    for k in range(len(members)):
        f, stride = functions[members[k]], strides[members[k]]
        rows, columns = int(f.rows), int(f.columns)
        for row in range(rows if f.form == TABLE and stride > columns else 0):
            for column in range(columns, stride):
                tables[f.place + row * stride + column] = 0
        if f.form != TABLE:
            _write_distances(pool, f, tables)
        elif is_parametric(f) or (minimum(rows, columns) < len(square) if f.transposed else rows * columns < len(wide)):
            for row in range(rows):
                for column in range(columns):
                    _store_below(tables, f.place + row * stride + column, entry_of(pool, f, row, column))
                work = paced(work + 2 * columns)
        elif f.transposed:
            work = _transpose(span(pool, f.at, square), span(tables, f.place, square), rows, columns, stride, work)
        else:
            runs, length = (1, rows * columns) if stride == columns else (rows, columns)
            for run in range(runs):
                source, target = span(pool, f.at + run * length, wide), span(tables, f.place + run * stride, wide)
                work = _copy(source, target, length, work)


@inline
def _write_distances(pool: Array, f: Any, tables: Array) -> None:
    tables[f.place] = f.radius
    for distance in range(f.radius + 1):
        cost = cost_at_distance(pool, f, minimum(distance, maximum(f.rows, f.columns) - 1))
        _store_below(tables, f.place + (HEAD + distance if distance < f.radius else 1), cost)


@inline
def _copy(source: Span, target: Span, count: int, work: int) -> int:
    """The last vector overlaps the one before it."""
    for first in range(0, count, width(source)):
        at = minimum(first, count - width(source))
        prefetch(source, at + _ENTRIES_AHEAD)
        prefetch(source, at + _ENTRIES_AHEAD + width(source) // 2)
        target[at] = convert_down(source[at], target)
    return paced(work + count)


@inline
def _transpose(source: Span, target: Span, rows: int, columns: int, stride: int, work: int) -> int:
    """The source has a row for each of the target's columns, and is read in its own order."""
    for first_column in range(0, columns, 4):
        column = minimum(first_column, columns - 4)
        for first_row in range(0, rows, 4):
            row = minimum(first_row, rows - 4)
            for half in range(2):
                prefetch(source, (column + 4) * rows + 4 * row + 8 * half + _ENTRIES_AHEAD)
            block, at = transposed(rows_4(source + (column * rows + row), rows)), row * stride + column
            target[at], target[at + stride] = convert_down(block[0], target), convert_down(block[1], target)
            at += 2 * stride
            target[at], target[at + stride] = convert_down(block[2], target), convert_down(block[3], target)
        work = paced(work + 8 * rows)
    return work
