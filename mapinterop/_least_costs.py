"""Each factor's least cost. Their sum is a bound that any solver can be measured from."""

from __future__ import annotations

import math

import numpy as np

from mapinterop._arrays import Array, FactorArrays, Kind, group_rows, windows


def least_costs(arrays: FactorArrays) -> Array:
    """Exact for tables; for a formula, a number that no cost is below."""
    least = np.empty(len(arrays.kinds))
    for kind, factors, scopes in arrays.by_order():
        for shape, rows in group_rows(arrays.label_counts[scopes]):
            distinct, which = np.unique(arrays.function_at[factors[rows]], return_inverse=True)
            if kind <= Kind.TABLE32:
                found = windows(arrays.pool(kind), math.prod(shape))[distinct].min(axis=1)
            else:
                found = np.array([arrays.function(kind, at).lower_bound(shape) for at in distinct.tolist()])
            least[factors[rows]] = found[which]
    return least
