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
    """Evaluates labelings of one model. It has a buffer, so each thread needs its own."""

    def __init__(self, arrays: FactorArrays) -> None:
        self._arrays = arrays
        self._factors = factors_of(arrays)
        self._custom = list(arrays.by_order(np.flatnonzero(arrays.kinds == CUSTOM)))
        self._costs = np.zeros(len(arrays.kinds))

    def __call__(self, labeling: Array) -> float:
        with np.errstate(over="ignore"):
            return float(self.by_factor(labeling).sum())

    def by_factor(self, labeling: Array, step: int = 1) -> Array:
        """Look up each factor's cost, in an array that the next call overwrites.

        With a step, only every so many are set, and those of custom functions.
        """
        _look_up(self._factors, labeling, step, self._costs)
        for kind, factors, scopes in self._custom:
            self._costs[factors] = self._arrays.costs(kind, factors, scopes, labeling[scopes])
        return self._costs


@inline
def cell_of(model: Factors, factor: int, labeling: Array) -> int:
    """Find the labeling's place in the factor's table; or for a formula, the distance that it depends on."""
    slot = model.scope_at[factor]
    end = model.scope_at[factor + 1]
    if model.kinds[factor] > TABLE32:
        return spread_of(model.variables, slot, end, labeling)
    cell = 0
    while slot < end:
        variable = model.variables[slot]
        cell = cell * model.label_counts[variable] + labeling[variable]
        slot += 1
    return cell


@inline
def cost_at(model: Factors, factor: int, cell: int) -> float:
    """Give the factor's cost at a result of `cell_of`. It is 0 for a custom function, which needs Python."""
    kind = model.kinds[factor]
    at = model.function_at[factor]
    if kind <= TABLE32:
        return model.values[at + cell] if kind == TABLE else 1.0 * model.values32[at + cell]  # type: ignore[no-any-return]
    return 0.0 if kind == CUSTOM else formula_cost(kind, model.values[at], model.values[at + 1], cell)


@stored_kernel
def _look_up(model: Factors, labeling: Int64s, step: int, costs: Float64s) -> None:
    # All cells come before any cost, so that many cache misses can be waited for at once.
    for factor in range(0, len(costs), step):
        costs[factor] = cell_of(model, factor, labeling)
    for factor in range(0, len(costs), step):
        upcoming = factor + _FACTORS_AHEAD * step if factor + _FACTORS_AHEAD * step < len(costs) else factor
        cell = model.function_at[upcoming] + int(costs[upcoming])
        prefetch_item(model.values, cell if model.kinds[upcoming] == TABLE else 0)
        prefetch_item(model.values32, cell if model.kinds[upcoming] == TABLE32 else 0)
        costs[factor] = cost_at(model, factor, int(costs[factor]))


def summed_unary_tables(arrays: FactorArrays, label_at: Array) -> Array:
    """Add up, for each label, its costs in all tables over its variable alone."""
    sums = np.zeros(label_at[-1])
    _add_unary_tables(factors_of(arrays), label_at, sums)
    return sums


@stored_kernel
def _add_unary_tables(model: Factors, label_at: Int64s, sums: Float64s) -> None:
    for factor in range(len(model.kinds)):
        if model.scope_at[factor + 1] - model.scope_at[factor] == 1 and model.kinds[factor] <= TABLE32:
            variable = model.variables[model.scope_at[factor]]
            for label in range(model.label_counts[variable]):
                sums[label_at[variable] + label] += cost_at(model, factor, label)


@stored_kernel
def add_table_slices(model: Factors, factors: Int64s, fixed: Int64s, label_at: Int64s, sums: Float64s) -> None:
    """Add each table's costs for its one free variable, whose `fixed` label is negative, to that one's sums."""
    for k in range(len(factors)):
        factor = factors[k]
        cell = 0
        stride = 0
        free = 0
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            variable = model.variables[slot]
            cell = cell * model.label_counts[variable] + maximum(fixed[variable], 0)
            stride = stride * model.label_counts[variable]
            if fixed[variable] < 0:
                stride = 1
                free = variable
        for label in range(model.label_counts[free]):
            sums[label_at[free] + label] += cost_at(model, factor, cell + label * stride)
