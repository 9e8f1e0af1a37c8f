"""Tables for readers and writers of files."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.arrays import MAX_TABLE_ORDER, sizes_of
from mapinterop._arrays import Array, FactorArrays, Kind, offsets_of
from mapinterop._errors import FormatError, ModelError
from mapinterop._functions import Function
from mapinterop._graph import FactorGraph
from mapinterop._limits import limits

WIDEST_COST = 708.0  # exp(-cost) is a normal float, with all its digits, for costs within this of 0


# A listed table may become `Sparse` if it has more entries than this, and so many times the numbers that list it.
_SMALL_TABLE = 2**10
_SPARSE_FACTOR = 8

# All such tables stay tables if they have at most so many entries together, since the solvers have more methods for
# tables. A pair's entry counts only this much, as pairs gain most.
_FEW_UNLISTED_ENTRIES = 2**23
_PAIR_SHARE = 0.25

# A text of numbers may have this share of `limits.labels` in variables, beyond one for each of its words.
_UNNAMED_VARIABLES_SHARE = 2**-8


class _Listed(NamedTuple):
    """A table of which a file lists some entries."""

    shape: list[int]
    default: float
    labelings: Array
    costs: Array

    def fill(self, table: Array) -> None:
        """Set every cost. Of a labeling that is listed twice, the last counts."""
        table[...] = self.default
        table.reshape(-1)[self.labelings @ (np.array(table.strides, np.int64) // table.itemsize)] = self.costs

    def as_rule(self) -> Function:
        from mapinterop._rules.sparse import Sparse

        _, lasts = np.unique(self.labelings[::-1], axis=0, return_index=True)
        return Sparse(self.labelings[::-1][lasts], self.costs[::-1][lasts], self.default)


class TableBuilder:
    """Collects a model's factors for a reader. No table is made until all are known to be within the limits."""

    def __init__(self, label_counts: Sequence[int]) -> None:
        self._counts = list(label_counts)
        self._spare = limits.get("entries")
        self._scopes: list[Sequence[int]] = []
        self._function_at: list[int] = []  # a table's place, or the complement of an index in `_others`
        self._fills: list[tuple[int, list[int], Callable[[Array], object]]] = []
        self._others: list[Function | _Listed] = []
        self._size = 0

    def shape(self, scope: Sequence[int]) -> list[int]:
        """Return the shape of a table on these variables, or raise a `FormatError` if they are too many."""
        if len(scope) > MAX_TABLE_ORDER:
            raise FormatError(f"a table has at most {MAX_TABLE_ORDER} variables, not {len(scope)}; split it")
        return [self._counts[variable] for variable in scope]

    def reserve(self, entries: int) -> None:
        """Count so many numbers that the file does not list against the limit, or raise a `FormatError`."""
        self._spare -= max(0, min(entries, 2**1000))
        if self._spare < 0:
            raise FormatError(
                f"with this table of 10^{math.log10(entries):.1f} entries, too many are not listed in the file; "
                f"if that is meant, {limits.mend('entries')}"
            )

    def add(self, scope: Sequence[int], fill: Callable[[Array], object], listed: int) -> int:
        """Add a factor with a table of its own, and return where that table will lie.

        Args:
            scope: The factor's variables.
            fill: It is called later with the table, and must set every cost.
            listed: How many numbers the file gives for it. Entries beyond those count against the limit.
        """
        shape = self.shape(scope)
        self.reserve(math.prod(shape) - listed)
        place = self._new_table(shape, fill)
        self.share(scope, place)
        return place

    def add_listed(
        self, scope: Sequence[int], default: float, labelings: Array, costs: Array, *, least_order: int = 3
    ) -> int:
        """Add a factor with these costs for these rows of labels, and return a place that `share` takes.

        Where such factors, on `least_order` variables or more, would be huge as tables, they become `Sparse`.
        """
        listed = _Listed([self._counts[variable] for variable in scope], default, labelings, costs)
        size = math.prod(listed.shape)
        is_sparse = size > max(_SMALL_TABLE, _SPARSE_FACTOR * (labelings.size + len(costs)))
        if not (is_sparse and len(scope) >= least_order):
            return self.add(scope, listed.fill, len(costs))
        self._others.append(listed)
        self.share(scope, ~(len(self._others) - 1))
        return self._function_at[-1]

    def add_function(self, scope: Sequence[int], function: Function) -> None:
        """Add a factor with a rule, or any other function that stays one."""
        self._others.append(function)
        self.share(scope, ~(len(self._others) - 1))

    def share(self, scope: Sequence[int], place: int) -> None:
        """Add a factor that uses the table at this place, which must have its shape."""
        self._scopes.append(scope)
        self._function_at.append(place)

    def arrays(self) -> FactorArrays:
        """Allocate and fill the tables, and return the model's arrays."""
        function_at = np.array(self._function_at, np.int64)
        others = np.flatnonzero(function_at < 0)
        custom, kinds_of_others, places = self._placed_others()
        kinds = np.zeros(len(function_at), np.uint8)
        kinds[others] = kinds_of_others[~function_at[others]]
        function_at[others] = places[~function_at[others]]
        values = np.empty(self._size)
        for at, shape, fill in self._fills:
            fill(values[at : at + math.prod(shape)].reshape(shape))
        return FactorArrays(
            label_counts=np.array(self._counts, np.int64),
            scope_at=offsets_of(np.array(list(map(len, self._scopes)), np.int64)),
            variables=np.array([variable for scope in self._scopes for variable in scope], np.int64),
            kinds=kinds,
            function_at=function_at,
            values=values,
            custom=tuple(custom),
        )

    def _new_table(self, shape: list[int], fill: Callable[[Array], object]) -> int:
        place = self._size
        self._fills.append((place, shape, fill))
        self._size += math.prod(shape)
        return place

    def _placed_others(self) -> tuple[list[Function], Array, Array]:
        """Settle what becomes of the listed tables. Returns the custom functions, and each other's kind and place."""
        shapes = [other.shape for other in self._others if isinstance(other, _Listed)]
        sizes = [min(math.prod(shape), 2**100) * (_PAIR_SHARE if len(shape) == 2 else 1) for shape in shapes]
        fit_in_memory = sum(sizes) <= _FEW_UNLISTED_ENTRIES and sum(map(math.prod, shapes)) <= self._spare
        stay_tables = fit_in_memory and max(map(len, shapes), default=0) <= MAX_TABLE_ORDER
        custom: list[Function] = []
        kinds = np.full(len(self._others), Kind.CUSTOM, np.uint8)
        places = np.empty(len(self._others), np.int64)
        for index, other in enumerate(self._others):
            if isinstance(other, _Listed) and stay_tables:
                kinds[index] = Kind.TABLE
                places[index] = self._new_table(other.shape, other.fill)
            else:
                places[index] = len(custom)
                custom.append(other.as_rule() if isinstance(other, _Listed) else other)
        return custom, kinds, places


