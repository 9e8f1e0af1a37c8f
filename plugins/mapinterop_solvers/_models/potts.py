"""Recognising Potts functions, as formulas or as tables."""

from __future__ import annotations

import math

import numpy as np

from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, FactorArrays, Kind, windows


def potts_costs_of(arrays: FactorArrays, factors: Array) -> tuple[Array, Array]:
    """Find each factor's cost if its labels differ, and if they agree. Both are NaN if it has other costs.

    A table counts if it is on two variables, or is constant.
    """
    apart, together = np.full((2, len(arrays.kinds)), np.nan)
    formulas = factors[arrays.kinds[factors] == Kind.POTTS]
    apart[formulas], together[formulas] = (arrays.values[arrays.function_at[formulas] + k] for k in (0, 1))
    for batch in arrays.batches(factors[arrays.kinds[factors] <= Kind.TABLE32]):
        checkpoint()
        distinct, which = np.unique(arrays.function_at[batch.factors], return_inverse=True)
        tables = windows(arrays.pool(batch.kind), math.prod(batch.shape))[distinct]
        is_diagonal = np.eye(*batch.shape, dtype=bool).ravel() if len(batch.shape) == 2 else True
        if_equal = tables[:, :1]
        if_unequal = tables[:, 1:2] if tables.shape[1] > 1 else tables
        is_potts = (tables == np.where(is_diagonal, if_equal, if_unequal)).all(axis=1)[which]
        apart[batch.factors[is_potts]] = if_unequal[which[is_potts], 0]
        together[batch.factors[is_potts]] = if_equal[which[is_potts], 0]
    return apart[factors], together[factors]
