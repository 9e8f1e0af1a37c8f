"""Factors of three or more variables whose cost depends only on which labels are equal (Kappes et al., 2016)."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, FactorArrays, Kind

MOST_PARTITIONED = 6  # variables in a factor that has a cost for each partition of them


class Hyperedges(NamedTuple):
    """Factors of one kind and order. A case is which of a factor's pairs are cut.

    A Potts function has the pairs of its first variable, and two cases: that none is cut, and all the rest.
    """

    pairs: Array  # of each factor: its pairs of variables, and later the numbers of those edges
    cases: Array | None  # a row of the cut pairs for each; None for Potts functions
    costs: Array  # by factor and case; later, above the least

    def energy(self, is_cut: Array) -> float:
        """Return the factors' total cost, given which edges are cut."""
        cuts = is_cut[self.pairs]
        cases = np.asarray(cuts.any(axis=1), np.int64) if self.cases is None else _case_numbers(self.cases, cuts)
        return float(self.costs[np.arange(len(cases)), cases].sum())

    def pulls(self, cap: float) -> Array:
        """Estimate what cutting each pair of each factor costs, for the heuristics, which know only edges."""
        costs = np.minimum(self.costs, cap)
        if self.cases is None:
            return np.broadcast_to((costs[:, 1:] - costs[:, :1]) / self.pairs.shape[1], self.pairs.shape)
        cut = self.cases
        joined = ~self.cases
        return np.asarray(costs @ (cut / cut.sum(axis=0) - joined / joined.sum(axis=0)))


def hyperedges_of(arrays: FactorArrays, factors: Array) -> Iterator[tuple[Array, Hyperedges]]:
    """Group factors by kind and order. Yields the members that are no hyperedges, and the group.

    The group is meaningless unless all its members are hyperedges.
    """
    for kind, members, scopes in arrays.by_order(factors):
        checkpoint()
        order = scopes.shape[1]
        if kind == Kind.POTTS:
            pairs = np.stack([np.broadcast_to(scopes[:, :1], scopes[:, 1:].shape), scopes[:, 1:]], axis=2)
            yield members[:0], Hyperedges(pairs, None, arrays.values[arrays.function_at[members, None] + [1, 0]])
            continue
        fits = (arrays.label_counts[scopes].min(axis=1) >= order) & (2 <= order <= MOST_PARTITIONED)
        fits[fits] = _only_equality_counts(arrays, kind, members[fits])
        if not fits.all():
            yield members[~fits], Hyperedges(members[:0], None, members[:0])
            continue
        partitions = _partitions(order)
        ends = np.column_stack(np.triu_indices(order, 1))
        each = members.repeat(len(partitions))
        labels = np.tile(partitions, (len(members), 1))
        costs = arrays.costs(kind, each, scopes.repeat(len(partitions), axis=0), labels).reshape(len(members), -1)
        yield members[:0], Hyperedges(scopes[:, ends], _cuts(partitions), costs)


def _only_equality_counts(arrays: FactorArrays, kind: Kind, factors: Array) -> Array:
    """Tell for each factor whether its cost depends only on which of its labels are equal."""
    if kind == Kind.CUSTOM:
        return np.array([arrays.custom[at].compares_labels_only for at in arrays.function_at[factors]], bool)
    fits = np.zeros(len(arrays.kinds), bool)
    if kind > Kind.TABLE32:
        return fits[factors]
    for batch in arrays.batches(factors):
        checkpoint()
        partitions = _partitions(len(batch.shape))
        cells = np.indices(batch.shape).reshape(len(batch.shape), -1).T
        examples = np.ravel_multi_index(tuple(partitions.T), batch.shape)[
            _case_numbers(_cuts(partitions), _cuts(cells))
        ]
        tables = arrays.tables(batch).reshape(len(batch.factors), -1)
        fits[batch.factors] = (tables == tables[:, examples]).all(axis=1)
    return fits[factors]


@cache
def _partitions(order: int) -> Array:
    """List one labeling for each partition of `order` variables, as restricted growth strings."""
    labelings = np.indices(range(1, order + 1)).reshape(order, -1).T
    return np.asarray(labelings[(np.diff(np.maximum.accumulate(labelings, axis=1), axis=1) <= 1).all(axis=1)])


def _cuts(labelings: Array) -> Array:
    """Tell for each labeling which pairs of its variables have different labels."""
    first, second = np.triu_indices(labelings.shape[1], 1)
    return np.asarray(labelings[:, first] != labelings[:, second])


def _case_numbers(cases: Array, cuts: Array) -> Array:
    """Find each row of `cuts` among the rows of `cases`."""
    bits = 1 << np.arange(cases.shape[1])
    numbers = np.zeros(1 << cases.shape[1], np.int64)
    numbers[cases @ bits] = np.arange(len(cases))
    return np.asarray(numbers[cuts @ bits])


def spread(costs: Array) -> float:
    """Add up each factor's largest finite cost."""
    return float(np.where(costs < inf, costs, 0).max(axis=1).sum())
