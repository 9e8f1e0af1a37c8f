"""A Markov chain for simulated annealing, with each label's cost given its neighbours kept up to date."""

from __future__ import annotations

import math
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import lesser
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.formulas import ALL_AGREE, SEVERAL_DIFFER, TABLE, odd_one_out
from mapinterop_solvers._models.tabular import TabularModel, cell_of, cost_at_distance, factor_costs

_SWEEP, _RANDOM = range(2)
_ENERGY, _BEST = range(2)
_COOLING = 12.0  # first temperature over last
_QUENCH = 3  # sweeps at temperature 0


class _Chain(NamedTuple):
    labeling: Int64s
    best: Int64s
    local: Float64s
    cells: Int64s  # each factor's place in its table
    counters: Int64s
    energies: Float64s  # relative to the start


class Annealer:
    def __init__(self, model: TabularModel, labeling: Array) -> None:
        """`labeling` should be a local minimum: what it costs to leave it sets the scale of temperatures."""
        self._model, self.last_time = model, 0.0
        self.start_time = 2.0 * float(model.labels[model.variables].sum())  # of `begin`, in nanoseconds
        self._chain = _Chain(
            labeling.copy(),
            labeling.copy(),
            np.empty(model.label_at[-1]),
            np.empty(len(model.table_at), np.int64),
            np.zeros(2, np.int64),
            np.zeros(2),
        )
        _prepare(model, self._chain, inf)
        own, local = model.label_at[:-1] + labeling, self._chain.local
        with np.errstate(invalid="ignore"):
            rises = np.abs(local - np.repeat(local[own], model.labels))
        rises[~(rises > 0)] = inf
        least = np.minimum.reduceat(rises, model.label_at[:-1])
        costs = factor_costs(model, labeling)
        costs = costs[np.isfinite(costs)]
        fallback = float(np.abs(costs).mean()) if costs.any() else 1.0
        self.scale = float(np.median(least[least < inf])) if (least < inf).any() else fallback
        # Dearer entries, forbidden ones too, count as this much, so that the running sums keep their digits.
        self._ceiling = float(costs.max(initial=0)) + 30 * self.scale

    def begin(self, labeling: Array, temperature: float, sweeps: int, rng: np.random.Generator) -> None:
        chain = self._chain
        chain.labeling[:], chain.best[:], chain.energies[:] = labeling, labeling, (0, inf)
        chain.counters[:] = 0, rng.integers(2**62)
        self._schedule = np.append(np.geomspace(temperature, temperature / _COOLING, sweeps), np.zeros(_QUENCH))
        _prepare(self._model, chain, self._ceiling)

    def advance(self, work: float) -> Array | None:
        """Go on for about so many nanoseconds. At the end of the schedule, return the best labeling after any sweep."""
        self.last_time = work - _anneal(self._model, self._chain, self._schedule, self._ceiling, float(work))
        return self._chain.best.copy() if self._chain.counters[_SWEEP] == len(self._schedule) else None


@stored_kernel
def _prepare(model: TabularModel, chain: _Chain, ceiling: float) -> None:
    for k in range(len(chain.local)):
        chain.local[k] = 0.0
    work = 0
    for factor in range(len(model.table_at)):
        if model.kinds[factor] != TABLE:
            work = paced(work + _add_formula(model, chain, factor, -1, 1.0, ceiling))
            continue
        cell = chain.cells[factor] = cell_of(model, factor, chain.labeling)
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            variable, stride = model.variables[slot], model.strides[slot]
            for label in range(model.labels[variable]):
                cost = model.values[cell + (label - chain.labeling[variable]) * stride]
                chain.local[model.label_at[variable] + label] += lesser(cost, ceiling)


