"""Turning a table's minima into soft ones: -t * log2(sum of 2 ** (-x / t)), at temperature t. That is never more."""

from __future__ import annotations

from _mapinterop_runtime.kernels import inline
from mapinterop_solvers._models.packed import Edge
from mapinterop_solvers._runtime.transcendental import exp2_of_minus, log2
from mapinterop_solvers._runtime.vectors import Span, get, put, splat, total_of, width


@inline
def soften_columns(edge: Edge, y: Span, minima: Span, temperature: float) -> None:
    """Make soft minima of the results of `to_columns`, in place."""
    _, _, table, rows, columns, stride = edge
    coldness = splat(table, 1.0 / temperature)
    j = 0
    while j < columns:
        least = minima[j]
        weights = splat(table, 0.0)
        t = 0
        while t < rows:
            weights += exp2_of_minus((table[t * stride + j] + get(y, t) - least) * coldness)
            t += 1
        minima[j] = least - temperature * log2(weights)
        j += width(table)


@inline
def soften_rows(edge: Edge, x: Span, minima: Span, sums: Span, temperature: float) -> None:
    """Make soft minima of the results of `to_rows`, in place. `sums` is scratch memory."""
    _, _, table, rows, columns, stride = edge
    coldness = splat(table, 1.0 / temperature)
    for t in range(rows):
        weights = splat(table, 0.0)
        j = 0
        while j < columns:
            weights += exp2_of_minus((table[t * stride + j] + x[j] - get(minima, t)) * coldness)
            j += width(table)
        put(sums, t, total_of(weights))
    for j in range(0, rows, width(table)):
        minima[j] -= temperature * log2(sums[j])
