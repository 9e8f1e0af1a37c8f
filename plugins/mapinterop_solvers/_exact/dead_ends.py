"""Dead-end elimination: removing labels that no finite entry supports, or that another label dominates.

A label is dominated if changing it to another never costs anything, whatever the neighbours' labels are. The test adds
up each factor's worst case (Goldstein, 1994).
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel, cell_of
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.formulas import LINEAR, POTTS, TABLE
from mapinterop_solvers._models.tabular import table_sizes

# The search reads at most so many table entries in all; and without a removal, so many more than it has before.
_MOST_WORK = 150_000_000
_PATIENCE_WORK = 20_000_000


class _Workspace(NamedTuple):
    alive: Bools
    pending: Bools
    offsets: Int64s  # of the live cells of each of one variable's factors
    offsets_at: Int64s
    references: Int64s  # each factor's cell under the labeling, with this variable at label 0
    costs: Float64s  # of each label under the labeling


def living_labels(model: TabularModel, labeling: Array, dominance: bool = True) -> Array:
    """Make a mask of the labels to keep, among which some optimum survives.

    `labeling` is moved onto them, without getting worse if it is finite. A formula supports every label, and counts
    against a replacement with the most that it could lose.
    """
    per_slot = (table_sizes(model) * (model.kinds == TABLE))[model.owners] // model.labels[model.variables]
    degree = int(np.diff(model.slots_at).max(initial=0))
    workspace = _Workspace(
        alive=np.ones(model.label_at[-1], bool),
        pending=np.ones(len(model.labels), bool),
        offsets=np.empty(int(np.bincount(model.variables, per_slot).max(initial=0)), np.int64),
        offsets_at=np.zeros(degree + 1, np.int64),
        references=np.empty(degree, np.int64),
        costs=np.empty(model.labels.max(initial=0)),
    )
    _remove_labels(model, workspace, labeling, dominance)
    return workspace.alive


@stored_kernel
def _remove_labels(model: TabularModel, workspace: _Workspace, labeling: Int64s, dominance: bool) -> None:
    """Look at each pending variable, until none is left or the work is used up."""
    work = 0
    most_work = _PATIENCE_WORK
    pace = 0
    has_removed_any = True
    while has_removed_any:
        has_removed_any = False
        for variable in range(len(model.labels)):
            if not workspace.pending[variable] or work > most_work:
                continue
            workspace.pending[variable] = False
            work_before = work
            work += _list_cells(model, workspace, variable, labeling)
            has_removed = _remove_unsupported(model, workspace, variable)
            cheapest = _cheapest_alive(model, workspace, variable)
            if cheapest < 0:
                return
            if dominance:
                has_dominated, work = _remove_dominated(model, workspace, variable, cheapest, labeling, work, most_work)
                has_removed |= has_dominated
            pace = paced(pace + 64 + work - work_before)

            first = model.label_at[variable]
            if not workspace.alive[first + labeling[variable]]:
                for label in range(model.labels[variable]):
                    if workspace.alive[first + label]:
                        labeling[variable] = label
            if has_removed:
                has_removed_any = True
                most_work = minimum(_MOST_WORK, 2 * work + _PATIENCE_WORK)
                _wake_neighbours(model, workspace, variable)


@inline
def _remove_unsupported(model: TabularModel, workspace: _Workspace, variable: int) -> bool:
    """Remove the labels that some table forbids with all living labels of its other variables. Tells if any was."""
    has_removed = False
    first = model.label_at[variable]
    for label in range(model.labels[variable]):
        if workspace.alive[first + label] and not _is_supported(model, workspace, variable, label):
            workspace.alive[first + label] = False
            has_removed = True
    return has_removed


@inline
def _cheapest_alive(model: TabularModel, workspace: _Workspace, variable: int) -> int:
    """Find the living label that costs least under the labeling, or -1 if none lives."""
    cheapest = -1
    for label in range(model.labels[variable]):
        is_alive = workspace.alive[model.label_at[variable] + label]
        if is_alive and (cheapest < 0 or workspace.costs[label] < workspace.costs[cheapest]):
            cheapest = label
    return cheapest


@inline
def _remove_dominated(
    model: TabularModel, workspace: _Workspace, variable: int, cheapest: int, labeling: Array, work: int, most_work: int
) -> tuple[bool, int]:
    """Remove the labels that another dominates. Returns whether there were any, and the work so far.

    Only a label that costs no more under the labeling can dominate. The cheapest is the likeliest to, so it goes first.
    """
    first = model.label_at[variable]
    labels = model.labels[variable]
    has_removed = False
    pace = 0
    for turn in range(labels + 1):
        if work > most_work:
            break
        work += labels >> 2
        pace = paced(pace + labels)
        better = cheapest if turn == 0 else turn - 1
        if not workspace.alive[first + better] or (turn > 0 and better == cheapest):
            continue
        for label in range(labels):
            if label != better and workspace.alive[first + label] and workspace.costs[better] <= workspace.costs[label]:
                is_dominated, read = _dominates(model, workspace, variable, better, label)
                work += read
                pace = paced(pace + read)
                if is_dominated:
                    workspace.alive[first + label] = False
                    has_removed = True
                    if labeling[variable] == label:
                        labeling[variable] = better
    return has_removed, work


@inline
def _wake_neighbours(model: TabularModel, workspace: _Workspace, variable: int) -> None:
    """Make pending all that share a table with the variable."""
    for k in range(model.slots_at[variable], model.slots_at[variable + 1]):
        if _is_table(model, k):
            factor = model.owners[model.slots[k]]
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                if model.variables[slot] != variable:
                    workspace.pending[model.variables[slot]] = True


@inline
def _is_table(model: TabularModel, k: int) -> bool:
    """Tell whether the factor of `model.slots[k]` is a table."""
    return model.kinds[model.owners[model.slots[k]]] == TABLE  # type: ignore[no-any-return]


@inline
def _most_loss(model: TabularModel, factor: int, step: int) -> float:
    """Bound by how much a formula's cost can rise when one of its labels changes by `step`."""
    weight = model.values[model.table_at[factor]]
    other = model.values[model.table_at[factor] + 1]
    slot = model.scope_at[factor]
    if model.kinds[factor] == POTTS:
        return 0.0 if weight == other else abs(weight - other)
    farthest = maximum(model.labels[model.variables[slot]], model.labels[model.variables[slot + 1]])
    most_rise = step if model.kinds[factor] == LINEAR else 2 * step * farthest
    return abs(weight) * minimum(most_rise, maximum(other, 0.0))  # type: ignore[no-any-return]


