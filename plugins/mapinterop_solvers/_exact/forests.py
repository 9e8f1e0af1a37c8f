"""Dynamic programming on a factor graph without cycles: the Viterbi algorithm, on trees and factors of any order.

It works on the model's own arrays. Leaves are peeled off one by one, so it needs no lists of neighbours: a node keeps
the number of its remaining neighbours and the exclusive or of their numbers, which names the last one that is left.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s, Int32s, Int64s
from mapinterop.plugin import Array, FactorArrays, Kind, offsets_of
from mapinterop_solvers._models.energy import Factors, cell_of, cost_at, factors_of, summed_unary_tables
from mapinterop_solvers._models.formulas import LINEAR, POTTS, TABLE, TABLE32

# A truncated quadratic function is minimised over all distances below its cap, if those are at most so many.
_WIDEST_WINDOW = 64
# A formula that has no quicker way is minimised over all its entries, if those are at most so many.
_MOST_ENTRIES = 2**12


class _Forest(NamedTuple):
    label_at: Int64s
    beliefs: Float64s  # by label: the least cost of the variable's subtree, less a constant
    degrees: Int32s  # by variable: the factors that have yet to send to it or be sent to
    factor_xors: Int64s  # by variable: the exclusive or of those factors
    waiting: Int32s  # by factor: its variables that have not been peeled off
    variable_xors: Int32s  # by factor: the exclusive or of those variables. In the end it is the factor's parent.
    order: Int64s  # the factors on several variables, as they have sent their messages
    message: Float64s
    trial: Int64s  # by variable: a labeling that counts through a factor's entries
    labeling: Int64s


def has_quick_messages(arrays: FactorArrays) -> Array:
    """Tell for each factor whether `solve_forest` takes no longer for it than message passing would."""
    is_quick = arrays.kinds <= Kind.TABLE32
    for kind, factors, scopes in arrays.by_order(np.flatnonzero(~is_quick & (arrays.kinds != Kind.CUSTOM))):
        is_quick[factors] = np.log2(arrays.label_counts[scopes]).sum(axis=1) <= np.log2(_MOST_ENTRIES)
        if scopes.shape[1] == 2:
            weights = arrays.values[arrays.function_at[factors]]
            caps = arrays.values[arrays.function_at[factors] + 1]
            is_narrow = (kind == Kind.LINEAR) | (caps <= _WIDEST_WINDOW**2)
            is_quick[factors] |= (kind == Kind.POTTS) | ((weights >= 0) & is_narrow)
    return is_quick


def solve_forest(arrays: FactorArrays) -> Array:
    """Find an optimum of a model whose factor graph is a forest. It must have no custom functions."""
    variables = len(arrays.label_counts)
    factors = len(arrays.kinds)
    # A variable in no factor keeps the label 0, and so needs no memory for its labels.
    used_counts = np.zeros_like(arrays.label_counts)
    used_counts[arrays.variables] = 1
    used_counts *= arrays.label_counts
    label_at = offsets_of(used_counts)
    forest = _Forest(
        label_at=label_at,
        beliefs=summed_unary_tables(arrays, label_at),
        degrees=np.zeros(variables, np.int32),
        factor_xors=np.zeros(variables, np.int64),
        waiting=np.zeros(factors, np.int32),
        variable_xors=np.zeros(factors, np.int32),
        order=np.empty(factors, np.int64),
        message=np.empty(used_counts.max(initial=0)),
        trial=np.zeros(variables, np.int64),
        labeling=np.zeros(variables, np.int64),
    )
    _solve(factors_of(arrays), forest)
    return forest.labeling


@stored_kernel
def _solve(model: Factors, forest: _Forest) -> None:
    """Send messages from the leaves to the roots, and then choose labels from the roots to the leaves."""
    _count_neighbours(model, forest)
    sent = 0
    work = 0
    for leaf in range(len(forest.degrees)):
        variable = leaf
        while forest.degrees[variable] == 1:
            forest.degrees[variable] = -1
            factor = forest.factor_xors[variable]
            forest.waiting[factor] -= 1
            forest.variable_xors[factor] ^= variable
            if forest.waiting[factor] == 1:
                variable = forest.variable_xors[factor]
                work = paced(work + _send(model, forest, factor, variable))
                forest.order[sent] = factor
                sent += 1
                forest.degrees[variable] -= 1
                forest.factor_xors[variable] ^= factor

    for root in range(len(forest.degrees)):
        if forest.degrees[root] == 0:
            beliefs = forest.label_at[root]
            for label in range(forest.label_at[root + 1] - beliefs):
                if forest.beliefs[beliefs + label] < forest.beliefs[beliefs + forest.labeling[root]]:
                    forest.labeling[root] = label
    for k in range(sent - 1, -1, -1):
        factor = forest.order[k]
        parent = forest.variable_xors[factor]
        _least_cost(model, forest, factor, parent, forest.labeling[parent])
        work = paced(work + 16 * model.label_counts[parent])


@inline
def _count_neighbours(model: Factors, forest: _Forest) -> None:
    """Link the factors on several variables. A formula on one variable is a constant, and has no say."""
    for factor in range(len(model.kinds)):
        order = model.scope_at[factor + 1] - model.scope_at[factor]
        if order > 1:
            forest.waiting[factor] = order
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                variable = model.variables[slot]
                forest.degrees[variable] += 1
                forest.factor_xors[variable] ^= factor
                forest.variable_xors[factor] ^= variable


@inline
def _send(model: Factors, forest: _Forest, factor: int, parent: int) -> int:
    """Add the factor's message to its parent's beliefs, and return about how many entries that has read."""
    labels = model.label_counts[parent]
    kind = model.kinds[factor]
    slot = model.scope_at[factor]
    child = model.variables[slot] ^ model.variables[slot + 1] ^ parent
    is_pair = model.scope_at[factor + 1] == slot + 2
    work = 16 * labels
    if is_pair and kind <= TABLE32:
        is_parent_first = model.variables[slot] == parent
        if kind == TABLE:
            _table_message(model.values, model.function_at[factor], forest, child, labels, is_parent_first)
        else:
            _table_message(model.values32, model.function_at[factor], forest, child, labels, is_parent_first)
        work += labels * model.label_counts[child]
    elif is_pair and kind == POTTS:
        _potts_message(model, forest, factor, child, labels)
    elif is_pair and model.values[model.function_at[factor]] >= 0:
        _distance_message(model, forest, factor, child, labels)
    else:
        for label in range(labels):
            forest.message[label] = _least_cost(model, forest, factor, parent, label)
        work += _MOST_ENTRIES

    # The least entry comes off, or the sums along a long chain would grow until they lose precision.
    least = inf
    for label in range(labels):
        least = minimum(least, forest.message[label])
    if least == inf:
        least = 0.0
    for label in range(labels):
        forest.beliefs[forest.label_at[parent] + label] += forest.message[label] - least
    return work  # type: ignore[no-any-return]


@inline
def _table_message(values: Array, at: int, forest: _Forest, child: int, labels: int, is_parent_first: bool) -> None:
    """Minimise a table on two variables over the child's labels."""
    beliefs = forest.label_at[child]
    child_labels = forest.label_at[child + 1] - beliefs
    parent_stride = child_labels if is_parent_first else 1
    child_stride = 1 if is_parent_first else labels
    for label in range(labels):
        forest.message[label] = inf
    # The parent's labels are the inner loop, so that no minimum has to wait for the one before it.
    for child_label in range(child_labels):
        belief = forest.beliefs[beliefs + child_label]
        cell = at + child_label * child_stride
        for label in range(labels):
            forest.message[label] = minimum(belief + values[cell + label * parent_stride], forest.message[label])


