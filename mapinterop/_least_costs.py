"""Each factor's least cost. Their sum is a bound that any solver can be measured from."""

from __future__ import annotations

import math

import numpy as np

from mapinterop._arrays import Array, FactorArrays, Kind, group_rows, windows
from mapinterop._functions import distance_costs

_ENTRIES_AT_ONCE = 2**21  # Tables may overlap, so a copy of all could be far larger than the model.


def least_costs(arrays: FactorArrays) -> Array:
    """Find each factor's least cost. For a custom function it is only a number that no cost is below."""
    least = np.empty(len(arrays.kinds))
    for kind, factors, scopes in arrays.by_order():
        for shape, rows in group_rows(arrays.label_counts[scopes]):
            distinct, which = np.unique(arrays.function_at[factors[rows]], return_inverse=True)
            if kind <= Kind.TABLE32:
                tables = windows(arrays.pool(kind), math.prod(shape))
                pieces = 1 + len(distinct) * tables.shape[1] // _ENTRIES_AT_ONCE
                found = np.concatenate([tables[some].min(axis=1) for some in np.array_split(distinct, pieces)])
            elif kind == Kind.POTTS:
                found = np.minimum(arrays.values[distinct], arrays.values[distinct + 1])
            elif kind != Kind.CUSTOM:
                # A distance function is 0 for equal labels and monotonic, so a negative one is least at the far end.
                ends = np.tile([0, max(shape) - 1], (len(distinct), 1))
                power = 1 if kind == Kind.LINEAR else 2
                found = np.minimum(
                    0.0, distance_costs(ends, power, arrays.values[distinct], arrays.values[distinct + 1])
                )
            else:
                found = np.array([arrays.function(kind, at).lower_bound(shape) for at in distinct.tolist()])
            least[factors[rows]] = found[which]
    return least
