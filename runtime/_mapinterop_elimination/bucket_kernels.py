"""The compiled part of bucket elimination. `buckets.py` says what it does, and owns the memory."""

from __future__ import annotations

import math
from math import inf
from typing import Annotated, Any, NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel, cell_of
from _mapinterop_runtime.arrays import Array
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s

# A variable's rank is its place in the order. These are the ranks of those that are not eliminated.
FIXED = -1
KEPT = 2**30

# A bucket function is a factor, with the labels of its fixed variables folded into `at`; or else a message.
# `bucket` is the rank of its first variable, and `source` that of the bucket that sent it, or -1 for a factor.
FUNCTION = np.dtype([(name, "i8") for name in ("at", "axes", "axes_end", "source", "bucket", "next", "mini_bucket")])
AXIS = np.dtype([("variable", "i8"), ("stride", "i8")])
# How much of the three arrays is in use, how many variables are eliminated, and how many entries that has read.
PROGRESS = np.dtype([(name, "i8") for name in ("functions", "axes", "entries", "eliminated", "work")])

BLOCK_CELLS = 256  # The offsets of so many cells are worked out once for a whole message.
MOST_AXES = 64
# A weight that is smaller than the largest by more than e to this power changes no digit of their sum.
_NEGLIGIBLE_EXCESS = 50.0

# What a pass over a mini-bucket's entries does with them.
_MINIMISE, _SUM, _FIND_MIN_MARGINALS, _REUSE = range(4)


class BucketState(NamedTuple):
    order: Int64s
    summed: int  # The first so many variables of the order are summed out, and the others minimised.
    ranks: Int64s  # by variable
    functions: Annotated[Array, FUNCTION]
    axes: Annotated[Array, AXIS]
    heads: Int64s  # by rank, the first function in the bucket's linked list, or -1
    is_stale: Bools  # by rank: its message must be computed, and cannot be taken from the last run
    messages: Float64s
    progress: Annotated[Array, PROGRESS]


class Workspace(NamedTuple):
    """Scratch memory for one mini-bucket, whose functions are its members."""

    places: Int64s  # by variable, its place in `scope`, or -1
    scope: Int64s
    members: Int64s
    bases: Int64s  # by member, where the present block starts in its table
    strides: Int64s  # MOST_AXES for each member
    digits: Int64s  # the labels of the axes outside the block
    offsets: Int64s  # by member, those of the block's cells
    sums: Float64s
    shifts: Float64s  # by mini-bucket and label, what matching the min-marginals adds


@inline
def cost_in(model: TabularModel, state: BucketState, function: Any, cell: int) -> float:
    """Read one entry of a bucket function."""
    pool = model.values if function.source < 0 else state.messages
    return pool[function.at + cell]  # type: ignore[no-any-return]


@inline
def add_costs(
    model: TabularModel, state: BucketState, index: int, variable: int, labeling: Array, costs: Array, first: int
) -> None:
    """Add a function's cost for each label of the variable to `costs[first:]`, with the others as in `labeling`."""
    function = state.functions[index]
    cell = 0
    stride = 0
    for k in range(function.axes, function.axes_end):
        axis = state.axes[k]
        if axis.variable == variable:
            stride = axis.stride
        else:
            cell += axis.stride * labeling[axis.variable]
    for label in range(model.labels[variable]):
        costs[first + label] += cost_in(model, state, function, cell + label * stride)


@stored_kernel
def fill_buckets(model: TabularModel, state: BucketState, labeling: Int64s) -> None:
    _fill_buckets(model, state, labeling)


@stored_kernel
def eliminate(
    model: TabularModel, state: BucketState, workspace: Workspace, most_entries: float, most_work: float
) -> bool:
    return _eliminate(model, state, workspace, most_entries, most_work)


@stored_kernel
def decode(model: TabularModel, state: BucketState, labeling: Int64s, costs: Float64s) -> None:
    _decode(model, state, labeling, costs)


