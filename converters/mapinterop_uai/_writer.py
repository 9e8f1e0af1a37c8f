"""Writing a UAI model, in the line layout that the strictest readers need."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from _mapinterop_runtime.arrays import sizes_of
from mapinterop import ConversionWarning, FactorGraph, FormatError, ModelError, OptionError
from mapinterop.plugin import (
    Array,
    FactorArrays,
    bayesian_children,
    factor_tables,
    group_rows,
    offsets_of,
    windows,
    write_compressed,
)
from mapinterop_uai._conventions import FORBIDDEN, convention_for

_ENTRIES_AT_ONCE = 2**20
_WIDEST_COST = 708.0  # exp(-cost) is a normal float, with all its digits, for costs within this of 0


def write_model(model: FactorGraph, path: Path, values: str | None, kind: str | None) -> None:
    convention = convention_for(path, values)
    arrays = model.arrays
    sizes = _table_sizes(model)
    children = _children_for(model, kind, convention)
    encoder = _Encoder(convention)
    with write_compressed(path) as stream:
        header = "MARKOV" if children is None else "BAYES"
        stream.write(f"{header}\n{model.num_variables}\n{_line(arrays.label_counts)}\n{model.num_factors}\n".encode())
        for factors in _chunks(sizes):
            stream.write(_scope_lines(arrays, factors, children).encode())
        for factors in _chunks(sizes):
            starts = offsets_of(sizes[factors])
            entries = encoder.entries(_flat_costs(arrays, factors, starts, children), factors, starts)
            stream.write(_table_lines(entries, starts).encode())
        # Inside the block, so that nothing is written where warnings are errors.
        if model.variable_names is not None or model.state_names is not None:
            warnings.warn(ConversionWarning(f"{path}: UAI has no place for names; HDF5 keeps them"), stacklevel=2)
        for message, constant in encoder.reports():
            warnings.warn(ConversionWarning(f"{path}: {message}", constant), stacklevel=2)


class _Encoder:
    """Turns costs into entries, and keeps account of what that changes."""

    def __init__(self, convention: str) -> None:
        self._convention = convention
        self._shifts: list[float] = []
        self._stand_ins = 0
        self._zero_tables = 0

    def entries(self, costs: Array, factors: Array, starts: Array) -> Array:
        if self._convention == "weights":
            return np.asarray(np.exp(np.repeat(self._shift(costs, factors, starts), np.diff(starts)) - costs))
        # A finite cost must not be read back as forbidden; its neighbour differs by one part in 10**16.
        costs[costs == FORBIDDEN] = np.nextafter(FORBIDDEN, 0)
        forbidden = np.isinf(costs)
        self._stand_ins += int(forbidden.sum())
        costs[forbidden] = FORBIDDEN
        return costs if self._convention == "costs" else 0.0 - costs

    def reports(self) -> Iterator[tuple[str, float]]:
        if self._shifts:
            constant = math.fsum(self._shifts)
            yield (
                f"{len(self._shifts)} tables were rescaled to fit as weights; add {constant!r} to this file's "
                "energies to get the model's, or write a .LG file, which needs no rescaling",
                constant,
            )
        if self._stand_ins:
            entry = FORBIDDEN if self._convention == "costs" else -FORBIDDEN
            yield f"{self._stand_ins} forbidden entries are written as {entry:g}, which we read back as forbidden", 0.0
        if self._zero_tables:
            yield f"{self._zero_tables} tables forbid everything, so reading this file needs values='weights'", 0.0

    def _shift(self, costs: Array, factors: Array, starts: Array) -> Array:
        """What to take off each table so that none of its finite costs becomes weight 0 or infinity."""
        least = np.minimum.reduceat(costs, starts[:-1])
        most = np.maximum.reduceat(np.where(np.isinf(costs), -np.inf, costs), starts[:-1])
        self._zero_tables += int((np.isinf(least) & (np.diff(starts) > 1)).sum())
        shifts = np.zeros(len(factors))
        for table in np.flatnonzero((least < -_WIDEST_COST) | (most > _WIDEST_COST)):
            low, high = float(least[table]), float(most[table])
            if high - low > 2 * _WIDEST_COST:
                raise FormatError(
                    f"the costs of factor {factors[table]} range from {low:g} to {high:g}, too far for weights; "
                    "write a .LG file, which holds logarithms"
                )
            shifts[table] = max(low, high - _WIDEST_COST)
            self._shifts.append(shifts[table])
        return shifts


def _children_for(model: FactorGraph, kind: str | None, convention: str) -> Array | None:
    """The child of each factor if the header is to be BAYES."""
    wanted = None if kind is None else str(kind).upper()
    if wanted not in (None, "MARKOV", "BAYES"):
        raise OptionError(f"kind must be MARKOV or BAYES, not {kind!r}")
    if wanted == "BAYES":
        if convention != "weights":
            raise OptionError("a BAYES file holds weights, since other programs would renormalise logs; use MARKOV")
        return bayesian_children(model)
    if wanted is None and convention == "weights" and model.children is not None:
        try:
            return bayesian_children(model, tolerance=1e-4)
        except ModelError:
            return None  # MARKOV gives the same energies, and no reader will "repair" its tables
    return None


def _table_sizes(model: FactorGraph) -> Array:
    factor_tables(model)  # This refuses tables that are too large, and names the largest.
    arrays = model.arrays
    sizes = sizes_of(arrays.label_counts, arrays.scope_at, arrays.variables)
    if arrays.label_counts.size:
        # Some readers refuse an empty scope, so a constant is written as a unary factor on variable 0.
        sizes[np.diff(arrays.scope_at) == 0] = arrays.label_counts[0]
    return sizes.astype(np.int64)


def _chunks(sizes: Array) -> Iterator[Array]:
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _ENTRIES_AT_ONCE, prepend=-1))
    for first, end in pairwise([*cuts, len(sizes)]):
        yield np.arange(first, end)


def _line(numbers: Array) -> str:
    return " ".join(map(str, numbers.tolist()))


def _scope_lines(arrays: FactorArrays, factors: Array, children: Array | None) -> str:
    lines = []
    for factor in factors.tolist():
        scope = arrays.variables[arrays.scope_at[factor] : arrays.scope_at[factor + 1]].tolist()
        if children is not None:
            scope.append(scope.pop(scope.index(children[factor])))
        if not scope and arrays.label_counts.size:
            scope = [0]
        lines.append(" ".join(map(str, [len(scope), *scope])) + "\n")
    return "".join(lines)


def _flat_costs(arrays: FactorArrays, factors: Array, starts: Array, children: Array | None) -> Array:
    costs = np.empty(starts[-1])
    for batch in arrays.batches(factors):
        tables, places = arrays.tables(batch), starts[batch.factors - factors[0]]
        if children is not None:
            child_axes = np.argmax(batch.scopes == children[batch.factors, None], axis=1)
            for (axis,), rows in group_rows(child_axes[:, None]):
                moved = np.moveaxis(tables[rows], 1 + axis, -1).reshape(len(rows), -1)
                windows(costs, moved.shape[1])[places[rows]] = moved
        else:
            size = starts[batch.factors[0] - factors[0] + 1] - places[0]
            windows(costs, size)[places] = tables.reshape(len(tables), -1)
    return costs


def _table_lines(entries: Array, starts: Array) -> str:
    # Real tables repeat few values, and printing the shortest exact form of a float is slow.
    distinct, which = np.unique(entries, return_inverse=True)
    words = np.array([repr(value).removesuffix(".0") for value in distinct.tolist()], object)[which].tolist()
    return "".join(f"{end - first}\n{' '.join(words[first:end])}\n" for first, end in pairwise(starts.tolist()))