@inline
def _potts_message(model: Factors, forest: _Forest, factor: int, child: int, labels: int) -> None:
    """Minimise a Potts function of any sign, from the child's best label and the belief of its second best."""
    beliefs = forest.label_at[child]
    best_label = -1
    best = inf
    second = inf
    for label in range(model.label_counts[child]):
        belief = forest.beliefs[beliefs + label]
        if belief < best:
            second = best
            best = belief
            best_label = label
        else:
            second = minimum(second, belief)
    cost_apart = model.values[model.function_at[factor]]
    cost_together = model.values[model.function_at[factor] + 1]
    for label in range(labels):
        least = cost_apart + (second if label == best_label else best)
        if label < model.label_counts[child]:
            least = minimum(least, cost_together + forest.beliefs[beliefs + label])
        forest.message[label] = least


@inline
def _distance_message(model: Factors, forest: _Forest, factor: int, child: int, labels: int) -> None:
    """Minimise a truncated distance function whose weight is not negative (Felzenszwalb and Huttenlocher, 2006)."""
    beliefs = forest.label_at[child]
    child_labels = model.label_counts[child]
    weight = model.values[model.function_at[factor]]
    cap = model.values[model.function_at[factor] + 1]
    best = inf
    for label in range(child_labels):
        best = minimum(best, forest.beliefs[beliefs + label])
    capped = best + weight * cap if weight > 0 else best
    for label in range(labels):
        forest.message[label] = capped

    if model.kinds[factor] == LINEAR:
        from_below = inf
        for label in range(labels):
            from_below += weight
            if label < child_labels:
                from_below = minimum(from_below, forest.beliefs[beliefs + label])
            forest.message[label] = minimum(forest.message[label], from_below)
        from_above = inf
        for label in range(child_labels - 1, -1, -1):
            from_above = minimum(from_above + weight, forest.beliefs[beliefs + label])
            if label < labels:
                forest.message[label] = minimum(forest.message[label], from_above)
        return

    distance = 0
    while distance * distance < cap and (distance < labels or distance < child_labels):
        cost = weight * distance * distance
        for label in range(minimum(labels, child_labels - distance)):
            forest.message[label] = minimum(forest.message[label], cost + forest.beliefs[beliefs + label + distance])
        for label in range(distance, minimum(labels, child_labels + distance)):
            forest.message[label] = minimum(forest.message[label], cost + forest.beliefs[beliefs + label - distance])
        distance += 1