@stored_kernel
def solve_rows(
    model: TabularModel, state: BucketState, workspace: Workspace, rows: Int64s, labeling: Int64s, energies: Float64s
) -> bool:
    """Eliminate and decode once for each row of fixed labels. Returns False if an array was too short."""
    progress = state.progress[0]
    work = 0
    for row in range(len(energies)):
        for variable in range(len(labeling)):
            labeling[variable] = rows[row * len(labeling) + variable]
        progress.functions = progress.axes = progress.entries = progress.eliminated = progress.work = 0
        for rank in range(len(state.order)):
            state.heads[rank] = -1
            state.is_stale[rank] = row == 0
        _fill_buckets(model, state, labeling)
        if not _eliminate(model, state, workspace, inf, inf):
            return False
        _decode(model, state, labeling, workspace.sums)
        energies[row] = _sum_of_constants(model, state, labeling)
        for variable in range(len(labeling)):
            rows[row * len(labeling) + variable] = labeling[variable]
        work = paced(work + progress.work + len(labeling) + len(model.variables))
    return True


@inline
def _sum_of_constants(model: TabularModel, state: BucketState, labeling: Array) -> float:
    """Add up the messages without variables, and the factors whose variables are all fixed."""
    total = 0.0
    for index in range(state.progress[0].functions):
        if state.functions[index].bucket == KEPT:
            total += state.messages[state.functions[index].at]
    for factor in range(len(model.table_at)):
        is_fixed = True
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            is_fixed &= state.ranks[model.variables[slot]] == FIXED
        if is_fixed:
            total += model.values[cell_of(model, factor, labeling)]
    return total


@inline
def _fill_buckets(model: TabularModel, state: BucketState, labeling: Array) -> None:
    """Put each factor into the bucket of its first variable, with its fixed variables at their labels."""
    for rank in range(len(state.order)):
        for k in range(model.slots_at[state.order[rank]], model.slots_at[state.order[rank] + 1]):
            factor = model.owners[model.slots[k]]
            at = model.table_at[factor]
            axes_end = state.progress[0].axes
            is_first = True
            has_fixed = False
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                variable = model.variables[slot]
                if state.ranks[variable] == FIXED:
                    at += model.strides[slot] * labeling[variable]
                    has_fixed = True
                else:
                    state.axes[axes_end].variable = variable
                    state.axes[axes_end].stride = model.strides[slot]
                    axes_end += 1
                    is_first &= state.ranks[variable] >= rank
            if is_first:
                _add_function(state, at, axes_end, -1, has_fixed)


@inline
def _add_function(state: BucketState, at: int, axes_end: int, source: int, is_new: bool) -> None:
    """Make a function of the axes that were written last, and put it in the bucket of its first variable."""
    progress = state.progress[0]
    function = state.functions[progress.functions]
    function.at = at
    function.axes = progress.axes
    function.axes_end = axes_end
    function.source = source
    function.mini_bucket = -1
    bucket = KEPT
    for k in range(function.axes, axes_end):
        bucket = minimum(bucket, state.ranks[state.axes[k].variable])
    function.bucket = bucket
    if bucket != KEPT:
        function.next = state.heads[bucket]
        state.heads[bucket] = progress.functions
        state.is_stale[bucket] |= is_new
    progress.functions += 1
    progress.axes = axes_end


@inline
def _eliminate(
    model: TabularModel, state: BucketState, workspace: Workspace, most_entries: float, most_work: float
) -> bool:
    """Eliminate variables until `most_work` entries have been read. Returns False if an array was too short."""
    progress = state.progress[0]
    work = 0
    while progress.eliminated < len(state.order) and progress.work < most_work:
        rank = progress.eliminated
        work_before = progress.work
        labels = model.labels[state.order[rank]]
        mini_buckets = _partition(model, state, workspace, rank, most_entries)
        if (mini_buckets + 1) * labels > len(workspace.shifts):
            return False
        for k in range(mini_buckets * labels):
            workspace.shifts[k] = inf if mini_buckets > 1 else 0.0

        # A bucket that is split takes a first pass to match its min-marginals. One call serves both passes, since
        # each would be compiled apart.
        last_action = _SUM if rank < state.summed else _MINIMISE
        if not state.is_stale[rank]:
            last_action = _REUSE
        action = _FIND_MIN_MARGINALS if mini_buckets > 1 else last_action
        while True:
            for mini_bucket in range(mini_buckets):
                if not _process(model, state, workspace, rank, mini_bucket, action):
                    return False
            if action == last_action:
                break
            _match_min_marginals(workspace.shifts, mini_buckets, labels)
            action = last_action
        progress.eliminated += 1
        work = paced(work + 100 + progress.work - work_before)
    return True


