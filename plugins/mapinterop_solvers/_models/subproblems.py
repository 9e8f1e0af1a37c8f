"""Cutting a part out of a model, as a model of their own."""

from __future__ import annotations

import dataclasses

import numpy as np

from _mapinterop_runtime.arrays import sizes_of
from _mapinterop_runtime.indices import first_of_equals, ragged_range
from mapinterop.plugin import Array, FactorArrays, Kind, offsets_of


def subproblem(arrays: FactorArrays, variables: Array, factors: Array, own_values: bool = False) -> FactorArrays:
    """Make the model of these ascending variables and factors. The factors must have no other variables.

    With `own_values` it gets a copy of just the numbers that it uses. Otherwise it shares all of the model's.
    """
    if len(variables) == len(arrays.label_counts) and len(factors) == len(arrays.kinds):
        return arrays
    orders = arrays.scope_at[factors + 1] - arrays.scope_at[factors]
    new_numbers = np.empty(len(arrays.label_counts), np.int32)
    new_numbers[variables] = np.arange(len(variables))
    part = dataclasses.replace(
        arrays,
        label_counts=arrays.label_counts[variables],
        scope_at=offsets_of(orders),
        variables=new_numbers[arrays.variables[ragged_range(arrays.scope_at[factors], orders)]],
        kinds=arrays.kinds[factors],
        function_at=arrays.function_at[factors],
    )
    return _with_used_values_only(part) if own_values else part


def _with_used_values_only(arrays: FactorArrays) -> FactorArrays:
    """Copy the numbers of each function in use. Factors that share a function go on sharing it."""
    is_table = arrays.kinds <= Kind.TABLE32
    sizes = np.where(is_table, sizes_of(arrays.label_counts, arrays.scope_at, arrays.variables), 2).astype(np.int64)
    is_float32 = arrays.kinds == Kind.TABLE32
    function_at = arrays.function_at.copy()
    pools = []
    for pool, uses_pool in (
        (arrays.values, ~is_float32 & (arrays.kinds != Kind.CUSTOM)),
        (arrays.values32, is_float32),
    ):
        users = np.flatnonzero(uses_pool)
        first_users, which = np.unique(first_of_equals(function_at[users], sizes[users]), return_inverse=True)
        kept = users[first_users]
        pools.append(pool[ragged_range(function_at[kept], sizes[kept])])
        function_at[users] = offsets_of(sizes[kept])[which]
    return dataclasses.replace(arrays, function_at=function_at, values=pools[0], values32=pools[1])
