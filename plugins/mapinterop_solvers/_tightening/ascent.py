"""Raising the bound of a growing set of regions, with soft minima whose temperature falls as progress slows."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from math import inf

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import median
from _mapinterop_runtime.kernels import stored_kernel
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

_SWEEPS = 12  # between two looks at the bound, in the first run
_SLOW = 0.03  # of the gap, gained in so many sweeps
_ROUNDINGS = 3  # from different roots; each goes wrong in other places
_COOLING = 0.6
_FIRST_HEAT, _HOTTEST, _COLDEST = 0.25, 0.4, 0.01  # of the gap for each region
_WORTH_ANOTHER_RUN = 0.003  # of the gap
_SOFT_TIME, _PLAIN_TIME = 20.0, 8.0  # nanoseconds for each entry and link


class Tightening:
    """For a model whose factors, all as tables, have at most CLUSTER_ENTRIES."""

    def __init__(self, standing: ModelIncumbent, messages: Array, rng: np.random.Generator) -> None:
        """Make the regions, with these messages moved into their costs. There is a message for each slot."""
        self._standing = standing
        self._rng = rng
        tables = tabulated(standing.model, TableBudget(inf))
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
        """Ever slower runs, until one gains next to nothing. Yields its time in nanoseconds, by estimate."""
        standing, sweeps, before = self._standing, _SWEEPS, -inf
        self._clusters.link_cliques()
        yield self._clusters.time
        yield from self._climb(0.0, sweeps // 3)
        while not standing.is_settled and standing.bound - before > _WORTH_ANOTHER_RUN * self._gap(standing.bound):
            before = standing.bound if sweeps > _SWEEPS else -inf
            yield from self._anneal(sweeps)
            sweeps *= 3

    def _anneal(self, sweeps: int) -> Iterator[float]:
        """Whenever the bound slows, clusters are added. When those bring little too, it cools."""
        standing, clusters, regions = self._standing, self._clusters, self.regions
        bound = with_fewer = standing.bound
        temperature = _FIRST_HEAT * self._gap(bound) / len(regions.table_at)
        while temperature > 1e-290:
            before, bound = bound, (yield from self._climb(temperature, sweeps))
            if standing.is_settled:
                return
            gap, count = self._gap(bound), len(regions.table_at)
            if bound - before > _SLOW * gap:
                continue
            clusters.add_frustrated(temperature)
            yield clusters.time + self._round()
            if (
                bound - with_fewer <= _SLOW * gap
                or count == len(regions.table_at)
                or temperature > _HOTTEST * gap / count
            ):
                temperature *= _COOLING
            if temperature < _COLDEST * gap / count:
                break
            with_fewer = bound
        yield from self._climb(0.0, sweeps)
        yield self._round()

    def _gap(self, bound: float) -> float:
        """Without a finite labeling, the spread of the costs stands in."""
        if self._standing.energy < inf:
            return max(0.0, self._standing.energy - bound)
        finite = self._standing.model.values[self._standing.model.values < inf]
        return float(np.abs(finite - median(finite)).mean()) * len(self.regions.labels) if len(finite) else 0.0

    def _climb(self, temperature: float, sweeps: int) -> Generator[float, None, float]:
        for _ in range(sweeps):
            yield 1e4 + (_SOFT_TIME if temperature else _PLAIN_TIME) * self.regions.sweep(temperature)
        bound = self.regions.bound() - self._error
        self._standing.raise_bound(bound)
        yield 1e5 + 2 * _PLAIN_TIME * self.regions.work
        return bound

    def _round(self) -> float:
        model, count = self.regions.as_model(), len(self.regions.labels)
        for _ in range(_ROUNDINGS):
            labeling, order = np.full(count, -1), np.append(self._rng.permutation(count), np.empty(count, np.int64))
            _round_outwards(model, order, np.empty(2 * model.labels.max(initial=0)), labeling)
            self._standing.offer(labeling)
        return _ROUNDINGS * (3e5 + 3 * _PLAIN_TIME * self.regions.work)


@stored_kernel
def _round_outwards(model: TabularModel, order: Int64s, costs: Float64s, labeling: Int64s) -> None:
    """Breadth first, each variable takes its best label given those before it. `order` has roots, then the queue."""
    count, half, work = len(labeling), len(costs) // 2, 0
    done = queued = count
    for root in range(count):
        if labeling[order[root]] == -1:
            order[queued], queued = order[root], queued + 1
        while done < queued:
            variable, done, best = order[done], done + 1, 0
            labels, labeling[variable] = model.labels[variable], -2
            for label in range(labels):
                costs[label] = 0.0
            for k in range(model.slots_at[variable], model.slots_at[variable + 1]):
                own, factor = model.slots[k], model.owners[model.slots[k]]
                first, end = model.scope_at[factor], model.scope_at[factor + 1]
                for label in range(labels):
                    costs[half + label] = inf
                start, cells = model.table_at[factor], 1
                for slot in range(first, end):
                    other = model.variables[slot]
                    if labeling[other] == -1:
                        order[queued], queued, labeling[other] = other, queued + 1, -2
                    start += model.strides[slot] * labeling[other] if labeling[other] >= 0 else 0
                    cells *= model.labels[other] if labeling[other] < 0 else 1
                for rest in range(cells):
                    cell, label = start, 0
                    for slot in range(first, end):
                        if labeling[model.variables[slot]] < 0:
                            rest, digit = divmod(rest, model.labels[model.variables[slot]])
                            cell, label = cell + digit * model.strides[slot], digit if slot == own else label
                    if model.values[cell] < costs[half + label]:
                        costs[half + label] = model.values[cell]
                for label in range(labels):
                    costs[label] += costs[half + label]
                work = paced(work + 32 * cells)
            for label in range(labels):
                best = label if costs[label] < costs[best] else best
            labeling[variable] = best