@inline
def _list_cells(model: TabularModel, workspace: _Workspace, variable: int, labeling: Array) -> int:
    """List the living cells of each of the variable's tables, and its labels' costs. Returns the work.

    The offsets are for its label 0, and the costs for the labeling's labels of the others.
    """
    for label in range(model.labels[variable]):
        workspace.costs[label] = 0.0
    end = 0
    first = model.slots_at[variable]
    for k in range(model.slots_at[variable + 1] - first):
        own = model.slots[first + k]
        factor = model.owners[own]
        count = 1
        if not _is_table(model, first + k):
            workspace.offsets_at[k + 1] = end
            continue
        workspace.offsets[end] = model.table_at[factor]
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            if slot != own:
                other = model.variables[slot]
                grown = 0
                lowest_label = 0
                for label in range(model.labels[other]):
                    if workspace.alive[model.label_at[other] + label]:
                        if grown == 0:
                            lowest_label = label
                        for cell in range(count):
                            shift = label - lowest_label if grown else label
                            workspace.offsets[end + grown + cell] = (
                                workspace.offsets[end + cell] + shift * model.strides[slot]
                            )
                        grown += count
                count = grown
        end += count
        workspace.offsets_at[k + 1] = end
        workspace.references[k] = cell_of(model, factor, labeling) - labeling[variable] * model.strides[own]
        for label in range(model.labels[variable]):
            workspace.costs[label] += model.values[workspace.references[k] + label * model.strides[own]]
    return end + 4 * model.labels[variable] * (model.slots_at[variable + 1] - first)  # type: ignore[no-any-return]


@inline
def _is_supported(model: TabularModel, workspace: _Workspace, variable: int, label: int) -> bool:
    """Tell whether each of the variable's tables has a finite living entry with this label."""
    first = model.slots_at[variable]
    for k in range(model.slots_at[variable + 1] - first):
        shift = label * model.strides[model.slots[first + k]]
        cell = workspace.offsets_at[k]
        while cell < workspace.offsets_at[k + 1] and model.values[workspace.offsets[cell] + shift] == inf:
            cell += 1
        if cell == workspace.offsets_at[k + 1] and _is_table(model, first + k):
            return False
    return True


@inline
def _dominates(model: TabularModel, workspace: _Workspace, variable: int, better: int, label: int) -> tuple[bool, int]:
    """Tell whether going from `label` to `better` never costs anything. Also returns the work."""
    first = model.slots_at[variable]
    saved = 0.0
    size = 0.0
    read = 4
    # What the change saves under the labeling falls towards `saved`, factor by factor. NaN or inf says nothing.
    hoped = workspace.costs[label] - workspace.costs[better]
    for k in range(model.slots_at[variable + 1] - first):
        stride = model.strides[model.slots[first + k]]
        least = inf
        if not _is_table(model, first + k):
            loss = _most_loss(model, model.owners[model.slots[first + k]], abs(better - label))
            hoped -= loss
            saved -= loss
            size += loss
            read += 8
            if loss == inf or hoped < -1e-12 * size:
                return False, read
            continue
        for cell in range(workspace.offsets_at[k], workspace.offsets_at[k + 1]):
            old = model.values[workspace.offsets[cell] + label * stride]
            if old < inf:
                least = minimum(old - model.values[workspace.offsets[cell] + better * stride], least)
        read += 4 + workspace.offsets_at[k + 1] - workspace.offsets_at[k]
        at = workspace.references[k]
        hoped += least - (model.values[at + label * stride] - model.values[at + better * stride])
        saved += least
        size += abs(least)
        if least == -inf or hoped < -1e-12 * size:
            return False, read
    return saved >= 1e-15 * size, read
