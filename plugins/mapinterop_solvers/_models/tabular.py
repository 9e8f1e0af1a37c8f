"""Making the tabular form of a model, and reading its costs.

Each factor is a table, or a Potts or distance function. `tabulated` expands those for the methods that need tables.
"""

from __future__ import annotations

import numpy as np

from _mapinterop_elimination.tabular import TabularModel, cell_of, make_tabular
from _mapinterop_runtime.arrays import MAX_TABLE_ORDER, sizes_of
from _mapinterop_runtime.indices import distinct, first_of_equals, ragged_range
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array, FactorArrays, offsets_of
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.formulas import POTTS, TABLE, formula_cost, spread_of
from mapinterop_solvers._models.lowered import LoweredModel


def tabular_of(lowered: LoweredModel) -> TabularModel:
    """Make the tabular form of a lowered model that has left nothing out.

    Its factors are the unaries, a constant, the edges and the cliques, in that order.
    """
    edges = lowered.edges
    cliques = lowered.cliques
    count = len(lowered.label_counts)
    pools = [pool if (edges.pools == index).any() else pool[:0] for index, pool in enumerate(lowered.pools)]
    pools += [cliques.tables, lowered.unaries, np.array([lowered.constant])]
    pool_at = offsets_of(np.array([len(pool) for pool in pools]))
    return make_tabular(
        labels=lowered.label_counts,
        scope_at=offsets_of(np.append(np.repeat([1, 0, 2], [count, 1, len(edges.at)]), np.diff(cliques.scope_at))),
        variables=np.concatenate([np.arange(count), np.column_stack(edges[:2]).ravel(), cliques.variables]),
        table_at=np.concatenate(
            [pool_at[4] + lowered.unary_at, pool_at[edges.pools] + edges.at, pool_at[3] + cliques.at]
        ),
        values=np.concatenate(pools, dtype=np.float64),
        kinds=np.concatenate([np.full(count + 1, TABLE), edges.kinds, np.where(cliques.potts, POTTS, TABLE)]),
    )


def origins_of(lowered: LoweredModel) -> Array:
    """For each factor of `tabular_of(lowered)`, give the model's factor that it came from, or -1."""
    return np.concatenate([np.full(len(lowered.label_counts) + 1, -1), lowered.edges.factors, lowered.cliques.factors])


def fits_tabular(lowered: LoweredModel) -> bool:
    """Tell whether the tabular form would hold every factor, within the budget of memory."""
    entries = sum(map(len, (*lowered.pools, lowered.cliques.tables)))
    slots = len(lowered.label_counts) + 2 * len(lowered.edges.at) + len(lowered.cliques.variables)
    return not lowered.left_out and lowered.budget.allows_tabular(entries, slots)


def arrays_of(model: TabularModel) -> FactorArrays:
    """View a tabular model as flat arrays, from which a `Problem` can be made."""
    return FactorArrays(
        label_counts=model.labels,
        scope_at=model.scope_at,
        variables=model.variables.astype(np.int32),
        kinds=model.kinds,
        function_at=model.table_at,
        values=model.values,
    )


def numbers_in_problem(model: TabularModel) -> Array:
    """Give each factor's number in a `Problem` made from `arrays_of(model)`, which has no constants."""
    return np.asarray(np.cumsum(np.diff(model.scope_at) > 0) - 1)


def least_degree(model: TabularModel) -> int:
    """Count the fewest factors that any variable has."""
    return int(np.diff(model.slots_at).min()) if len(model.labels) else 0


def has_formulas(model: TabularModel) -> bool:
    return bool((model.kinds != TABLE).any())


def expanded_sizes(model: TabularModel) -> Array:
    """Count each factor's entries, as if it were a table."""
    return sizes_of(model.labels, model.scope_at, model.variables)


def table_sizes(model: TabularModel) -> Array:
    """Count the numbers that each factor stores."""
    return np.where(model.kinds == TABLE, expanded_sizes(model), 2).astype(np.int64)


def tabulated(model: TabularModel, budget: TableBudget) -> TabularModel | None:
    """Expand all formulas into tables, one for each distinct formula and shape. Returns None if those do not fit."""
    formulas = np.flatnonzero(model.kinds != TABLE)
    if len(formulas) == 0:
        return model
    orders = np.diff(model.scope_at)[formulas]
    sizes = expanded_sizes(model)[formulas]
    if orders.max() > MAX_TABLE_ORDER or not budget.allows(sizes.max()):
        return None
    twins = np.empty(len(formulas), np.int64)
    for order in distinct(orders):
        some = np.flatnonzero(orders == order)
        factors = formulas[some]
        shapes = model.labels[model.variables[ragged_range(model.scope_at[factors], orders[some])]].reshape(-1, order)
        parameters = (model.values[model.table_at[factors] + k].view(np.int64) for k in (0, 1))
        twins[some] = some[first_of_equals(*parameters, model.kinds[factors], *shapes.T)]
    firsts, which = np.unique(twins, return_inverse=True)
    if not budget.allows(sizes[firsts].sum()):
        return None
    places = len(model.values) + offsets_of(sizes[firsts].astype(np.int64))
    values = np.empty(places[-1])
    table_at = model.table_at.copy()
    values[: len(model.values)] = model.values
    table_at[formulas] = places[which]
    _expand_formulas(model, formulas[firsts], places, np.zeros(len(model.labels), np.int64), values)
    return model._replace(kinds=np.full_like(model.kinds, TABLE), table_at=table_at, values=values)


@stored_kernel
def _expand_formulas(model: TabularModel, factors: Int64s, places: Int64s, labeling: Int64s, values: Float64s) -> None:
    """Write each factor's table at its place. `labeling` is all zeros, and counts through a table like an odometer."""
    work = 0
    for k in range(len(factors)):
        for cell in range(places[k], places[k + 1]):
            values[cell] = cost_of(model, factors[k], labeling)
            work = paced(work + 4)
            step_labeling(model, factors[k], labeling)


@inline
def step_labeling(model: TabularModel, factor: int, labeling: Array) -> None:
    """Go on to the labels of the factor's next entry. After the last, they are all zeros again."""
    for slot in range(model.scope_at[factor + 1] - 1, model.scope_at[factor] - 1, -1):
        variable = model.variables[slot]
        labeling[variable] += 1
        if labeling[variable] < model.labels[variable]:
            break
        labeling[variable] = 0


@inline
def cost_at_distance(model: TabularModel, factor: int, distance: int) -> float:
    """Evaluate a formula for two labels that are this far apart."""
    at = model.table_at[factor]
    return formula_cost(model.kinds[factor], model.values[at], model.values[at + 1], distance)


@inline
def cost_of(model: TabularModel, factor: int, labeling: Array) -> float:
    """Give a table's or a formula's cost for the labeling."""
    if model.kinds[factor] == TABLE:
        return model.values[cell_of(model, factor, labeling)]  # type: ignore[no-any-return]
    distance = spread_of(model.variables, model.scope_at[factor], model.scope_at[factor + 1], labeling)
    return cost_at_distance(model, factor, distance)


def factor_costs(model: TabularModel, labeling: Array) -> Array:
    """List each factor's cost for the labeling."""
    costs = np.empty(len(model.table_at))
    _look_up(model, labeling, costs)
    return costs


@stored_kernel
def _look_up(model: TabularModel, labeling: Int64s, costs: Float64s) -> None:
    for factor in range(len(costs)):
        costs[factor] = cost_of(model, factor, labeling)