def check_variable_count(count: int, words: int, weight: float = 1.0) -> None:
    """Raise a `FormatError` if a file of so many words promises far more variables than it can name.

    A variable that takes the memory of several has that `weight`.
    """
    if (count - words) * weight > _UNNAMED_VARIABLES_SHARE * limits.get("labels"):
        raise FormatError(
            f"it has {count:,} variables, nearly all of which it never names; correct that number, "
            f"or if it is meant, {limits.mend('labels')}"
        )


def factor_tables(model: FactorGraph, factors: Array | None = None) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield each factor's scope and float64 table, for a format without formulas; or only those of these factors.

    Raises:
        FormatError: The tables would exceed `limits`. This is checked before the first is made.
    """
    arrays = model.arrays
    factors = np.arange(model.num_factors) if factors is None else factors
    sizes = sizes_of(arrays.label_counts, arrays.scope_at, arrays.variables)[factors]
    orders = np.diff(arrays.scope_at)[factors]
    sizes[orders > MAX_TABLE_ORDER] = math.inf
    with np.errstate(over="ignore"):
        total = sizes.sum()
    if total > limits.get("entries") + len(arrays.values) + len(arrays.values32):
        largest = int(factors[sizes.argmax()])
        function = model.function(largest)
        kind = type(function).__name__ if isinstance(function, Function) else "a shared table"
        count = f"{total:,.0f}" if total < 1e18 else "far too many"
        raise FormatError(
            f"this format needs tables, which would have {count} entries; the largest is that of factor {largest}, "
            f"{kind} on {len(model.scope(largest))} variables; keep the model in HDF5, or {limits.mend('entries')}"
        )
    return _tables_in_order(arrays, factors)


def _tables_in_order(arrays: FactorArrays, factors: Array) -> Iterator[tuple[tuple[int, ...], Array]]:
    counts = arrays.label_counts.tolist()
    variables = arrays.variables.tolist()
    columns = (
        arrays.scope_at[factors],
        arrays.scope_at[factors + 1],
        arrays.kinds[factors],
        arrays.function_at[factors],
    )
    for first, end, kind, at in zip(*(column.tolist() for column in columns), strict=True):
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
