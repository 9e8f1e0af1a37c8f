"""The reaches of tables' rows and columns, by which `excerpt.py` tells the rows that cannot matter."""

from __future__ import annotations

from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Int64s, Width
from mapinterop.plugin import Array
from mapinterop_solvers._models.packed import Packed, Reals, row_stride
from mapinterop_solvers._runtime.vectors import Span, get, lowest, prefetch, put, roundoff, span, splat, width

LANES = 16
_ENTRIES_AHEAD = 768


class Tables(NamedTuple):
    """The places and the shapes of some packed tables."""

    at: Int64s
    rows: Int64s
    columns: Int64s

    def take(self, which: Array) -> Tables:
        return Tables(self.at[which], self.rows[which], self.columns[which])

    @property
    def room_for_reaches(self) -> Array:
        return np.asarray(self.rows + self.columns + LANES)


def find_reaches(packed: Packed, tables: Tables, places: Array, reaches: Array) -> None:
    """Write the reaches of each table's rows and then those of its columns, from its place on, rounded up."""
    quarter = int(tables.columns.max()) + LANES
    windows = np.zeros(4 * quarter, reaches.dtype)
    windows[quarter] = windows[3 * quarter :] = inf
    _find_reaches(packed.tables, packed.long_row, tables, places, windows, reaches, packed.lanes)


@stored_kernel
def _find_reaches(
    entries: Reals,
    long_row: int,
    tables: Tables,
    places: Int64s,
    windows: Reals,
    reaches: Reals,
    lanes: Annotated[tuple[bool, ...], Width(LANES)],
) -> None:
    """Find all reaches in one pass over each table.

    Adding a part of `windows` to a row hides its entry on the diagonal, or what lies beyond its end. Maxima are found
    as minima of negated entries.
    """
    work = 0
    quarter = len(windows) // 4
    for k in range(len(tables.at)):
        row = span(entries, tables.at[k], lanes)
        rows = tables.rows[k]
        columns = tables.columns[k]
        by_row = span(reaches, places[k], lanes)
        beyond = span(windows, 3 * quarter - columns, lanes)
        by_column = by_row + rows
        least = splat(row, inf)
        j = 0
        while j < columns:
            by_column[j] = least
            j += width(row)
        for t in range(rows):
            diagonal = span(windows, quarter - t if rows == columns else 0, lanes)
            negated = splat(row, inf)
            j = 0
            while j < columns:
                prefetch(row, j + _ENTRIES_AHEAD)
                least = minimum(row[j] + (beyond[j] + diagonal[j]), least)
                negated = minimum(beyond[j] - row[j], negated)
                by_column[j] = minimum(-row[j], by_column[j])
                j += width(row)
            put(by_row, t, lowest(negated))
            row += row_stride(columns, long_row, row)
        _subtract_least(by_row, rows + columns, lowest(least))
        work = paced(work + rows * columns)


@inline
def _subtract_least(negated: Span, count: int, least: float) -> None:
    """Turn negated maxima into reaches, in place."""
    for k in range(count):
        put(negated, k, (-1.0 * get(negated, k) - least) * (1 + 4 * roundoff(negated)) if least < inf else inf)
