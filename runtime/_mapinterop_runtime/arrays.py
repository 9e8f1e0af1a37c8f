"""The convention for ragged arrays: pieces lie one after the other, and `x_at[k]` says where piece k starts."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# The most variables of a table. NumPy arrays have at most 64 axes, and batches of tables need a few more than each has.
MAX_TABLE_ORDER = 60


def offsets_of(sizes: Array) -> Array:
    """Work out where each of consecutive pieces starts, and where the last one ends.

    >>> offsets_of(np.array([2, 0, 3])).tolist()
    [0, 2, 2, 5]
    """
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def sizes_of(labels: Array, scope_at: Array, variables: Array) -> Array:
    """Count each scope's joint labelings, in floating point, which cannot wrap around."""
    with np.errstate(over="ignore"):
        sizes = np.multiply.reduceat(np.append(labels[variables], 1.0), scope_at[:-1])
    return np.where(np.diff(scope_at) > 0, sizes, 1.0)


def fit_decimals(numbers: Array, digits: int) -> bool:
    """Tell whether rounding to so many decimals changes none of these numbers."""
    with np.errstate(over="ignore", invalid="ignore"):
        return bool((np.rint(numbers * 10.0**digits) / 10.0**digits == numbers).all())
