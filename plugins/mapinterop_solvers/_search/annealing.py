"""Simulated annealing, with each label's cost given its neighbours kept up to date."""

from __future__ import annotations

import math
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, kernel
from _mapinterop_runtime.scalars import lesser
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._exact.net import Net, cell_of, factor_costs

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
    def __init__(self, net: Net, labeling: Array) -> None:
        """`labeling` should be a local minimum: what it costs to leave it sets the scale of temperatures."""
        self._net, self.last_time = net, 0.0
        self._chain = _Chain(
            labeling.copy(),
            labeling.copy(),
            np.empty(net.label_at[-1]),
            np.empty(len(net.table_at), np.int64),
            np.zeros(2, np.int64),
            np.zeros(2),
        )
        _prepare(net, self._chain, inf)
        own, local = net.label_at[:-1] + labeling, self._chain.local
        with np.errstate(invalid="ignore"):
            rises = np.abs(local - np.repeat(local[own], net.labels))
        rises[~(rises > 0)] = inf
        least = np.minimum.reduceat(rises, net.label_at[:-1])
        costs = factor_costs(net, labeling)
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
        _prepare(self._net, chain, self._ceiling)

    def advance(self, work: float) -> Array | None:
        """Go on for about so many nanoseconds. At the end of the schedule, return the best labeling after any sweep."""
        self.last_time = work - _anneal(self._net, self._chain, self._schedule, self._ceiling, float(work))
        return self._chain.best.copy() if self._chain.counters[_SWEEP] == len(self._schedule) else None


@kernel
def _prepare(net: Net, chain: _Chain, ceiling: float) -> None:
    for k in range(len(chain.local)):
        chain.local[k] = 0.0
    for factor in range(len(net.table_at)):
        cell = chain.cells[factor] = cell_of(net, factor, chain.labeling)
        for slot in range(net.scope_at[factor], net.scope_at[factor + 1]):
            variable, stride = net.variables[slot], net.strides[slot]
            for label in range(net.labels[variable]):
                cost = net.values[cell + (label - chain.labeling[variable]) * stride]
                chain.local[net.label_at[variable] + label] += lesser(cost, ceiling)


@kernel
def _anneal(net: Net, chain: _Chain, schedule: Float64s, ceiling: float, work: float) -> float:
    random = chain.counters[_RANDOM]
    while chain.counters[_SWEEP] < len(schedule) and work > 0:
        temperature = schedule[chain.counters[_SWEEP]]
        for variable in range(len(net.labels)):
            first, old = net.label_at[variable], chain.labeling[variable]
            # Metropolis's test for every other label at once; one too dear to pass is not worth a random number.
            new, least = old, chain.local[first + old]
            reach = least + 12.0 * temperature
            for label in range(net.labels[variable]):
                cost = chain.local[first + label]
                if cost <= reach and label != old:
                    random = random * 6364136223846793005 + 1442695040888963407
                    cost += temperature * math.log(((random >> 32 & 0x7FFFFFFF) + 1) * 2.0**-31)
                    if cost < least:
                        new, least = label, cost
            work -= 20 + 8 * net.labels[variable]
            if new != old:
                chain.energies[_ENERGY] += chain.local[first + new] - chain.local[first + old]
                work -= _move(net, chain, variable, new, ceiling)
        chain.counters[_SWEEP] += 1
        if chain.energies[_ENERGY] < chain.energies[_BEST]:
            chain.energies[_BEST] = chain.energies[_ENERGY]
            for variable in range(len(net.labels)):
                chain.best[variable] = chain.labeling[variable]
    chain.counters[_RANDOM] = random
    return work


@inline
def _move(net: Net, chain: _Chain, variable: int, new: int, ceiling: float) -> int:
    work = 20
    for k in range(net.slots_at[variable], net.slots_at[variable + 1]):
        own = net.slots[k]
        factor, shift = net.owners[own], (new - chain.labeling[variable]) * net.strides[own]
        for slot in range(net.scope_at[factor], net.scope_at[factor + 1]):
            if slot != own:
                other, stride = net.variables[slot], net.strides[slot]
                cell, at, end = (
                    chain.cells[factor] - chain.labeling[other] * stride,
                    net.label_at[other],
                    net.label_at[other + 1],
                )
                work += 25 + 5 * (end - at)
                while at < end:
                    chain.local[at] += lesser(net.values[cell + shift], ceiling) - lesser(net.values[cell], ceiling)
                    cell, at = cell + stride, at + 1
        chain.cells[factor] += shift
    chain.labeling[variable] = new
    return work
