"""The flat arrays behind a FactorGraph, and vectorised ways to walk them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.arrays import Array as Array
from _mapinterop_runtime.arrays import offsets_of as offsets_of
from mapinterop._functions import (
    Function,
    Potts,
    TruncatedLinear,
    TruncatedQuadratic,
    checked_costs,
    distance_costs,
    potts_costs,
)

_FACTORS_AT_ONCE = 2**18
_ENTRIES_AT_ONCE = 2**21


class Kind(IntEnum):
    """What a factor's `function_at` points to."""

    TABLE = 0  # a C-order table in `values`
    TABLE32 = 1  # the same in `values32`
    POTTS = 2  # weight, equal in `values`
    LINEAR = 3  # weight, cap in `values`
    QUADRATIC = 4  # weight, cap in `values`
    CUSTOM = 5  # an entry of `custom`


class Batch(NamedTuple):
    """Factors of one kind and one shape."""

    factors: Array
    scopes: Array
    kind: Kind
    shape: tuple[int, ...]


def windows(values: Array, size: int) -> Array:
    """View contiguous `values` so that row i is `values[i : i + size]`, to gather or scatter pieces by offset.

    >>> windows(np.arange(5), 2)[[3, 0]].tolist()
    [[3, 4], [0, 1]]
    """
    return np.ndarray((len(values) - size + 1, size), values.dtype, values, strides=2 * (values.itemsize,))


def group_rows(rows: Array) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield each distinct row of an integer matrix, with the ascending positions where it stands.

    >>> [(row, where.tolist()) for row, where in group_rows(np.array([[2, 3], [1, 1], [2, 3]]))]
    [((1, 1), [1]), ((2, 3), [0, 2])]
    """
    if len(rows) == 0:
        return
    if (rows == rows[0]).all():
        yield tuple(rows[0].tolist()), np.arange(len(rows))
        return
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    for positions in np.split(order, 1 + np.flatnonzero((ordered[1:] != ordered[:-1]).any(axis=1))):
        yield tuple(rows[positions[0]].tolist()), positions


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorArrays:
    """A whole model as flat arrays. Factor f has the scope `variables[scope_at[f] : scope_at[f + 1]]`.

    Factors share a function by having the same kind and `function_at`. A function takes its shape from the scope.

    Attributes:
        label_counts: By variable.
        scope_at: By factor, where its scope starts, and in the end where the last one ends.
        variables: All scopes, one after the other.
        kinds: By factor, its `Kind`.
        function_at: By factor, where its numbers start in `values` or `values32`, or its place in `custom`.
        values: Tables in float64, and the parameters of formulas.
        values32: Tables in float32.
        custom: Functions of the user's own.
    """

    label_counts: Array
    scope_at: Array
    variables: Array
    kinds: Array
    function_at: Array
    values: Array
    values32: Array = field(default_factory=lambda: np.empty(0, np.float32))
    custom: tuple[Function, ...] = ()

    def scopes(self, factors: Array, order: int) -> Array:
        """List the scopes of factors that all have this order, a row each."""
        return np.asarray(self.variables[self.scope_at[factors, None] + np.arange(order)])

    def pool(self, kind: int) -> Array:
        """Give the array that holds the numbers of functions of this kind."""
        return self.values32 if kind == Kind.TABLE32 else self.values

    def function(self, kind: int, at: int) -> Function:
        """Make the object for a function that is not a table."""
        if kind == Kind.CUSTOM:
            return self.custom[at]
        weight, other = self.values[at : at + 2].tolist()
        if kind == Kind.POTTS:
            return Potts(weight, equal=other)
        return TruncatedLinear(weight, other) if kind == Kind.LINEAR else TruncatedQuadratic(weight, other)

    def has_whole_costs(self) -> bool:
        """Tell whether every cost is known to be a whole number or +inf."""
        return not self.custom and all(np.array_equal(pool, np.floor(pool)) for pool in (self.values, self.values32))

    def by_order(self, factors: Array | None = None) -> Iterator[tuple[Kind, Array, Array]]:
        """Yield these factors, or all, in groups of one kind and order: the kind, the factors and their scopes."""
        count = len(self.kinds) if factors is None else len(factors)
        for first in range(0, count, _FACTORS_AT_ONCE):
            last = min(count, first + _FACTORS_AT_ONCE)
            some = np.arange(first, last) if factors is None else factors[first:last]
            keys = (self.scope_at[some + 1] - self.scope_at[some]) * len(Kind) + self.kinds[some]
            for key in np.flatnonzero(np.bincount(keys)).tolist():
                order, kind = divmod(key, len(Kind))
                members = some[keys == key]
                yield Kind(kind), members, self.scopes(members, order)

    def batches(self, factors: Array | None = None) -> Iterator[Batch]:
        """Yield these factors, or all, in batches of one kind and shape whose tables take little memory."""
        for kind, members, scopes in self.by_order(factors):
            for shape, positions in group_rows(self.label_counts[scopes]):
                step = max(1, _ENTRIES_AT_ONCE // math.prod(shape))
                for first in range(0, len(positions), step):
                    some = positions[first : first + step]
                    yield Batch(members[some], scopes[some], kind, shape)

    def tables(self, batch: Batch) -> Array:
        """Make a new array with the table of each factor of the batch along axis 0."""
        at = self.function_at[batch.factors]
        if batch.kind <= Kind.TABLE32:
            return np.asarray(windows(self.pool(batch.kind), math.prod(batch.shape))[at]).reshape(-1, *batch.shape)
        distinct, which = np.unique(at, return_inverse=True)
        if batch.kind == Kind.CUSTOM or len(distinct) == 1:
            tables = [self.function(batch.kind, start).table(batch.shape) for start in distinct.tolist()]
            return np.asarray(np.stack(tables)[which])
        weight, other = (self.values[at + k].reshape(-1, *[1] * len(batch.shape)) for k in (0, 1))
        if batch.kind == Kind.POTTS:
            return np.asarray(np.where(Potts().table(batch.shape), weight, other))
        plain = TruncatedLinear() if batch.kind == Kind.LINEAR else TruncatedQuadratic()
        return np.asarray(weight * np.minimum(plain.table(batch.shape), other))

    def costs(self, kind: Kind, factors: Array, scopes: Array, labels: Array) -> Array:
        """Compute the float64 costs of factors of one kind and order, each at its own row of valid `labels`."""
        at = self.function_at[factors]
        if kind <= Kind.TABLE32:
            cells = np.zeros(len(factors), np.int64)
            for axis in range(scopes.shape[1]):
                cells = cells * self.label_counts[scopes[:, axis]] + labels[:, axis]
            return np.asarray(self.pool(kind)[at + cells], np.float64)
        if kind == Kind.POTTS:
            return potts_costs(labels, self.values[at], self.values[at + 1])
        if kind != Kind.CUSTOM:
            return distance_costs(labels, 1 if kind == Kind.LINEAR else 2, self.values[at], self.values[at + 1])
        costs = np.empty(len(factors))
        for (index,), users in group_rows(at[:, None]):
            costs[users] = checked_costs(self.custom[index], labels[users])
        return costs
