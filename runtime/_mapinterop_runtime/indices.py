"""Operations on arrays of indices, which are quicker than NumPy's or missing from it."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.arrays import Array, offsets_of
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Int32s, Int64s


def ragged_range(starts: Array, sizes: Array) -> Array:
    """Concatenate the ranges of these sizes from these starts."""
    offsets = offsets_of(sizes)
    return np.asarray(np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1]))


def inverse(permutation: Array) -> Array:
    """Find the place of each number in a permutation."""
    places = np.empty(len(permutation), np.int32)
    places[permutation] = np.arange(len(permutation))
    return places


def joined(records: list[Array]) -> Array:
    """Concatenate arrays of records as plain bytes, which is several times faster than NumPy's way, field by field."""
    return np.concatenate([some.view(np.uint8) for some in records]).view(records[0].dtype)


def distinct(values: Array) -> Array:
    """List the distinct values in ascending order. `np.unique` takes longer, and imports all of `numpy.ma`."""
    ordered = np.sort(values, axis=None)
    is_new = np.ones(len(ordered), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return np.asarray(ordered[is_new])


def median(values: Array) -> float:
    """Find the median without `np.median`, which imports `numpy.ma` too."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    return float(np.partition(values, middle)[middle].mean())


def cheapest_of_each(costs: Array, label_at: Array) -> Array:
    """Find each variable's first label of least cost."""
    is_least = costs == np.repeat(np.minimum.reduceat(costs, label_at[:-1]), np.diff(label_at))
    least = np.flatnonzero(is_least)
    return np.asarray(least[np.searchsorted(least, label_at[:-1])] - label_at[:-1])


def first_of_equals(*keys: Array) -> Array:
    """For each position, find the first position at which all keys are the same as there."""
    count = len(keys[0])
    if (keys[0][1:] > keys[0][:-1]).all():
        return np.arange(count)
    varying = [key for key in keys if (key != key[0]).any()]
    first = np.zeros(count, np.int64)
    if varying:
        _find_first_rows(np.stack(varying, axis=1, dtype=np.int64), np.zeros(2 << count.bit_length(), np.int32), first)
    return first


@stored_kernel
def _find_first_rows(rows: Int64s, seen: Int32s, first: Int64s) -> None:
    """Find each row's first equal one by open addressing. `seen` is the hash table, of row numbers plus 1."""
    width = len(rows) // len(first)
    work = 0
    for row in range(len(first)):
        place = 0
        is_equal = False
        work = paced(work + 32)
        for k in range(width):
            place = (place ^ place >> 29 ^ rows[row * width + k]) * 0x5851F42D4C957F2D
        place >>= 30
        while not is_equal:
            place = (place + 1) & (len(seen) - 1)
            if seen[place] == 0:
                seen[place] = row + 1
            first[row] = seen[place] - 1
            is_equal = True
            for k in range(width):
                is_equal &= rows[row * width + k] == rows[first[row] * width + k]


def order_by(keys: Array, count: int) -> Array:
    """Make a stable argsort of keys from 0 to below `count`, by counting sort."""
    keys = keys.astype(np.int64, copy=False)
    order = np.empty(len(keys), np.int64)
    _place_by_key(keys, offsets_of(np.bincount(keys, minlength=count)), order)
    return order


@stored_kernel
def _place_by_key(keys: Int64s, free: Int64s, order: Int64s) -> None:
    for index in range(len(keys)):
        order[free[keys[index]]] = index
        free[keys[index]] += 1
