"""Messages through an excerpt of a table: a copy of the few rows that can matter. They equal the whole table's.

Here a table has a row for each of the sender's labels, and the message is the least `row[t] + x[t]`. A row's *reach* is
its greatest entry less the table's least. If `x[t]` is above `x[best] + reach[best]`, then row t is nowhere below the
best row, and changes no bit of the message. A square table's diagonal is often far below the rest. So it is copied
first, is always taken, and does not count for the least entry.

Each send checks that its excerpt has all rows up to that limit. This mostly holds, as messages change slowly; or else
the excerpt is made anew.
"""

from __future__ import annotations

from math import inf
from typing import Annotated, Any, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import OneOf
from mapinterop.plugin import Array
from mapinterop_solvers._factors.table import to_columns
from mapinterop_solvers._models.packed import TABLE, Edge
from mapinterop_solvers._runtime.masks import count_bits, lanes_up_to_zero, lowest_bit
from mapinterop_solvers._runtime.vectors import Span, Vector, get, lowest, put, span_like, splat, width

# The copy lies at `at` and now takes `size` entries; its masks start at `listed`. `reach` is the best row's.
EXCERPT = np.dtype([("reach", "f8"), ("at", "i4"), ("size", "i4"), ("listed", "i4"), ("best", "i4")])
# What it is made from. The entry for the sender's label t and the receiver's s is at `table + t * down + s * across`.
SOURCE = np.dtype(
    [("table", "i8"), ("down", "i4"), ("across", "i4"), ("reaches", "i4"), ("most_rows", "u2"), ("form", "u1")],
    align=True,
)
ROWS_PER_MASK = 64
MARGIN = 0.5  # of the best row's reach; rows that are this near to mattering are copied too, if there is room


def _if_wide_tables(kind: Any) -> OneOf:
    return OneOf("lanes", None, OneOf("factors", kind, None))


class Excerpts(NamedTuple):
    """The excerpts of a whole model. They are None unless it has pairwise tables alone, and wide vectors."""

    records: Annotated[Any, _if_wide_tables(EXCERPT)]
    sources: Annotated[Any, _if_wide_tables(SOURCE)]
    listed: Annotated[Any, _if_wide_tables(np.int64)]  # masks of the rows that are copied
    entries: Annotated[Any, _if_wide_tables(OneOf("precision", np.float32, np.float64))]  # reaches, and then copies


@inline
def _rows_up_to(x: Span, first: int, rows: int, limit: Vector) -> int:
    """Make a mask of the rows from `first` on whose x is at most the limit. One whose x is +inf is never in it."""
    mask = 0
    j = 0
    while j < minimum(rows - first, ROWS_PER_MASK):
        mask |= lanes_up_to_zero(x[first + j] - limit) << j
        j += width(x)
    return mask


@inline
def has_all_rows(excerpts: Excerpts, record: Any, rows: int, x: Span) -> bool:
    """Tell whether the excerpt holds every row that can matter for this x."""
    limit = splat(x, get(x, record.best)) + record.reach
    missing = 0
    first = 0
    word = record.listed
    while first < rows:
        missing |= _rows_up_to(x, first, rows, limit) & ~excerpts.listed[word]
        first += ROWS_PER_MASK
        word += 1
    return missing == 0


@inline
def through_excerpt(excerpts: Excerpts, record: Any, rows: int, columns: int, x: Span, spare: Span, out: Span) -> None:
    """Compute the message from the copied rows and the diagonal."""
    copy = span_like(excerpts.entries, x) + record.at
    count = 0
    first = 0
    word = record.listed
    while first < rows:
        mask = excerpts.listed[word]
        while mask:
            put(spare, count, get(x, first + lowest_bit(mask)))
            count += 1
            mask &= mask - 1
        first += ROWS_PER_MASK
        word += 1
    spare[count] = splat(x, inf)
    diagonal = columns if rows == columns else 0
    j = 0
    to_columns(Edge(None, TABLE, copy + diagonal, count, columns, columns), spare, out, copy, 0)
    while j < diagonal:
        out[j] = minimum(out[j], x[j] + copy[j])
        j += width(x)


