"""Pruning by the gap. An entry whose reduced cost exceeds the gap is dropped: no better labeling can use it."""

from __future__ import annotations

import numpy as np

from _mapinterop_elimination.tabular import TabularModel, make_tabular
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.precision import largest_movable, moving_error, widened_gap
from _mapinterop_runtime.signatures import Float64s, Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.components import Components
from mapinterop_solvers._models.tabular import factor_costs, table_sizes


class NewCosts:
    """A reduction that keeps the variables and their labels. Rounding may have changed an energy by `error`."""

    def __init__(self, model: TabularModel, error: float = 0.0) -> None:
        self.model = model
        self.error = error

    def lift(self, labeling: Array) -> Array:
        return labeling

    project = lift


def error_of_moving(model: TabularModel, messages: Array) -> float:
    """Bound the change in any energy from moving a message for each slot into the costs."""
    return moving_error(messages, offsets_of(model.labels[model.variables])[:-1])


def movable(model: TabularModel, messages: Array, tolerance: float) -> Array:
    """Clip a message for each slot, if that is needed to keep the error of moving them within the tolerance."""
    if error_of_moving(model, messages) <= tolerance:
        return messages
    largest = largest_movable(tolerance, len(model.variables))
    return messages.clip(-largest, largest)


def reparametrised(model: TabularModel, messages: Array) -> NewCosts:
    """Move a message for each slot from its factor to a new unary, which keeps all energies up to rounding."""
    sizes = table_sizes(model)
    count = len(model.labels)
    table_at = offsets_of(np.concatenate([sizes, model.labels]))
    values = np.zeros(table_at[-1])
    _move_messages(model, messages, table_at, values)
    scope_at = np.concatenate([model.scope_at, model.scope_at[-1] + 1 + np.arange(count)])
    variables = np.concatenate([model.variables, np.arange(count)])
    moved = make_tabular(model.labels, scope_at, variables, table_at[:-1], values)
    return NewCosts(moved, error_of_moving(model, messages))


@stored_kernel
def _move_messages(model: TabularModel, messages: Float64s, table_at: Int64s, values: Float64s) -> None:
    """Copy each table less its messages, and add the messages to the unaries, which come after the tables."""
    at = 0
    factors = len(model.table_at)
    for factor in range(factors):
        for cell in range(table_at[factor + 1] - table_at[factor]):
            values[table_at[factor] + cell] = model.values[model.table_at[factor] + cell]
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            variable = model.variables[slot]
            _add_along(model, slot, messages, at, -1.0, values, table_at[factor])
            for label in range(model.labels[variable]):
                values[table_at[factors + variable] + label] += messages[at + label]
            at += model.labels[variable]


@inline
def _add_along(model: TabularModel, slot: int, vector: Array, at: int, sign: float, values: Array, cell: int) -> None:
    """Add a vector along one axis of the table that starts at `values[cell]`."""
    stride = model.strides[slot]
    first_slot = model.scope_at[model.owners[slot]]
    end = cell + model.strides[first_slot] * model.labels[model.variables[first_slot]]
    while cell < end:
        for label in range(model.labels[model.variables[slot]]):
            run_end = cell + stride
            amount = sign * vector[at + label]
            while cell < run_end:
                values[cell] += amount
                cell += 1


def pruned(model: TabularModel, labeling: Array, ceiling: float | None = None) -> TabularModel:
    """Forbid each entry that only worse labelings use, in a model made by `Restriction`.

    Each connected component has its own gap. With a ceiling, only entries go whose labelings are all above that.
    """
    minima = np.minimum.reduceat(model.values, model.table_at)
    costs = factor_costs(model, labeling)
    sizes = table_sizes(model)
    if not np.isfinite(minima).all():
        return model
    components = Components(model)
    gaps = widened_gap(components.sums(costs - minima), components.sums(np.abs(minima)))
    if ceiling is not None:
        gaps = np.full(len(gaps), widened_gap(ceiling - minima.sum(), np.abs(minima).sum()))
    checkpoint()
    excess = model.values - np.repeat(minima, sizes)
    _add_unaries(model, excess)
    checkpoint()
    values = np.where(excess > np.repeat(gaps[components.of_factor], sizes), np.inf, model.values)
    return model._replace(values=values)


@stored_kernel
def _add_unaries(model: TabularModel, excess: Float64s) -> None:
    """Add each variable's unary excess to that of its other factors, which it follows in any labeling."""
    for slot in range(len(model.labels), len(model.variables)):
        _add_along(
            model, slot, excess, model.table_at[model.variables[slot]], 1.0, excess, model.table_at[model.owners[slot]]
        )
