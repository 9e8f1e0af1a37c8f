"""All that is wanted of a table's entries before it is packed, from one pass over them."""

from __future__ import annotations

from math import inf
from typing import Annotated, Any, TypeAlias

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Width
from mapinterop_solvers._runtime.vectors import (
    Span,
    checksum_of,
    get,
    lowest,
    prefetch,
    splat,
    stirred,
    where_finite,
    width,
)

LANES = (True,) * 8
SummaryLanes: TypeAlias = Annotated[tuple[bool, ...], Width(len(LANES))]
FORBIDS = 1  # the bit of a fingerprint that says that some entry is +inf
_ENTRIES_AHEAD = 512


@inline
def finite_size(cost: Any) -> float:
    return 1.0 * abs(cost) if cost < inf else 0.0


@inline
def summary_of(table: Span, size: int) -> tuple[float, float, int]:
    """The least entry, the largest magnitude of a finite one, and a fingerprint that equal tables have in common."""
    state, cell = splat(table, 0.0), 0
    if size < width(table):
        least, magnitude, forbids = inf, 0.0, False
        while cell < size:
            cost, cell = get(table, cell), cell + 1
            least, magnitude = minimum(least, cost), maximum(magnitude, finite_size(cost))
            state, forbids = stirred(state, splat(table, cost)), forbids | (cost == inf)
        return least, magnitude, 2 * checksum_of(state) + forbids
    lows, negated_highs, negated_sizes = splat(table, inf), state, state
    while cell < size:
        prefetch(table, cell + _ENTRIES_AHEAD)
        costs, cell = table[minimum(cell, size - width(table))], cell + width(table)
        lows, negated_highs, state = minimum(lows, costs), minimum(negated_highs, -costs), stirred(state, costs)
        negated_sizes = minimum(negated_sizes, where_finite(costs, -costs, 0.0))
    least = 1.0 * lowest(lows)
    return (
        least,
        maximum(-least, -1.0 * lowest(negated_sizes)),
        2 * checksum_of(state) + (lowest(negated_highs) == -inf),
    )
