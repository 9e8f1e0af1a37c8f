"""Tables for readers and writers of files."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from _mapinterop_runtime.arrays import MAX_TABLE_ORDER
from mapinterop._arrays import Array, FactorArrays, Kind, offsets_of
from mapinterop._errors import FormatError, ModelError
from mapinterop._graph import FactorGraph
from mapinterop._limits import limits

WIDEST_COST = 708.0  # exp(-cost) is a normal float, with all its digits, for costs within this of 0


class TableBuilder:
    """Collects a model's tables for a reader. None is made until all are known to be within the limits."""

    def __init__(self, label_counts: Sequence[int]) -> None:
        self._counts = list(label_counts)
        self._spare = limits.get("entries")
        self._scopes: list[Sequence[int]] = []
        self._function_at: list[int] = []
        self._fills: list[tuple[int, list[int], Callable[[Array], object]]] = []
        self._size = 0

    def shape(self, scope: Sequence[int]) -> list[int]:
        """Return the shape of a table on these variables, or raise a `FormatError` if they are too many."""
        if len(scope) > MAX_TABLE_ORDER:
            raise FormatError(f"a table has at most {MAX_TABLE_ORDER} variables, not {len(scope)}; split it")
        return [self._counts[variable] for variable in scope]

    def add(self, scope: Sequence[int], fill: Callable[[Array], object], listed: int) -> int:
        """Add a factor with a table of its own, and return where that table will lie.

        Args:
            scope: The factor's variables.
            fill: It is called later with the table, and must set every cost.
            listed: How many numbers the file gives for it. Entries beyond those count against the limit.
        """
        shape = self.shape(scope)
        size = math.prod(shape)
        self._spare -= max(0, min(size, 2**1000) - listed)
        if self._spare < 0:
            raise FormatError(
                f"with this table of 10^{math.log10(size):.1f} entries, too many are not listed in the file; "
                f"if that is meant, {limits.mend('entries')}"
            )
        place = self._size
        self._fills.append((place, shape, fill))
        self.share(scope, place)
        self._size += size
        return place

    def share(self, scope: Sequence[int], place: int) -> None:
        """Add a factor that uses the table at this place, which must have its shape."""
        self._scopes.append(scope)
        self._function_at.append(place)

    def arrays(self) -> FactorArrays:
        """Allocate and fill the tables, and return the model's arrays."""
        values = np.empty(self._size)
        for at, shape, fill in self._fills:
            fill(values[at : at + math.prod(shape)].reshape(shape))
        return FactorArrays(
            label_counts=np.array(self._counts, np.int64),
            scope_at=offsets_of(np.array(list(map(len, self._scopes)), np.int64)),
            variables=np.array([variable for scope in self._scopes for variable in scope], np.int64),
            kinds=np.zeros(len(self._scopes), np.uint8),
            function_at=np.array(self._function_at, np.int64),
            values=values,
        )


def factor_tables(model: FactorGraph) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield each factor's scope and float64 table, for a format without formulas.

    Raises:
        FormatError: The tables would exceed `limits`. This is checked before the first is made.
    """
    arrays = model.arrays
    with np.errstate(over="ignore"):
        total = sum(arrays.label_counts[scopes].prod(axis=1, dtype=float).sum() for *_, scopes in arrays.by_order())
    if total > limits.get("entries") + len(arrays.values) + len(arrays.values32):
        raise FormatError(
            f"as tables, the factors would have {total:,.0f} entries; "
            f"keep the model in HDF5, or {limits.mend('entries')}"
        )
    return _tables_in_order(arrays)


def _tables_in_order(arrays: FactorArrays) -> Iterator[tuple[tuple[int, ...], Array]]:
    counts = arrays.label_counts.tolist()
    variables = arrays.variables.tolist()
    spans = itertools.pairwise(arrays.scope_at.tolist())
    for (first, end), kind, at in zip(spans, arrays.kinds.tolist(), arrays.function_at.tolist(), strict=True):
        scope = tuple(variables[first:end])
        shape = tuple(counts[variable] for variable in scope)
        if kind > Kind.TABLE32:
            yield scope, arrays.function(kind, at).table(shape)
        else:
            yield scope, arrays.pool(kind)[at : at + math.prod(shape)].reshape(shape).astype(np.float64, copy=False)


def as_weights(costs: Array) -> tuple[Array, float]:
    """Return `exp(shift - costs)` and the shift, which is 0 unless a finite cost would become 0 or infinity.

    Raises:
        ModelError: The costs lie too far apart for any shift.
    """
    finite = costs[costs < np.inf]
    shift = 0.0
    if np.abs(finite).max(initial=0) > WIDEST_COST:
        low = float(finite.min())
        high = float(finite.max())
        if high - low > 2 * WIDEST_COST:
            raise ModelError(f"its costs from {low:g} to {high:g} lie too far apart for weights; scale them down")
        shift = max(low, high - WIDEST_COST)
    return np.exp(shift - costs), shift


def weight_words(costs: Array) -> list[str]:
    """Spell the weights of these costs, with few digits where those give the same costs."""
    distinct, which = np.unique(costs, return_inverse=True)
    weights = np.exp(-distinct)
    short = np.array([f"{weight:.12g}" for weight in weights.tolist()], np.float64)
    with np.errstate(divide="ignore"):
        weights = np.where(-np.log(short) == distinct, short, weights)
    return list(np.array(list(map(repr, weights.tolist())), object)[which.ravel()])
