"""Recognising a packing problem: each variable may stand aside, and two others' labels either conflict or do not."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import cheapest_of_each, distinct, ragged_range
from _mapinterop_runtime.precision import GENEROUS_ERROR
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, FactorArrays, offsets_of
from mapinterop_solvers._models.graphs import WeightedGraph

# With more labels, the conflicts among one variable's own would outnumber all others.
_MOST_LABELS = 16


class ConflictGraph(NamedTuple):
    """A node for each label that costs less than its variable's idle one, and an edge for each two that conflict."""

    conflicts: WeightedGraph
    gains: Array  # by node
    variables: Array  # by node
    labels: Array  # by node
    idle: Array  # the labeling in which no node is chosen

    def chosen_in(self, labeling: Array) -> Array:
        """Mark the nodes of a labeling. Of two in conflict, only one is kept."""
        chosen = labeling[self.variables] == self.labels
        ends = self.conflicts.ends
        chosen[ends[chosen[ends[:, 0]] & chosen[ends[:, 1]], 1]] = False
        return np.asarray(chosen)

    def labeling_of(self, chosen: Array) -> Array:
        labeling = self.idle.copy()
        labeling[self.variables[chosen]] = self.labels[chosen]
        return labeling


def conflict_graph(arrays: FactorArrays) -> ConflictGraph | None:
    """Find the graph whose heaviest independent set is a best labeling, or return None if the model is no packing.

    A finite penalty counts as a conflict if it outweighs the gain of one of its two labels.
    """
    counts = arrays.label_counts
    if arrays.custom or counts.max(initial=0) > _MOST_LABELS or np.diff(arrays.scope_at).max(initial=0) != 2:
        return None
    label_at = offsets_of(counts)
    owners = np.repeat(np.arange(len(counts)), counts)
    idle = _idle_labels(arrays, label_at)
    found = None if idle is None else _costs_beyond(arrays, label_at, idle)
    if idle is None or found is None:
        return None
    gains, pairs, penalties = found

    is_node = gains > 0
    is_relevant = is_node[pairs].all(axis=1)
    if not is_relevant.any() or (penalties < gains[pairs].min(axis=1))[is_relevant].any():
        return None
    cells = np.flatnonzero(is_node)
    following = np.arange(1, len(cells) + 1)
    siblings = np.searchsorted(cells, label_at[owners[cells] + 1]) - following
    exclusive = np.column_stack([np.repeat(following - 1, siblings), ragged_range(following, siblings)])
    ends = np.concatenate([(np.cumsum(is_node) - 1)[pairs[is_relevant]], exclusive])
    keys = distinct(ends.min(axis=1) * len(cells) + ends.max(axis=1))
    conflicts = WeightedGraph(len(cells), np.column_stack(np.divmod(keys, len(cells))), np.ones(len(keys)))
    return ConflictGraph(conflicts, gains[cells], owners[cells], cells - label_at[owners[cells]], idle)


def _tables(arrays: FactorArrays, order: int) -> Iterator[tuple[Array, Array]]:
    """Yield the scopes and the tables of the factors of this order, in batches."""
    for batch in arrays.batches(np.flatnonzero(np.diff(arrays.scope_at) == order)):
        checkpoint()
        yield batch.scopes, arrays.tables(batch).astype(np.float64, copy=False)


def _unary_costs(arrays: FactorArrays, label_at: Array) -> Array:
    costs = np.zeros(label_at[-1])
    for scopes, tables in _tables(arrays, 1):
        np.add.at(costs, label_at[scopes] + np.arange(tables.shape[1]), tables)
    return costs


def _idle_labels(arrays: FactorArrays, label_at: Array) -> Array | None:
    """Guess each variable's idle label: the dearest that is never forbidden. Returns None if a variable has none."""
    costs = _unary_costs(arrays, label_at)
    is_allowed = costs < inf
    is_safe = is_allowed.copy()
    for scopes, tables in _tables(arrays, 2):
        rows, *labels = np.nonzero(tables == inf)
        cells = label_at[scopes[rows]] + np.column_stack(labels)
        is_safe[cells[is_allowed[cells].all(axis=1)]] = False
    if not np.logical_or.reduceat(is_safe, label_at[:-1]).all():
        return None
    return cheapest_of_each(np.where(is_safe, -costs, inf), label_at)


def _costs_beyond(arrays: FactorArrays, label_at: Array, idle: Array) -> tuple[Array, Array, Array] | None:
    """Measure all costs from the idle labeling: each label's gain alone, and the pairs that cost more together.

    Returns None if two labels gain by each other, as most models soon show.
    """
    costs = _unary_costs(arrays, label_at)
    is_allowed = costs < inf
    pairs = []
    penalties = []
    for scopes, tables in _tables(arrays, 2):
        rows = np.arange(len(tables))
        of_first = tables[rows, :, idle[scopes[:, 1]]]
        of_second = tables[rows, idle[scopes[:, 0]]]
        first_cells = label_at[scopes[:, :1]] + np.arange(tables.shape[1])
        second_cells = label_at[scopes[:, 1:]] + np.arange(tables.shape[2])
        np.add.at(costs, first_cells, of_first)
        np.add.at(costs, second_cells, of_second)
        of_neither = of_first[rows, idle[scopes[:, 0]]]
        with np.errstate(invalid="ignore"):  # Only labels that are not allowed make inf - inf.
            together = tables - of_first[:, :, None] - of_second[:, None, :] + of_neither[:, None, None]
        together[~(is_allowed[first_cells][:, :, None] & is_allowed[second_cells][:, None, :])] = 0
        noise = GENEROUS_ERROR * np.where(tables < inf, np.abs(tables), 0).max(axis=(1, 2), keepdims=True)
        if (together < -noise).any():
            return None
        which, *labels = np.nonzero(together > noise)
        pairs.append(label_at[scopes[which]] + np.column_stack(labels))
        penalties.append(together[together > noise])
    gains = np.repeat(costs[label_at[:-1] + idle], arrays.label_counts) - costs
    return gains, np.concatenate(pairs), np.concatenate(penalties)