@inline
def _match_min_marginals(shifts: Array, mini_buckets: int, labels: int) -> None:
    """Turn each mini-bucket's min-marginal into the shift that makes it the mean of all. The shifts add up to 0."""
    for label in range(labels):
        mean = 0.0
        for mini_bucket in range(mini_buckets):
            mean += shifts[mini_bucket * labels + label] / mini_buckets
        for k in range(label, mini_buckets * labels, labels):
            shifts[k] = mean - shifts[k] if mean < inf else inf


@inline
def _extend_scope(state: BucketState, workspace: Workspace, function: Any, axes: int) -> int:
    """Add the function's variables to a scope of so many axes, and return how many that then has."""
    for k in range(function.axes, function.axes_end):
        variable = state.axes[k].variable
        if workspace.places[variable] < 0:
            workspace.places[variable] = axes
            workspace.scope[axes] = variable
            axes += 1
    return axes


@inline
def _partition(model: TabularModel, state: BucketState, workspace: Workspace, rank: int, most_entries: float) -> int:
    """Split a bucket into mini-buckets, and return how many. Each takes the widest function that fits, while any does.

    `most_entries` plays the part of the i-bound, for variables with unlike numbers of labels.
    """
    mini_bucket = 0
    axes = 0
    entries = 1.0
    work = 0
    while True:
        widest = -1
        widest_axes = -1
        entries_with_widest = 0.0
        any_left = False
        index = state.heads[rank]
        while index >= 0:
            function = state.functions[index]
            if most_entries == inf:
                function.mini_bucket = 0
            if function.mini_bucket < 0:
                grown = entries
                for k in range(function.axes, function.axes_end):
                    if workspace.places[state.axes[k].variable] < 0:
                        grown *= maximum(model.labels[state.axes[k].variable], 2)
                if axes and grown == entries:
                    function.mini_bucket = mini_bucket
                else:
                    any_left = True
                    fits = grown <= most_entries or axes == 0
                    if fits and function.axes_end - function.axes > widest_axes:
                        widest = index
                        widest_axes = function.axes_end - function.axes
                        entries_with_widest = grown
            index = function.next
            work = paced(work + 4)
        if widest >= 0:
            state.functions[widest].mini_bucket = mini_bucket
            entries = entries_with_widest
            axes = _extend_scope(state, workspace, state.functions[widest], axes)
            continue

        for k in range(axes):
            workspace.places[workspace.scope[k]] = -1
        mini_bucket += 1
        if not any_left:
            return mini_bucket
        axes = 0
        entries = 1.0


