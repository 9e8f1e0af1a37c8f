"""Tables for readers and writers of files."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mapinterop._arrays import Array, FactorArrays, Kind, offsets_of
from mapinterop._errors import FormatError, ModelError
from mapinterop._graph import FactorGraph
from mapinterop._limits import MAX_TABLE_ORDER, limits

WIDEST_COST = 708.0  # exp(-cost) is a normal float, with all its digits, for costs within this of 0


class TableBuilder:
    """A model's tables, of which none is made until all are known to be within the limits."""

    def __init__(self, label_counts: Sequence[int]) -> None:
        self._counts, self._spare = list(label_counts), limits.get("entries")
        self._scopes: list[Sequence[int]] = []
        self._function_at: list[int] = []
        self._fills: list[tuple[int, list[int], Callable[[Array], object]]] = []
        self._size = 0

    def shape(self, scope: Sequence[int]) -> list[int]:
        if len(scope) > MAX_TABLE_ORDER:
            raise FormatError(f"a table has at most {MAX_TABLE_ORDER} variables, not {len(scope)}; split it")
        return [self._counts[variable] for variable in scope]

    def add(self, scope: Sequence[int], fill: Callable[[Array], object], listed: int) -> int:
        """`fill(table)` will set every cost, from `listed` numbers of the file. Returns the table's place."""
        size = math.prod(shape := self.shape(scope))
        self._spare -= max(0, min(size, 2**1000) - listed)
        if self._spare < 0:
            raise FormatError(
                f"with this table of 10^{math.log10(size):.1f} entries, too many are not listed in the file; "
                f"if that is meant, {limits.mend('entries')}"
            )
        self._fills.append((self._size, shape, fill))
        self.share(scope, self._size)
        self._size += size
        return self._size - size

    def share(self, scope: Sequence[int], place: int) -> None:
        """A further factor with the table at this place, which must have its shape."""
        self._scopes.append(scope)
        self._function_at.append(place)

    def arrays(self) -> FactorArrays:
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
    """Each factor's scope and float64 table, for a format without formulas. The limit is checked first."""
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
    counts, variables = arrays.label_counts.tolist(), arrays.variables.tolist()
    spans = itertools.pairwise(arrays.scope_at.tolist())
    for (first, end), kind, at in zip(spans, arrays.kinds.tolist(), arrays.function_at.tolist(), strict=True):
        scope = tuple(variables[first:end])
        shape = tuple(counts[variable] for variable in scope)
        if kind > Kind.TABLE32:
            yield scope, arrays.function(kind, at).table(shape)
        else:
            yield scope, arrays.pool(kind)[at : at + math.prod(shape)].reshape(shape).astype(np.float64, copy=False)


def as_weights(costs: Array) -> tuple[Array, float]:
    """`exp(shift - costs)`, and that shift, which is 0 unless a finite cost would become 0 or infinity."""
    finite, shift = costs[costs < np.inf], 0.0
    if np.abs(finite).max(initial=0) > WIDEST_COST:
        low, high = float(finite.min()), float(finite.max())
        if high - low > 2 * WIDEST_COST:
            raise ModelError(f"its costs from {low:g} to {high:g} lie too far apart for weights; scale them down")
        shift = max(low, high - WIDEST_COST)
    return np.exp(shift - costs), shift


def weight_words(costs: Array) -> list[str]:
    """The weights as text, with few digits where those give the same costs."""
    distinct, which = np.unique(costs, return_inverse=True)
    weights = np.exp(-distinct)
    short = np.array([f"{weight:.12g}" for weight in weights.tolist()], np.float64)
    with np.errstate(divide="ignore"):
        weights = np.where(-np.log(short) == distinct, short, weights)
    return list(np.array(list(map(repr, weights.tolist())), object)[which.ravel()])
