"""The connected components of a model, by union-find."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import order_by
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Bools, Int32s, Int64s
from mapinterop.plugin import Array, FactorArrays, offsets_of
from mapinterop_solvers._models.tabular import factor_costs


class Components:
    """The connected components of a tabular model, or of the variables in a mask, numbered from 0.

    One more, the last, has the other variables and the factors that depend on nothing else.
    """

    def __init__(self, model: TabularModel, among: Array | None = None) -> None:
        if among is None:
            among = np.ones(len(model.labels), bool)
        roots = np.arange(len(model.labels))
        first_variables = np.empty(len(model.table_at), np.int64)
        _join(model.scope_at, model.variables, among, roots, first_variables)
        is_root = among & (roots == np.arange(len(roots)))
        self.count = int(is_root.sum()) + 1
        self.of_variable = np.where(among, (np.cumsum(is_root) - 1)[roots], self.count - 1)
        self.of_factor = np.append(self.of_variable, self.count - 1)[first_variables]

    def sums(self, by_factor: Array) -> Array:
        """Add up a number for each factor within each component."""
        return np.bincount(self.of_factor, by_factor, self.count).astype(np.float64, copy=False)

    def better(self, model: TabularModel, labeling: Array, other: Array) -> Array:
        """In each component, take the labeling that breaks fewer constraints or else costs less; on a tie, `other`."""
        broken, cost = self._broken_and_cost(model, labeling)
        other_broken, other_cost = self._broken_and_cost(model, other)
        keeps = (broken < other_broken) | ((broken == other_broken) & (cost < other_cost))
        return np.where(keeps[self.of_variable], labeling, other)

    def _broken_and_cost(self, model: TabularModel, labeling: Array) -> tuple[Array, Array]:
        costs = factor_costs(model, labeling)
        is_broken = costs == np.inf
        return self.sums(is_broken), self.sums(np.where(is_broken, 0.0, costs))


class ProblemComponents:
    """The connected components of a problem's own arrays, in which every factor has a variable.

    Attributes:
        of_variable: Each variable's component. They are numbered in the order of their first variables.
        slots: By component, its variable-factor pairs.
        is_tree: By component, whether its factor graph has no cycle.
    """

    def __init__(self, arrays: FactorArrays) -> None:
        self._arrays = arrays
        self.of_variable = np.arange(len(arrays.label_counts))
        count = _number_components(arrays.scope_at, arrays.variables, self.of_variable)
        if count == 1:
            # This is the usual case, and on an image each further pass over the arrays would show.
            self.slots = np.array([len(arrays.variables)])
            nodes = np.array([len(arrays.label_counts) + len(arrays.kinds)])
        else:
            self.slots = np.bincount(self.of_factor, np.diff(arrays.scope_at), count).astype(np.int64)
            nodes = np.bincount(self.of_variable, minlength=count) + np.bincount(self.of_factor, minlength=count)
        self.is_tree = self.slots == nodes - 1

    @cached_property
    def of_factor(self) -> Array:
        return self.of_variable[self._arrays.variables[self._arrays.scope_at[:-1]]]

    @property
    def bits(self) -> Array:
        """By component, the binary logarithm of the number of its labelings."""
        return np.bincount(self.of_variable, np.log2(self._arrays.label_counts), len(self.slots))

    def has_any(self, factor_mask: Array) -> Array:
        """Tell for each component whether it has a factor of the mask."""
        found = np.zeros(len(self.slots), bool)
        if factor_mask.any():
            found[self.of_factor[factor_mask]] = True
        return found

    def members(self, is_chosen: Array) -> tuple[Array, Array]:
        """List the variables and the factors of the chosen components."""
        if is_chosen.all():
            return np.arange(len(self.of_variable)), np.arange(len(self._arrays.kinds))
        return np.flatnonzero(is_chosen[self.of_variable]), np.flatnonzero(is_chosen[self.of_factor])

    def batches(self, is_chosen: Array, slots: int) -> Iterator[tuple[Array, Array]]:
        """Yield the variables and the factors of the chosen components, in batches of about so many slots."""
        if not is_chosen.any():
            return
        chosen_slots = self.slots * is_chosen
        batch_of = (np.cumsum(chosen_slots) - chosen_slots) // slots
        count = int(batch_of[is_chosen].max()) + 1
        batch_of[~is_chosen] = count
        variables = _grouped(batch_of[self.of_variable], count + 1)
        factors = _grouped(batch_of[self.of_factor], count + 1)
        for batch in range(count):
            if len(variables[batch]):
                yield variables[batch], factors[batch]


def _grouped(keys: Array, count: int) -> list[Array]:
    """List the positions of each key from 0 to below `count`."""
    return np.split(order_by(keys, count), offsets_of(np.bincount(keys, minlength=count))[1:-1])


def roots_of(count: int, ends: Array) -> Array:
    """For each node of a graph with a row of `ends` for each edge, find the lowest node of its component."""
    roots = np.arange(count)
    scope_at = 2 * np.arange(len(ends) + 1)
    _join(scope_at, ends.astype(np.int64).ravel(), np.ones(count, bool), roots, np.empty(len(ends), np.int64))
    return roots


@inline
def root_of(parents: Array, node: int) -> int:
    """Find the lowest node of a set, and halve the path to it on the way."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@inline
def _unite(parents: Array, a: int, b: int) -> None:
    """Join the sets of two nodes. Every node points to a lower one, or to itself."""
    a = root_of(parents, a)
    b = root_of(parents, b)
    parents[maximum(a, b)] = minimum(a, b)


@stored_kernel
def _join(scope_at: Int64s, variables: Int64s, among: Bools, roots: Int64s, first_variables: Int64s) -> None:
    """Point each variable of the mask to the lowest of its component, and note each factor's first one, or -1."""
    for factor in range(len(first_variables)):
        first = -1
        for slot in range(scope_at[factor], scope_at[factor + 1]):
            variable = variables[slot]
            if among[variable]:
                if first < 0:
                    first = variable
                _unite(roots, variable, first)
        first_variables[factor] = first
    for variable in range(len(roots)):
        roots[variable] = roots[roots[variable]]


@stored_kernel
def _number_components(scope_at: Int64s, variables: Int32s, components: Int64s) -> int:
    """Turn `components` from each variable's own number into that of its component, and return how many there are."""
    for factor in range(len(scope_at) - 1):
        for slot in range(scope_at[factor] + 1, scope_at[factor + 1]):
            _unite(components, variables[slot], variables[scope_at[factor]])
    count = 0
    for variable in range(len(components)):
        if components[variable] == variable:
            components[variable] = count
            count += 1
        else:
            components[variable] = components[components[variable]]  # That one is lower, and so has its number.
    return count
