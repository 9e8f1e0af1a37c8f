"""Merging variables that are tied one to one: a table allows each label of either with just one of the other's.

The two links of a radio connection are tied so in frequency assignment. Apart, neither can change its label alone.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel, make_tabular
from _mapinterop_runtime.arrays import sizes_of
from _mapinterop_runtime.indices import distinct
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Int64s
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.formulas import TABLE
from mapinterop_solvers._models.tabular import step_labeling


class Ties(NamedTuple):
    """Each variable follows a leader with as many labels, which may be itself."""

    leaders: Int64s
    followed: Int64s  # at a variable's k-th label: which one it takes if its leader takes its own k-th


def ties_of(model: TabularModel) -> Ties | None:
    """Find the tied variables, or return None if there are none. Those in formulas are left alone."""
    count = len(model.labels)
    is_free = np.ones(count, bool)
    is_free[model.variables[(model.kinds != TABLE)[model.owners]]] = False
    pairs = np.flatnonzero((np.diff(model.scope_at) == 2) & (model.kinds == TABLE))
    first = model.variables[model.scope_at[pairs]]
    second = model.variables[model.scope_at[pairs] + 1]
    pairs = pairs[(model.labels[first] == model.labels[second]) & is_free[first] & is_free[second]]
    ties = Ties(np.arange(count), np.empty(model.label_at[-1], np.int64))
    if not _find_ties(model, pairs, np.empty(model.labels.max(initial=0), np.int64), ties):
        return None
    return ties


class Substitution:
    """A reduction whose `model` has only the leaders. Each of the source's tables is restated in terms of those."""

    def __init__(self, source: TabularModel, ties: Ties) -> None:
        self._ties = ties
        self._label_at = source.label_at[:-1]
        count = len(source.labels)
        self._stays = ties.leaders == np.arange(count)
        self._numbers = (np.cumsum(self._stays) - 1)[ties.leaders]
        owners, variables = np.divmod(distinct(source.owners * count + self._numbers[source.variables]), count)
        scope_at = offsets_of(np.bincount(owners, minlength=len(source.kinds)))
        labels = source.labels[self._stays]
        is_formula = source.kinds != TABLE
        table_at = offsets_of(np.where(is_formula, 2, sizes_of(labels, scope_at, variables)).astype(np.int64))
        self.model = make_tabular(labels, scope_at, variables, table_at[:-1], np.empty(table_at[-1]), source.kinds)
        _restate(source, Ties(self._numbers, ties.followed), table_at, np.zeros(len(labels), np.int64), self.model)

    def lift(self, labeling: Array) -> Array:
        return np.asarray(self._ties.followed[self._label_at + labeling[self._numbers]])

    def project(self, labeling: Array) -> Array:
        return np.asarray(labeling[self._stays])


@stored_kernel
def _find_ties(model: TabularModel, pairs: Int64s, partners: Int64s, ties: Ties) -> bool:
    """Let the later variable of each tied pair follow the earlier one's leader, and tell whether there is any."""
    is_found = False
    for variable in range(len(model.labels)):
        for label in range(model.labels[variable]):
            ties.followed[model.label_at[variable] + label] = label
    for k in range(len(pairs)):
        earlier = model.scope_at[pairs[k]]
        later = earlier + 1
        if model.variables[earlier] > model.variables[later]:
            earlier, later = later, earlier
        follower = model.variables[later]
        if ties.leaders[follower] == follower and _is_one_to_one(model, earlier, later, partners):
            is_found = True
            ties.leaders[follower] = model.variables[earlier]
            for label in range(model.labels[follower]):
                ties.followed[model.label_at[follower] + partners[label]] = label
    # A leader comes before its followers, and so already has its own final leader.
    for variable in range(len(model.labels)):
        leader = ties.leaders[variable]
        at = model.label_at[variable]
        if leader != ties.leaders[leader]:
            ties.leaders[variable] = ties.leaders[leader]
            for label in range(model.labels[variable]):
                partners[label] = ties.followed[at + ties.followed[model.label_at[leader] + label]]
            for label in range(model.labels[variable]):
                ties.followed[at + label] = partners[label]
    return is_found


@inline
def _is_one_to_one(model: TabularModel, slot: int, other_slot: int, partners: Array) -> bool:
    """Tell whether a square table allows just one entry in each row and column, and note each column's row."""
    labels = model.labels[model.variables[slot]]
    table = model.table_at[model.owners[slot]]
    for column in range(labels):
        partners[column] = -1
    for row in range(labels):
        allowed = 0
        for column in range(labels):
            if model.values[table + row * model.strides[slot] + column * model.strides[other_slot]] < inf:
                if allowed or partners[column] >= 0:
                    return False
                allowed += 1
                partners[column] = row
        if not allowed:
            return False
    return True


@stored_kernel
def _restate(source: TabularModel, ties: Ties, table_at: Int64s, labeling: Int64s, model: TabularModel) -> None:
    """Fill the tables of the new model. `labeling` is all zeros, and counts through each like an odometer."""
    work = 0
    for factor in range(len(source.kinds)):
        for cell in range(table_at[factor], table_at[factor + 1]):
            if source.kinds[factor] != TABLE:
                model.values[cell] = source.values[source.table_at[factor] + cell - table_at[factor]]
                continue
            origin = source.table_at[factor]
            for slot in range(source.scope_at[factor], source.scope_at[factor + 1]):
                variable = source.variables[slot]
                label = ties.followed[source.label_at[variable] + labeling[ties.leaders[variable]]]
                origin += source.strides[slot] * label
            model.values[cell] = source.values[origin]
            step_labeling(model, factor, labeling)
            work = paced(work + 4)
