"""Solving many small connected components at once, each by itself."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination.buckets import Buckets
from _mapinterop_elimination.ordering import STOP, Order, Planner
from _mapinterop_runtime.indices import distinct, order_by
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array, FactorArrays, offsets_of
from mapinterop_solvers._exact.proof import NS_PER_ENTRY
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.components import ProblemComponents
from mapinterop_solvers._models.energy import Factors, cell_of, cost_at, factors_of
from mapinterop_solvers._models.lowering import lower
from mapinterop_solvers._models.tabular import fits_tabular, tabular_of, tabulated

# Components that need larger tables take long enough to be worth presolve and pruning first.
_LARGEST_TABLE_ENTRIES = 2**14
# The messages that are kept at one time have about so many entries.
_ENTRIES_AT_ONCE = 2**22


class _Search(NamedTuple):
    """The variables of each component in turn. A variable's depth is its place in that list."""

    variables: Int64s
    component_at: Int64s
    factors: Int64s  # grouped by their last variable, at which they can be evaluated
    factors_at: Int64s  # by variable
    costs_before: Float64s  # by depth, the cost of the factors that lower depths complete
    labeling: Int64s
    best: Int64s


def enumerate_components(arrays: FactorArrays) -> Array:
    """Find an optimum by trying every labeling of each component. The model must have no custom functions."""
    count = len(arrays.label_counts)
    component_of = ProblemComponents(arrays).of_variable
    last_variables = np.maximum.reduceat(arrays.variables, arrays.scope_at[:-1])
    search = _Search(
        variables=order_by(component_of, count),
        component_at=offsets_of(np.bincount(component_of)),
        factors=order_by(last_variables, count),
        factors_at=offsets_of(np.bincount(last_variables, minlength=count)),
        costs_before=np.zeros(count),
        labeling=np.zeros(count, np.int64),
        best=np.zeros(count, np.int64),
    )
    _enumerate(factors_of(arrays), search)
    return search.best


@stored_kernel
def _enumerate(model: Factors, search: _Search) -> None:
    """Walk each component's tree of partial labelings depth first. Of equal energies, the first is kept."""
    work = 0
    for component in range(len(search.component_at) - 1):
        first = search.component_at[component]
        last = search.component_at[component + 1] - 1
        least = inf
        depth = first
        while depth >= first:
            variable = search.variables[depth]
            if search.labeling[variable] == model.label_counts[variable]:
                search.labeling[variable] = 0
                depth -= 1
                if depth >= first:
                    search.labeling[search.variables[depth]] += 1
                continue
            cost = search.costs_before[depth]
            for k in range(search.factors_at[variable], search.factors_at[variable + 1]):
                cost += cost_at(model, search.factors[k], cell_of(model, search.factors[k], search.labeling))
                work = paced(work + 8)
            if depth < last and cost < inf:
                depth += 1
                search.costs_before[depth] = cost
                continue
            if cost < least:
                least = cost
                for k in range(first, last + 1):
                    search.best[search.variables[k]] = search.labeling[search.variables[k]]
            search.labeling[variable] += 1


def eliminate_components(arrays: FactorArrays, rng: np.random.Generator) -> tuple[Array, Array, float]:
    """Solve the components of low treewidth by bucket elimination.

    Returns:
        A labeling, a mask of the variables in whose components it is optimal, and the estimated nanoseconds.
    """
    labeling = np.zeros(len(arrays.label_counts), np.int64)
    lowered = lower(arrays, TableBudget.for_model(arrays), warns=False)
    model = tabulated(tabular_of(lowered), lowered.budget) if fits_tabular(lowered) else None
    if model is None:
        return labeling, np.zeros(len(labeling), bool), 0.0
    order = Planner(model).order(np.arange(len(labeling)), _LARGEST_TABLE_ENTRIES, STOP, rng)

    # The lowering takes fixed variables out of their factors, so a component of the arrays may be several of `model`.
    component_of = ProblemComponents(arrays).of_variable
    is_open = np.ones(len(labeling), bool)
    is_open[order.variables] = False
    is_optimal = np.bincount(component_of, is_open)[component_of] == 0

    buckets = Buckets(model)
    spent_ns = 0.0
    for part in _parts_that_fit(order, is_optimal, component_of):
        buckets.begin(part, labeling)
        buckets.advance()
        buckets.decode(labeling)
        spent_ns += NS_PER_ENTRY * buckets.work
    return labeling, is_optimal, spent_ns


def _parts_that_fit(order: Order, is_wanted: Array, component_of: Array) -> Iterator[Order]:
    """Split an order into ones for whole components, so that the messages of each take little memory."""
    components = component_of[order.variables]
    is_kept = is_wanted[order.variables]
    entries = np.bincount(components, order.entries * is_kept)
    part_of = ((np.cumsum(entries) - entries) // _ENTRIES_AT_ONCE)[components]
    for part in distinct(part_of[is_kept]):
        yield order.restricted(is_kept & (part_of == part))
