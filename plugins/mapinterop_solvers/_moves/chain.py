"""A labeling for local search, with each label's cost given its neighbours kept up to date."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel, cell_of
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.formulas import ALL_AGREE, SEVERAL_DIFFER, TABLE, odd_one_out
from mapinterop_solvers._models.tabular import cost_at_distance

STEPS, RANDOM = range(2)  # the counters
ENERGY, BEST = range(2)


class Chain(NamedTuple):
    """The state of a local search.

    Entries above a ceiling, forbidden ones too, count as that much, so that the running sums do not lose precision.
    """

    labeling: Int64s
    best: Int64s
    local: Float64s
    cells: Int64s  # each factor's place in its table
    counters: Int64s
    energies: Float64s  # relative to the start


def new_chain(model: TabularModel) -> Chain:
    labelings = np.zeros((2, len(model.labels)), np.int64)
    cells = np.empty(len(model.table_at), np.int64)
    return Chain(labelings[0], labelings[1], np.empty(model.label_at[-1]), cells, np.zeros(2, np.int64), np.zeros(2))


def restart(model: TabularModel, chain: Chain, labeling: Array, ceiling: float, seed: int = 0) -> None:
    """Set the chain to this labeling, with the energy 0 and no steps taken."""
    chain.labeling[:] = labeling
    chain.best[:] = labeling
    chain.energies[ENERGY] = 0
    chain.energies[BEST] = math.inf
    chain.counters[STEPS] = 0
    chain.counters[RANDOM] = seed
    _prepare(model, chain, ceiling)


def label_rises(model: TabularModel, labeling: Array) -> Array:
    """Measure by how much each label alone would change the energy, in magnitude. No change counts as +inf."""
    chain = new_chain(model)
    restart(model, chain, labeling, math.inf)
    with np.errstate(invalid="ignore"):
        rises = np.abs(chain.local - np.repeat(chain.local[model.label_at[:-1] + labeling], model.labels))
    rises[~(rises > 0)] = math.inf
    return np.asarray(rises)


@inline
def note_if_best(chain: Chain) -> None:
    """Keep a copy of the labeling if its energy is the lowest so far."""
    if chain.energies[ENERGY] < chain.energies[BEST]:
        chain.energies[BEST] = chain.energies[ENERGY]
        for variable in range(len(chain.labeling)):
            chain.best[variable] = chain.labeling[variable]


@stored_kernel
def _prepare(model: TabularModel, chain: Chain, ceiling: float) -> None:
    """Work out each label's local cost from nothing."""
    for k in range(len(chain.local)):
        chain.local[k] = 0.0
    work = 0
    for factor in range(len(model.table_at)):
        if model.kinds[factor] != TABLE:
            work = paced(work + _add_formula(model, chain, factor, -1, 1.0, ceiling))
            continue
        cell = chain.cells[factor] = cell_of(model, factor, chain.labeling)
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            variable = model.variables[slot]
            stride = model.strides[slot]
            for label in range(model.labels[variable]):
                cost = model.values[cell + (label - chain.labeling[variable]) * stride]
                chain.local[model.label_at[variable] + label] += minimum(cost, ceiling)


@inline
def relabel(model: TabularModel, chain: Chain, variable: int, new: int, ceiling: float) -> int:
    """Give a variable a new label, and update its neighbours' local costs. Returns the estimated nanoseconds."""
    at = model.label_at[variable]
    work = 20
    chain.energies[ENERGY] += chain.local[at + new] - chain.local[at + chain.labeling[variable]]
    for k in range(model.slots_at[variable], model.slots_at[variable + 1]):
        own = model.slots[k]
        factor = model.owners[own]
        shift = (new - chain.labeling[variable]) * model.strides[own]
        if model.kinds[factor] != TABLE:
            old = chain.labeling[variable]
            for arriving in range(2):
                chain.labeling[variable] = new if arriving else old
                work += _add_formula(model, chain, factor, variable, 1.0 if arriving else -1.0, ceiling)
            chain.labeling[variable] = old
            continue
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            if slot != own:
                other = model.variables[slot]
                stride = model.strides[slot]
                cell = chain.cells[factor] - chain.labeling[other] * stride
                at = model.label_at[other]
                end = model.label_at[other + 1]
                work += 25 + 5 * (end - at)
                while at < end:
                    new_cost = minimum(model.values[cell + shift], ceiling)
                    chain.local[at] += new_cost - minimum(model.values[cell], ceiling)
                    cell += stride
                    at += 1
        chain.cells[factor] += shift
    chain.labeling[variable] = new
    return work


@inline
def _variable_at(variables: Array, slot: int) -> int:
    return variables[slot]  # type: ignore[no-any-return]


@inline
def _add_formula(model: TabularModel, chain: Chain, factor: int, skipped: int, sign: float, ceiling: float) -> int:
    """Add its costs to the labels of each of its variables but one, given the others' labels. Returns the work."""
    first = model.scope_at[factor]
    end = model.scope_at[factor + 1]
    work = 20
    if end - first == 2:
        for slot in range(first, end):
            variable = model.variables[slot]
            label = chain.labeling[model.variables[first + end - 1 - slot]]
            if variable == skipped:
                continue
            for own in range(model.labels[variable]):
                cost = cost_at_distance(model, factor, abs(own - label))
                chain.local[model.label_at[variable] + own] += sign * minimum(cost, ceiling)
                work += 3
        return work
    # Only differences between a variable's labels matter, and a Potts clique makes none unless all others agree.
    odd, common = odd_one_out(_variable_at, model.variables, first, end, chain.labeling)
    if odd != SEVERAL_DIFFER:
        if_equal = minimum(cost_at_distance(model, factor, 0), ceiling)
        change = if_equal - minimum(cost_at_distance(model, factor, 1), ceiling)
        first_affected = first if odd == ALL_AGREE else odd
        end_affected = end if odd == ALL_AGREE else odd + 1
        for slot in range(first_affected, end_affected):
            variable = model.variables[slot]
            if variable != skipped and common < model.labels[variable]:
                chain.local[model.label_at[variable] + common] += sign * change
    return work + end - first  # type: ignore[no-any-return]