@inline
def _least_cost(model: Factors, forest: _Forest, factor: int, parent: int, parent_label: int) -> float:
    """Try all labels of the factor's children, given the parent's. The best are left in `labeling`."""
    first = model.scope_at[factor]
    end = model.scope_at[factor + 1]
    for slot in range(first, end):
        forest.trial[model.variables[slot]] = 0
    forest.trial[parent] = parent_label
    least = inf
    has_next = True
    while has_next:
        cost = cost_at(model, factor, cell_of(model, factor, forest.trial))
        for slot in range(first, end):
            variable = model.variables[slot]
            if variable != parent:
                cost += forest.beliefs[forest.label_at[variable] + forest.trial[variable]]
        if cost < least:
            least = cost
            for slot in range(first, end):
                if model.variables[slot] != parent:
                    forest.labeling[model.variables[slot]] = forest.trial[model.variables[slot]]
        has_next = _count_up(model, forest.trial, first, end, parent)
    return least


@inline
def _count_up(model: Factors, labeling: Array, first: int, end: int, fixed: int) -> bool:
    """Step to the next labeling of these slots, like an odometer, but for one variable. False if there is none."""
    for slot in range(end - 1, first - 1, -1):
        variable = model.variables[slot]
        if variable != fixed:
            labeling[variable] += 1
            if labeling[variable] < model.label_counts[variable]:
                return True
            labeling[variable] = 0
    return False
