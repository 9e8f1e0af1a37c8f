"""Recognising a forest, and the order in which one pass each way is exact on it."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.scalars import maximum
from _mapinterop_runtime.signatures import Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.components import roots_of
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._schedules.matchings import scopes_of


def forest_levels(lowered: LoweredModel) -> Array | None:
    """Give each variable a level above its children's, and unlike its siblings' in a clique. None with a cycle."""
    orders, variables = (column.astype(np.int64) for column in scopes_of(lowered))
    count = len(lowered.label_counts)
    if len(variables) - len(orders) >= max(1, count):
        return None
    owners = np.repeat(np.arange(len(orders)), orders)
    factors_left = np.zeros(count, np.int64)
    variables_left = np.zeros(len(orders), np.int64)
    np.add.at(factors_left, variables, owners)
    np.add.at(variables_left, owners, variables)
    degrees = np.bincount(variables, minlength=count)
    levels = np.zeros(count, np.int64)
    _peel(degrees, factors_left, orders, variables_left, np.zeros_like(orders), levels)
    return None if degrees.any() else levels


@stored_kernel
def _peel(
    degrees: Int64s, factors_left: Int64s, orders: Int64s, variables_left: Int64s, heights: Int64s, levels: Int64s
) -> None:
    """Take off leaves. The two `left` arrays hold sums of numbers, so where only one is left, they name it."""
    for first in range(len(degrees)):
        leaf = first
        while leaf <= first and degrees[leaf] == 1:
            factor = factors_left[leaf]
            degrees[leaf] = 0
            levels[leaf] = maximum(levels[leaf], heights[factor])
            heights[factor] = levels[leaf] + 1
            orders[factor] -= 1
            variables_left[factor] -= leaf
            if orders[factor] == 1:
                leaf = variables_left[factor]
                degrees[leaf] -= 1
                factors_left[leaf] -= factor
                levels[leaf] = maximum(levels[leaf], heights[factor])


def edge_appearances(lowered: LoweredModel) -> Array:
    """Give each variable the share of its component's factors that a spanning tree holds.

    That is the mean edge appearance probability of tree-reweighted belief propagation (Wainwright et al., 2005).
    """
    orders, variables = scopes_of(lowered)
    count = len(lowered.label_counts)
    is_within = np.diff(np.repeat(np.arange(len(orders)), orders)) == 0
    ends = np.column_stack([variables[:-1], variables[1:]])[is_within].astype(np.int64)
    roots = roots_of(count, ends)
    sizes = np.bincount(roots, minlength=count)
    joins = np.bincount(roots[ends[:, 0]], minlength=count)
    return np.asarray((np.maximum(sizes - 1, 1) / np.maximum(joins, 1))[roots])
