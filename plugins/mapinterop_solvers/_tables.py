"""Messages through a table. Rows are not padded: what a vector reads past a row's end meets +inf in x or y."""

from __future__ import annotations

from mapinterop.plugin import inline
from mapinterop_solvers._tiles import added, column_minima, least_rows, row_minima, rows_4
from mapinterop_solvers._vectors import Span, minimum, prefetch, width

LINE = 16  # entries between prefetches: a cache line of float32


@inline
def to_columns(table: Span, rows: int, columns: int, y: Span, out: Span, ahead: Span) -> Span:
    """out[s] = min over t of table[t, s] + y[t]. Prefetches from `ahead` as it goes, and returns how far it got."""
    t = 0
    while t < rows:
        strip, j = table + t * columns, 0
        while j < columns:
            least = column_minima(rows_4(strip + j, columns), y + t)
            out[j] = minimum(out[j], least) if t else least
            prefetch(ahead, 0)
            ahead, j = ahead + LINE, j + width(table)
        t += 4
    return ahead


@inline
def to_rows(table: Span, rows: int, columns: int, x: Span, out: Span, ahead: Span) -> Span:
    """out[t] = min over s of table[t, s] + x[s]. Writes up to a vector past the rows."""
    t = 0
    while t < rows:
        strip, j = table + t * columns, width(table)
        least = added(rows_4(strip, columns), x[0])
        while j < columns:
            least = least_rows(least, added(rows_4(strip + j, columns), x[j]))
            prefetch(ahead, 0)
            prefetch(ahead, LINE)
            ahead, j = ahead + 2 * LINE, j + width(table)
        out[t] = row_minima(least)
        prefetch(ahead, 0)
        prefetch(ahead, LINE)
        ahead, t = ahead + 2 * LINE, t + 4
    return ahead