@stored_kernel
def _anneal(model: TabularModel, chain: _Chain, schedule: Float64s, ceiling: float, work: float) -> float:
    random, pace = chain.counters[_RANDOM], 0
    while chain.counters[_SWEEP] < len(schedule) and work > 0:
        temperature = schedule[chain.counters[_SWEEP]]
        for variable in range(len(model.labels)):
            first, old = model.label_at[variable], chain.labeling[variable]
            # Metropolis's test for every other label at once; one too dear to pass is not worth a random number.
            new, least = old, chain.local[first + old]
            reach = least + 12.0 * temperature
            for label in range(model.labels[variable]):
                cost = chain.local[first + label]
                if cost <= reach and label != old:
                    random = random * 6364136223846793005 + 1442695040888963407
                    cost += temperature * math.log(((random >> 32 & 0x7FFFFFFF) + 1) * 2.0**-31)
                    if cost < least:
                        new, least = label, cost
            time = 20 + 8 * model.labels[variable]
            if new != old:
                chain.energies[_ENERGY] += chain.local[first + new] - chain.local[first + old]
                time += _move(model, chain, variable, new, ceiling)
            work, pace = work - time, paced(pace + time)
        chain.counters[_SWEEP] += 1
        if chain.energies[_ENERGY] < chain.energies[_BEST]:
            chain.energies[_BEST] = chain.energies[_ENERGY]
            for variable in range(len(model.labels)):
                chain.best[variable] = chain.labeling[variable]
    chain.counters[_RANDOM] = random
    return work


@inline
def _move(model: TabularModel, chain: _Chain, variable: int, new: int, ceiling: float) -> int:
    work = 20
    for k in range(model.slots_at[variable], model.slots_at[variable + 1]):
        own = model.slots[k]
        factor, shift = model.owners[own], (new - chain.labeling[variable]) * model.strides[own]
        if model.kinds[factor] != TABLE:
            old = chain.labeling[variable]
            for arriving in range(2):
                chain.labeling[variable] = new if arriving else old
                work += _add_formula(model, chain, factor, variable, 1.0 if arriving else -1.0, ceiling)
            chain.labeling[variable] = old
            continue
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            if slot != own:
                other, stride = model.variables[slot], model.strides[slot]
                cell, at, end = (
                    chain.cells[factor] - chain.labeling[other] * stride,
                    model.label_at[other],
                    model.label_at[other + 1],
                )
                work += 25 + 5 * (end - at)
                while at < end:
                    chain.local[at] += lesser(model.values[cell + shift], ceiling) - lesser(model.values[cell], ceiling)
                    cell, at = cell + stride, at + 1
        chain.cells[factor] += shift
    chain.labeling[variable] = new
    return work


@inline
def _variable_at(variables: Array, slot: int) -> int:
    return variables[slot]  # type: ignore[no-any-return]


@inline
def _add_formula(model: TabularModel, chain: _Chain, factor: int, skipped: int, sign: float, ceiling: float) -> int:
    """Add its costs to the labels of each of its variables but one, given the others' labels. Returns the work."""
    first, end, work = model.scope_at[factor], model.scope_at[factor + 1], 20
    if end - first == 2:
        for slot in range(first, end):
            variable, label = model.variables[slot], chain.labeling[model.variables[first + end - 1 - slot]]
            for own in range(0 if variable == skipped else model.labels[variable]):
                cost = cost_at_distance(model, factor, abs(own - label))
                chain.local[model.label_at[variable] + own] += sign * lesser(cost, ceiling)
                work += 3
        return work
    # Only differences between a variable's labels matter, and a Potts clique makes none unless all others agree.
    odd, common = odd_one_out(_variable_at, model.variables, first, end, chain.labeling)
    if odd != SEVERAL_DIFFER:
        change = lesser(cost_at_distance(model, factor, 0), ceiling) - lesser(
            cost_at_distance(model, factor, 1), ceiling
        )
        for slot in range(first if odd == ALL_AGREE else odd, end if odd == ALL_AGREE else odd + 1):
            variable = model.variables[slot]
            if variable != skipped and common < model.labels[variable]:
                chain.local[model.label_at[variable] + common] += sign * change
    return work + end - first  # type: ignore[no-any-return]
