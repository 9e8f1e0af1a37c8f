"""A labeling that needs no set-up: iterated conditional modes on the model's own arrays, from the best unaries."""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int32s, Int64s
from mapinterop.plugin import Array, FactorArrays, offsets_of
from mapinterop_solvers._models.energy import Factors, cell_of, cost_at, factors_of, summed_unary_tables
from mapinterop_solvers._models.formulas import CUSTOM, TABLE32, formula_cost
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.problem import Problem

# Further sweeps gain little.
_SWEEPS = 2
# Formulas on more variables than this are left to the solver, since each label would take a pass over the scope.
_WIDEST_FORMULA = 16
# Estimates of the set-up's time.
_SECONDS_PER_SLOT = 8e-7
_SECONDS_PER_ENTRY = 5e-9


def set_up_seconds(problem: Problem) -> float:
    """Guess the time that lowering and packing take on a slow machine."""
    arrays = problem.arrays
    entries = len(arrays.values) + len(arrays.values32) + 4 * int(arrays.label_counts.sum())
    return _SECONDS_PER_SLOT * len(arrays.variables) + _SECONDS_PER_ENTRY * entries


def cheapest_labels(arrays: FactorArrays, by_cost: bool = True) -> Array:
    """Give each variable its best label by the unary tables alone; or if not `by_cost`, its first allowed one."""
    labeling = np.zeros(len(arrays.label_counts), np.int64)
    # A variable without a unary keeps the label 0, and so needs no memory for its labels.
    has_unary = np.zeros(len(labeling), bool)
    has_unary[arrays.variables[arrays.scope_at[:-1][np.diff(arrays.scope_at) == 1]]] = True
    label_at = offsets_of(arrays.label_counts * has_unary)
    costs = summed_unary_tables(arrays, label_at)
    _take_cheapest(label_at, costs if by_cost else (costs == inf).astype(np.float64), labeling)
    return labeling


def first_labeling(problem: Problem, incumbent: Incumbent) -> None:
    """Offer a labeling from two sweeps of iterated conditional modes. If it is stopped, it offers what it has."""
    arrays = problem.arrays
    model = factors_of(problem.arrays)
    labeling = np.zeros(problem.num_variables, np.int64)
    try:
        labeling = cheapest_labels(arrays)
        factors_at = offsets_of(np.bincount(arrays.variables, minlength=len(labeling)))
        factors = np.empty(factors_at[-1], np.int32)
        costs = np.empty(arrays.label_counts.max(initial=0))
        _descend(model, factors_at, factors, problem.ceiling(), costs, labeling)
    finally:
        incumbent.offer(labeling)


@inline
def _cheapest(costs: Array, first: int, labels: int, best: int) -> int:
    """Find the label of least cost among those from `costs[first]` on. On a tie, `best` stays."""
    for label in range(labels):
        if costs[first + label] < costs[first + best]:
            best = label
    return best


@stored_kernel
def _take_cheapest(label_at: Int64s, costs: Float64s, labeling: Int64s) -> None:
    for variable in range(len(labeling)):
        labeling[variable] = _cheapest(costs, label_at[variable], label_at[variable + 1] - label_at[variable], 0)


@stored_kernel
def _descend(
    model: Factors, factors_at: Int64s, factors: Int32s, ceiling: float, costs: Float64s, labeling: Int64s
) -> None:
    """Give each variable in turn its best label, with the others as they are.

    It first fills `factors` with those of each variable, which moves each entry of `factors_at` to the end of its list.
    """
    for factor in range(len(model.kinds)):
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            factors[factors_at[model.variables[slot]]] = factor
            factors_at[model.variables[slot]] += 1
    work = 0
    for _ in range(_SWEEPS):
        for variable in range(len(labeling)):
            labels = model.label_counts[variable]
            for label in range(labels):
                costs[label] = 0.0
            first = factors_at[variable - 1] if variable else 0
            for k in range(first, factors_at[variable]):
                work = paced(work + _add_costs(model, factors[k], variable, ceiling, labeling, costs))
            labeling[variable] = _cheapest(costs, 0, labels, labeling[variable])


@inline
def _add_costs(model: Factors, factor: int, variable: int, ceiling: float, labeling: Array, costs: Array) -> int:
    """Add the factor's cost for each label of the variable, and return the work.

    A conflict counts as the `ceiling`, so that fewer are better. A label that a unary forbids stays forbidden.
    """
    slot = model.scope_at[factor]
    order = model.scope_at[factor + 1] - slot
    labels = model.label_counts[variable]
    kind = model.kinds[factor]
    if order == 1:
        for label in range(labels):
            costs[label] += cost_at(model, factor, label if kind <= TABLE32 else 0)
    elif order == 2 and TABLE32 < kind < CUSTOM:
        # This is most of an image model, so it has a loop of its own.
        other_label = labeling[model.variables[slot] + model.variables[slot + 1] - variable]
        weight = model.values[model.function_at[factor]]
        other = model.values[model.function_at[factor] + 1]
        for label in range(labels):
            cost = formula_cost(kind, weight, other, abs(label - other_label))
            costs[label] += ceiling if cost == inf else cost
    elif order <= _WIDEST_FORMULA or kind <= TABLE32:
        own_label = labeling[variable]
        for label in range(labels):
            labeling[variable] = label
            cost = cost_at(model, factor, cell_of(model, factor, labeling))
            costs[label] += ceiling if cost == inf else cost
        labeling[variable] = own_label
    return 4 * labels * order  # type: ignore[no-any-return]
