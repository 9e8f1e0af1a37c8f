"""The connected components of a tabular model. Each can take its best labeling from another source."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.scalars import greater, lesser
from _mapinterop_runtime.signatures import Bools, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.tabular import TabularModel, factor_costs


class Components:
    """The connected components, numbered from 0, of all variables or of those in a mask.

    One more, the last, has the other variables and the factors that depend on nothing else.
    """

    def __init__(self, model: TabularModel, among: Array | None = None) -> None:
        among = np.ones(len(model.labels), bool) if among is None else among
        roots, firsts = np.arange(len(model.labels)), np.empty(len(model.table_at), np.int64)
        _join(model.scope_at, model.variables, among, roots, firsts)
        is_root = among & (roots == np.arange(len(roots)))
        self.count = int(is_root.sum()) + 1
        self.of_variable = np.where(among, (np.cumsum(is_root) - 1)[roots], self.count - 1)
        self.of_factor = np.append(self.of_variable, self.count - 1)[firsts]

    def sums(self, by_factor: Array) -> Array:
        return np.bincount(self.of_factor, by_factor, self.count).astype(np.float64, copy=False)

    def better(self, model: TabularModel, labeling: Array, other: Array) -> Array:
        """In each component, the one that breaks fewer constraints or else costs less; on a tie, the other."""
        broken, costs = [], []
        for each in (factor_costs(model, labeling), factor_costs(model, other)):
            broken.append(self.sums(each == np.inf))
            costs.append(self.sums(np.where(each == np.inf, 0.0, each)))
        keeps = (broken[0] < broken[1]) | ((broken[0] == broken[1]) & (costs[0] < costs[1]))
        return np.where(keeps[self.of_variable], labeling, other)


def roots_of(count: int, ends: Array) -> Array:
    """For each node of a graph with a row for each edge, the lowest node of its component."""
    roots, pairs = np.arange(count), 2 * np.arange(len(ends) + 1)
    _join(pairs, ends.astype(np.int64).ravel(), np.ones(count, bool), roots, np.empty(len(ends), np.int64))
    return roots


@stored_kernel
def _join(scope_at: Int64s, variables: Int64s, among: Bools, roots: Int64s, firsts: Int64s) -> None:
    """Union-find; a variable points to a lower one, so one pass in order ends with each pointing to its root."""
    for factor in range(len(firsts)):
        firsts[factor] = -1
        for slot in range(scope_at[factor], scope_at[factor + 1]):
            a = variables[slot]
            if among[a] and firsts[factor] < 0:
                firsts[factor] = a
            b = firsts[factor] if among[a] else a
            while a != b:
                a, b = greater(a, b), lesser(a, b)
                above = roots[a]
                roots[a] = lesser(above, b)
                a = b if above == a else above
    for variable in range(len(roots)):
        roots[variable] = roots[roots[variable]]
