"""What both formats share: tables from tuples, and the bound on the total cost."""

from __future__ import annotations

import math

import numpy as np

from mapinterop.plugin import Array, FactorArrays


def fill_from_tuples(default: float, tuples: Array, costs: Array, table: Array) -> None:
    """Of a repeated tuple, the last counts."""
    table[...] = default
    table.reshape(-1)[tuples @ (np.array(table.strides, np.int64) // table.itemsize)] = costs


def with_limit(arrays: FactorArrays, limit: float) -> float:
    """Forbid each entry that alone takes the total past the limit. Returns the limit, or inf if nothing reaches it."""
    starts, which = np.unique(arrays.function_at, return_inverse=True)
    if len(starts) == 0:
        return limit if limit <= 0 else math.inf
    values, least = arrays.values, np.minimum.reduceat(arrays.values, starts)
    if least.max() == np.inf:
        return math.inf
    highest, room = np.empty(len(starts)), limit - math.fsum(least[which].tolist())
    for number, (first, end) in enumerate(zip(starts.tolist(), [*starts[1:].tolist(), len(values)], strict=True)):
        table = values[first:end]
        if table.max() - least[number] > room > 0:
            table[table - least[number] > room] = np.inf
        highest[number] = table.max(initial=least[number], where=table < np.inf)
    return limit if math.fsum(highest[which].tolist()) >= limit else math.inf
