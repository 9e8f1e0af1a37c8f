"""All that is wanted of a table's entries before it is packed, from one pass over them."""

from __future__ import annotations

from math import inf
from typing import Annotated, Any, TypeAlias

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Width
from mapinterop_solvers._runtime.vectors import (
    Span,
    get,
    hash_of,
    hash_step,
    lowest,
    prefetch,
    splat,
    where_finite,
    width,
)

LANES = (True,) * 8
SummaryLanes: TypeAlias = Annotated[tuple[bool, ...], Width(len(LANES))]
FORBIDS = 1  # the bit of a fingerprint that says that some entry is +inf
_ENTRIES_AHEAD = 512


@inline
def finite_size(cost: Any) -> float:
    """Give a cost's magnitude, or 0 if it is infinite."""
    return 1.0 * abs(cost) if cost < inf else 0.0


@inline
def summary_of(table: Span, size: int) -> tuple[float, float, int]:
    """Find a table's least entry, the largest magnitude of a finite one, and a fingerprint of its entries."""
    state = splat(table, 0.0)
    cell = 0
    if size < width(table):
        least = inf
        magnitude = 0.0
        forbids = False
        while cell < size:
            cost = get(table, cell)
            cell += 1
            least = minimum(least, cost)
            magnitude = maximum(magnitude, finite_size(cost))
            state = hash_step(state, splat(table, cost))
            forbids |= cost == inf
        return least, magnitude, 2 * hash_of(state) + forbids
    lows = splat(table, inf)
    negated_highs = state
    negated_sizes = state
    while cell < size:
        prefetch(table, cell + _ENTRIES_AHEAD)
        costs = table[minimum(cell, size - width(table))]
        cell += width(table)
        lows = minimum(lows, costs)
        negated_highs = minimum(negated_highs, -costs)
        state = hash_step(state, costs)
        negated_sizes = minimum(negated_sizes, where_finite(costs, -costs, 0.0))
    least = 1.0 * lowest(lows)
    return (
        least,
        maximum(-least, -1.0 * lowest(negated_sizes)),
        2 * hash_of(state) + (lowest(negated_highs) == -inf),
    )