@inline
def through_small_square(
    excerpts: Excerpts, record: Any, labels: int, share: Span, back: Span, x: Span
) -> tuple[bool, Vector, Vector]:
    """Do all of a send for a square table of two vectors each way, with everything in registers.

    It sets x to `share - back`, and returns `has_all_rows` and the two vectors of the message.
    """
    copy = span_like(excerpts.entries, x) + record.at
    mask = excerpts.listed[record.listed]
    second = width(x)
    left = share[0] - back[0]
    right = share[second] - back[second]
    x[0] = left
    x[second] = right
    limit = splat(x, get(share, record.best) - get(back, record.best)) + record.reach
    missing = (lanes_up_to_zero(left - limit) | lanes_up_to_zero(right - limit) << second) & ~mask
    left += copy[0]
    right += copy[second]
    while mask:
        copy += labels
        given = get(x, lowest_bit(mask))
        mask &= mask - 1
        left = minimum(left, copy[0] + given)
        right = minimum(right, copy[second] + given)
    return missing == 0, left, right


@inline
def renew(excerpts: Excerpts, index: int, tables: Array, rows: int, columns: int, x: Span) -> bool:
    """Copy the rows that matter for this x, with a margin if that fits. Returns whether there is room for them."""
    record = excerpts.records[index]
    source = excerpts.sources[index]
    entries = span_like(excerpts.entries, x)
    best = _best_row(x, entries + source.reaches, rows)
    reach = get(entries, source.reaches + best)
    for margin in (MARGIN * reach, 0.0):
        limit = splat(x, get(x, best)) + reach + margin
        count = 0
        first = 0
        while first < rows:
            count += count_bits(_rows_up_to(x, first, rows, limit))
            first += ROWS_PER_MASK
        if count <= source.most_rows:
            record.best = best
            record.reach = reach
            _copy_rows(excerpts, index, span_like(tables, x) + source.table, rows, columns, x, limit)
            return True
    return False


@inline
def _best_row(x: Span, reaches: Span, rows: int) -> int:
    """Find the row with the least x plus reach, which rules out the most others."""
    least = splat(x, inf)
    j = 0
    while j < rows:
        least = minimum(x[j] + reaches[j], least)
        j += width(x)
    limit = lowest(least)
    j = 0
    while j < rows:
        mask = lanes_up_to_zero(x[j] + reaches[j] - limit)
        if mask:
            return j + lowest_bit(mask)  # type: ignore[no-any-return]
        j += width(x)
    return 0


@inline
def _copy_rows(excerpts: Excerpts, index: int, table: Span, rows: int, columns: int, x: Span, limit: Vector) -> None:
    """Copy the diagonal of a square table, and then the rows whose x is at most the limit."""
    record = excerpts.records[index]
    source = excerpts.sources[index]
    copy = span_like(excerpts.entries, table) + record.at
    size = 0
    first = 0
    word = record.listed
    if rows == columns:
        size += _gather(table, source.down + source.across, columns, copy)
    while first < rows:
        excerpts.listed[word] = mask = _rows_up_to(x, first, rows, limit)
        while mask:
            size += _gather(table + (first + lowest_bit(mask)) * source.down, source.across, columns, copy + size)
            mask &= mask - 1
        first += ROWS_PER_MASK
        word += 1
    record.size = size


@inline
def _gather(source: Span, step: int, count: int, target: Span) -> int:
    """Copy so many entries that lie `step` apart, and return their count."""
    s = 0
    while step == 1 and s + width(source) <= count:
        target[s] = source[s]
        s += width(source)
    while s < count:
        put(target, s, get(source, s * step))
        s += 1
    return count