@inline
def _process(
    model: TabularModel, state: BucketState, workspace: Workspace, rank: int, mini_bucket: int, action: int
) -> bool:
    """Add up a mini-bucket's functions, and send its message or find its min-marginal. False if memory is short."""
    progress = state.progress[0]
    variable = state.order[rank]
    labels = model.labels[variable]
    workspace.places[variable] = 0
    workspace.scope[0] = variable
    axes = 1
    members = 0
    index = state.heads[rank]
    while index >= 0:
        if state.functions[index].mini_bucket == mini_bucket:
            if members == len(workspace.members):
                return False
            workspace.members[members] = index
            members += 1
            axes = _extend_scope(state, workspace, state.functions[index], axes)
        index = state.functions[index].next

    # Axis 0 is the variable, and is the fastest. It forms a block with as many of the next axes as fit.
    block_axes = 1
    block = labels
    size = 1
    for axis in range(1, axes):
        size *= model.labels[workspace.scope[axis]]
        if block_axes == axis and size * labels <= BLOCK_CELLS:
            block_axes = axis + 1
            block = size * labels
    if (
        progress.entries + size > len(state.messages)
        or progress.axes + axes - 1 > len(state.axes)
        or progress.functions == len(state.functions)
        or members * block > len(workspace.offsets)
    ):
        return False

    if action != _REUSE:
        for member in range(members):
            _lay_out_member(model, state, workspace, member, axes, block_axes, block)
        work = 0
        for axis in range(axes):
            workspace.digits[axis] = 0
        for first_entry in range(progress.entries, progress.entries + size, block // labels):
            _add_up_block(model, state, workspace, members, block)
            _reduce_block(state, workspace, block, labels, mini_bucket * labels, first_entry, action)
            _step_to_next_block(model, workspace, members, block_axes, axes)
            work = paced(work + block * (members + 1))
        progress.work += (size * labels + 20) * (members + 1)
    for axis in range(axes):
        workspace.places[workspace.scope[axis]] = -1

    if action != _FIND_MIN_MARGINALS:
        stride = 1
        for axis in range(1, axes):
            state.axes[progress.axes + axis - 1].variable = workspace.scope[axis]
            state.axes[progress.axes + axis - 1].stride = stride
            stride *= model.labels[workspace.scope[axis]]
        _add_function(state, progress.entries, progress.axes + axes - 1, rank, action != _REUSE)
        progress.entries += size
    return True


@inline
def _lay_out_member(
    model: TabularModel, state: BucketState, workspace: Workspace, member: int, axes: int, block_axes: int, block: int
) -> None:
    """Work out a member's stride along each axis of the scope, and its offset for each cell of a block."""
    function = state.functions[workspace.members[member]]
    strides = member * MOST_AXES
    for axis in range(axes):
        workspace.strides[strides + axis] = 0
    for k in range(function.axes, function.axes_end):
        workspace.strides[strides + workspace.places[state.axes[k].variable]] = state.axes[k].stride
    workspace.bases[member] = function.at

    # The axes are added from the slowest to the fastest. Each one spreads the offsets so far out, from the end.
    first = member * block
    workspace.offsets[first] = 0
    cells = 1
    for axis in range(block_axes - 1, -1, -1):
        labels = model.labels[workspace.scope[axis]]
        stride = workspace.strides[strides + axis]
        for cell in range(cells - 1, -1, -1):
            offset = workspace.offsets[first + cell]
            label = 0
            while label < labels:
                workspace.offsets[first + cell * labels + label] = offset + label * stride
                label += 1
        cells *= labels


@inline
def _add_up_block(model: TabularModel, state: BucketState, workspace: Workspace, members: int, block: int) -> None:
    for cell in range(block):
        workspace.sums[cell] = 0.0
    for member in range(members):
        pool = model.values if state.functions[workspace.members[member]].source < 0 else state.messages
        base = workspace.bases[member]
        cell = 0
        while cell < block:
            workspace.sums[cell] += pool[base + workspace.offsets[member * block + cell]]
            cell += 1


@inline
def _reduce_block(
    state: BucketState, workspace: Workspace, block: int, labels: int, shifts: int, entry: int, action: int
) -> None:
    """Take the variable out of the block's sums, into the message from `entry` on; or take all the others out."""
    cell = 0
    while cell < block:
        if action == _FIND_MIN_MARGINALS:
            for label in range(labels):
                workspace.shifts[shifts + label] = minimum(
                    workspace.sums[cell + label], workspace.shifts[shifts + label]
                )
        else:
            least = inf
            label = 0
            while label < labels:
                least = minimum(workspace.sums[cell + label] + workspace.shifts[shifts + label], least)
                label += 1
            if action == _SUM and least < inf:
                least -= _log_of_weights(workspace.sums, cell, labels, least)
            state.messages[entry] = least
            entry += 1
        cell += labels


@inline
def _log_of_weights(costs: Array, first: int, count: int, least: float) -> float:
    """Compute the logarithm of the sum of `exp(least - cost)`, whose largest term is 1, so that nothing overflows."""
    total = 0.0
    for k in range(first, first + count):
        excess = costs[k] - least
        if excess == 0:
            total += 1.0
        elif excess < _NEGLIGIBLE_EXCESS:
            total += math.exp(-excess)
    return math.log(total)


@inline
def _step_to_next_block(model: TabularModel, workspace: Workspace, members: int, block_axes: int, axes: int) -> None:
    """Count up the labels of the axes outside the block, like an odometer, and move each member's base along."""
    for axis in range(block_axes, axes):
        workspace.digits[axis] += 1
        wraps = workspace.digits[axis] == model.labels[workspace.scope[axis]]
        steps = 1 - workspace.digits[axis] if wraps else 1
        for member in range(members):
            workspace.bases[member] += steps * workspace.strides[member * MOST_AXES + axis]
        if not wraps:
            break
        workspace.digits[axis] = 0


@inline
def _decode(model: TabularModel, state: BucketState, labeling: Array, costs: Array) -> None:
    """Give the minimised variables their best labels, from the last to the first. On a tie a label stays."""
    for rank in range(len(state.order) - 1, state.summed - 1, -1):
        variable = state.order[rank]
        for label in range(model.labels[variable]):
            costs[label] = 0.0
        index = state.heads[rank]
        while index >= 0:
            add_costs(model, state, index, variable, labeling, costs, 0)
            index = state.functions[index].next
        for label in range(model.labels[variable]):
            if costs[label] < costs[labeling[variable]]:
                labeling[variable] = label
