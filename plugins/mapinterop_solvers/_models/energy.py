"""The costs of a factor graph's own factors, fast enough for a solver's loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.scalars import maximum
from _mapinterop_runtime.signatures import Bytes, Float32s, Float64s, Int32s, Int64s
from mapinterop.plugin import Array, FactorArrays
from mapinterop_solvers._models.formulas import CUSTOM, TABLE, TABLE32, formula_cost, spread_of
from mapinterop_solvers._runtime.vectors import prefetch_item

_FACTORS_AHEAD = 24


class Factors(NamedTuple):
    """`FactorArrays` as kernels take them."""

    label_counts: Int64s
    scope_at: Int64s
    variables: Int32s
    kinds: Bytes
    function_at: Int64s
    values: Float64s
    values32: Float32s


def factors_of(arrays: FactorArrays) -> Factors:
    return Factors(*(getattr(arrays, name) for name in Factors._fields))


class Energy:
    def __init__(self, arrays: FactorArrays) -> None:
        self._arrays, self._factors = arrays, factors_of(arrays)
        self._custom = list(arrays.by_order(np.flatnonzero(arrays.kinds == CUSTOM)))
        self._costs = np.zeros(len(arrays.kinds))

    def __call__(self, labeling: Array) -> float:
        with np.errstate(over="ignore"):
            return float(self.by_factor(labeling).sum())

    def by_factor(self, labeling: Array, step: int = 1) -> Array:
        """The next call overwrites them. With a step, only every so many are set, and those of custom functions."""
        _look_up(self._factors, labeling, step, self._costs)
        for kind, factors, scopes in self._custom:
            self._costs[factors] = self._arrays.costs(kind, factors, scopes, labeling[scopes])
        return self._costs


@inline
def cell_of(f: Factors, factor: int, labeling: Array) -> int:
    """The labeling's place in the factor's table; or for a formula, the distance that it depends on."""
    slot, end, cell = f.scope_at[factor], f.scope_at[factor + 1], 0
    if f.kinds[factor] > TABLE32:
        return spread_of(f.variables, slot, end, labeling)
    while slot < end:
        cell, slot = cell * f.label_counts[f.variables[slot]] + labeling[f.variables[slot]], slot + 1
    return cell


@inline
def cost_at(f: Factors, factor: int, cell: int) -> float:
    """0 for a custom function, which only Python can evaluate."""
    kind, at = f.kinds[factor], f.function_at[factor]
    if kind <= TABLE32:
        return f.values[at + cell] if kind == TABLE else 1.0 * f.values32[at + cell]  # type: ignore[no-any-return]
    return 0.0 if kind == CUSTOM else formula_cost(kind, f.values[at], f.values[at + 1], cell)


@stored_kernel
def _look_up(f: Factors, labeling: Int64s, step: int, costs: Float64s) -> None:
    # All cells come before any cost, so that many cache misses can be waited for at once.
    for factor in range(0, len(costs), step):
        costs[factor] = cell_of(f, factor, labeling)
    for factor in range(0, len(costs), step):
        upcoming = factor + _FACTORS_AHEAD * step if factor + _FACTORS_AHEAD * step < len(costs) else factor
        cell = f.function_at[upcoming] + int(costs[upcoming])
        prefetch_item(f.values, cell if f.kinds[upcoming] == TABLE else 0)
        prefetch_item(f.values32, cell if f.kinds[upcoming] == TABLE32 else 0)
        costs[factor] = cost_at(f, factor, int(costs[factor]))


def summed_unary_tables(arrays: FactorArrays, label_at: Array) -> Array:
    """For each label, its costs in all tables over its variable alone."""
    sums = np.zeros(label_at[-1])
    _add_unary_tables(factors_of(arrays), label_at, sums)
    return sums


@stored_kernel
def _add_unary_tables(f: Factors, label_at: Int64s, sums: Float64s) -> None:
    for factor in range(len(f.kinds)):
        if f.scope_at[factor + 1] - f.scope_at[factor] == 1 and f.kinds[factor] <= TABLE32:
            variable = f.variables[f.scope_at[factor]]
            for label in range(f.label_counts[variable]):
                sums[label_at[variable] + label] += cost_at(f, factor, label)


@stored_kernel
def add_table_slices(f: Factors, factors: Int64s, fixed: Int64s, label_at: Int64s, sums: Float64s) -> None:
    """For tables with just one variable whose `fixed` label is negative: add that one's costs, given the others."""
    for k in range(len(factors)):
        factor, cell, step, free = factors[k], 0, 0, 0
        for slot in range(f.scope_at[factor], f.scope_at[factor + 1]):
            variable = f.variables[slot]
            cell, step = cell * f.label_counts[variable] + maximum(fixed[variable], 0), step * f.label_counts[variable]
            if fixed[variable] < 0:
                step, free = 1, variable
        for label in range(f.label_counts[free]):
            sums[label_at[free] + label] += cost_at(f, factor, cell + label * step)
