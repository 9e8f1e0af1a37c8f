"""Raising the bound of a growing set of regions, with soft minima whose temperature falls as progress slows."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from math import inf

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import median
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.budget import CLUSTER_ENTRIES, TableBudget
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.restriction import Restriction
from mapinterop_solvers._models.tabular import tabulated
from mapinterop_solvers._presolve.pruning import NewCosts, reparametrised
from mapinterop_solvers._tightening.clusters import Clusters
from mapinterop_solvers._tightening.regions import Regions

# The first annealing looks at the bound after so many sweeps, and each later one after three times as many.
_SWEEPS = 12
# The bound is slow if it closes less than this share of the gap between two looks.
_SLOW_PROGRESS = 0.03
# A rounding starts from so many different roots, since each goes wrong in other places.
_ROUNDINGS = 3
_COOLING_FACTOR = 0.6
# Temperatures as shares of the gap for each region: the first, one that is always lowered, and the last.
_FIRST_HEAT = 0.25
_HOTTEST = 0.4
_COLDEST = 0.01
# Another annealing follows if the last has closed this share of the gap.
_WORTH_ANOTHER_RUN = 0.003
# Estimates of the time for each entry and link.
_SOFT_NS_PER_WORK = 20.0
_PLAIN_NS_PER_WORK = 8.0

# What a variable has in place of a label during rounding.
_UNSEEN = -1
_QUEUED = -2


class Tightening:
    """Cluster pursuit (Sontag et al., 2008), for a model whose factors have at most CLUSTER_ENTRIES as tables."""

    def __init__(self, incumbent: ModelIncumbent, messages: Array, rng: np.random.Generator) -> None:
        """Make the regions, with these messages moved into their costs. There is a message for each slot."""
        self._incumbent = incumbent
        self._rng = rng
        tables = tabulated(incumbent.model, TableBudget(inf))
        assert tables is not None
        moved = reparametrised(tables, messages)
        self._error = moved.error
        # The regions need a unary for each variable, and then one table for each scope, which ascends.
        every_label = np.ones(tables.label_at[-1], bool)
        self.regions = Regions(Restriction(moved.model, every_label, keeps_single_labels=True).model)
        self._clusters = Clusters(self.regions, CLUSTER_ENTRIES, rng)

    def new_costs(self) -> NewCosts:
        """Write the model with its clusters as tables, and with all messages moved into them."""
        self.regions.renew_tables()
        return NewCosts(self.regions.as_model(), self._error + self.regions.moving_error())

    def run(self) -> Iterator[float]:
        """Anneal ever more slowly, until a run gains next to nothing. Yields its estimated nanoseconds."""
        incumbent = self._incumbent
        sweeps = _SWEEPS
        before = -inf
        self._clusters.link_cliques()
        yield self._clusters.spent_ns
        yield from self._climb(0.0, sweeps // 3)
        while not incumbent.is_settled and incumbent.bound - before > _WORTH_ANOTHER_RUN * self._gap(incumbent.bound):
            before = incumbent.bound if sweeps > _SWEEPS else -inf
            yield from self._anneal(sweeps)
            sweeps *= 3

    def _anneal(self, sweeps: int) -> Iterator[float]:
        """Sweep, and add clusters whenever the bound slows. When those bring little too, cool."""
        incumbent = self._incumbent
        clusters = self._clusters
        regions = self.regions
        bound = with_fewer = incumbent.bound
        temperature = _FIRST_HEAT * self._gap(bound) / len(regions.table_at)
        while temperature > 1e-290:
            before = bound
            bound = yield from self._climb(temperature, sweeps)
            if incumbent.is_settled:
                return
            gap = self._gap(bound)
            count = len(regions.table_at)
            if bound - before > _SLOW_PROGRESS * gap:
                continue
            clusters.add_frustrated(temperature)
            yield clusters.spent_ns + self._round()
            if (
                bound - with_fewer <= _SLOW_PROGRESS * gap
                or count == len(regions.table_at)
                or temperature > _HOTTEST * gap / count
            ):
                temperature *= _COOLING_FACTOR
            if temperature < _COLDEST * gap / count:
                break
            with_fewer = bound
        yield from self._climb(0.0, sweeps)
        yield self._round()

    def _gap(self, bound: float) -> float:
        """Give the gap above this bound. Without a finite labeling, the spread of the costs stands in."""
        if self._incumbent.energy < inf:
            return max(0.0, self._incumbent.energy - bound)
        finite = self._incumbent.model.values[self._incumbent.model.values < inf]
        return float(np.abs(finite - median(finite)).mean()) * len(self.regions.labels) if len(finite) else 0.0

    def _climb(self, temperature: float, sweeps: int) -> Generator[float, None, float]:
        """Do so many sweeps at this temperature, and return the bound."""
        for _ in range(sweeps):
            yield 1e4 + (_SOFT_NS_PER_WORK if temperature else _PLAIN_NS_PER_WORK) * self.regions.sweep(temperature)
        bound = self.regions.bound() - self._error
        self._incumbent.raise_bound(bound)
        yield 1e5 + 2 * _PLAIN_NS_PER_WORK * self.regions.work
        return bound

    def _round(self) -> float:
        """Offer some roundings of the reparametrised costs, and return the estimated nanoseconds."""
        model = self.regions.as_model()
        count = len(self.regions.labels)
        for _ in range(_ROUNDINGS):
            labeling = np.full(count, _UNSEEN)
            order = np.append(self._rng.permutation(count), np.empty(count, np.int64))
            _round_outwards(model, order, np.empty(2 * model.labels.max(initial=0)), labeling)
            self._incumbent.offer(labeling)
        return _ROUNDINGS * (3e5 + 3 * _PLAIN_NS_PER_WORK * self.regions.work)


@stored_kernel
def _round_outwards(model: TabularModel, order: Int64s, costs: Float64s, labeling: Int64s) -> None:
    """Give each variable its best label given those before it, breadth first. `order` has roots, and then the queue."""
    count = len(labeling)
    done = count
    queued = count
    work = 0
    for root in range(count):
        if labeling[order[root]] == _UNSEEN:
            order[queued] = order[root]
            queued += 1
        while done < queued:
            variable = order[done]
            done += 1
            labeling[variable] = _QUEUED
            for label in range(model.labels[variable]):
                costs[label] = 0.0
            for k in range(model.slots_at[variable], model.slots_at[variable + 1]):
                factor = model.owners[model.slots[k]]
                for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                    if labeling[model.variables[slot]] == _UNSEEN:
                        labeling[model.variables[slot]] = _QUEUED
                        order[queued] = model.variables[slot]
                        queued += 1
                work = paced(work + 32 * _add_min_marginal(model, model.slots[k], labeling, costs))
            best = 0
            for label in range(model.labels[variable]):
                if costs[label] < costs[best]:
                    best = label
            labeling[variable] = best


@inline
def _add_min_marginal(model: TabularModel, own_slot: int, labeling: Array, costs: Array) -> int:
    """Add a factor's min-marginal for this slot, given the labels so far, and return how many cells that has read.

    The second half of `costs` is scratch memory.
    """
    first = model.scope_at[model.owners[own_slot]]
    end = model.scope_at[model.owners[own_slot] + 1]
    start = model.table_at[model.owners[own_slot]]
    cells = 1
    for slot in range(first, end):
        variable = model.variables[slot]
        if labeling[variable] >= 0:
            start += model.strides[slot] * labeling[variable]
        else:
            cells *= model.labels[variable]

    minima = len(costs) // 2
    labels = model.labels[model.variables[own_slot]]
    for label in range(labels):
        costs[minima + label] = inf
    for number in range(cells):
        digits_left = number
        cell = start
        label = 0
        for slot in range(first, end):
            if labeling[model.variables[slot]] < 0:
                digits_left, digit = divmod(digits_left, model.labels[model.variables[slot]])
                cell += digit * model.strides[slot]
                if slot == own_slot:
                    label = digit
        if model.values[cell] < costs[minima + label]:
            costs[minima + label] = model.values[cell]
    for label in range(labels):
        costs[label] += costs[minima + label]
    return cells
