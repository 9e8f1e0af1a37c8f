"""Removing labels that no finite entry supports, or that another label can always replace at no cost (Goldstein)."""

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

_MOST_WORK, _PATIENCE = 150_000_000, 20_000_000  # table entries read: in all, and without a removal


class _Workspace(NamedTuple):
    alive: Bools
    pending: Bools
    offsets: Int64s  # of the live cells of each of one variable's factors
    offsets_at: Int64s
    references: Int64s  # each factor's cell under the labeling, with this variable at label 0
    costs: Float64s  # of each label under the labeling


def living_labels(model: TabularModel, labeling: Array, dominance: bool = True) -> Array:
    """Which labels to keep; some optimum survives. `labeling` is moved onto them without getting worse, if finite.

    A formula supports every label, and counts against a replacement with the most that it could lose.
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
    work, last_success, again, pace = 0, 0, True, 0
    while again:
        again = False
        for variable in range(len(model.labels)):
            if not workspace.pending[variable] or work > _MOST_WORK or work > 2 * last_success + _PATIENCE:
                continue
            workspace.pending[variable], removed = False, False
            read = _list_cells(model, workspace, variable, labeling)
            work, pace = work + read, paced(pace + 64 + read)
            first, labels = model.label_at[variable], model.labels[variable]
            for label in range(labels):
                if workspace.alive[first + label] and not _is_supported(model, workspace, variable, label):
                    workspace.alive[first + label], removed = False, True
            # Only a label that costs no more under the labeling can dominate, and the cheapest is the likeliest to.
            cheapest = -1
            for label in range(labels):
                if workspace.alive[first + label] and (
                    cheapest < 0 or workspace.costs[label] < workspace.costs[cheapest]
                ):
                    cheapest = label
            if cheapest < 0:
                return
            for turn in range(labels + 1 if dominance else 0):
                better = turn - 1 if turn else cheapest
                if work > minimum(_MOST_WORK, 2 * last_success + _PATIENCE):
                    break
                work, pace = work + (labels >> 2), paced(pace + labels)
                for label in range(
                    labels if workspace.alive[first + better] and (better != cheapest or not turn) else 0
                ):
                    if (
                        label != better
                        and workspace.alive[first + label]
                        and workspace.costs[better] <= workspace.costs[label]
                    ):
                        dominated, read = _dominates(model, workspace, variable, better, label)
                        work, pace = work + read, paced(pace + read)
                        if dominated:
                            workspace.alive[first + label], removed = False, True
                            labeling[variable] = better if labeling[variable] == label else labeling[variable]
            if not workspace.alive[first + labeling[variable]]:
                for label in range(labels):
                    labeling[variable] = label if workspace.alive[first + label] else labeling[variable]
            if removed:
                again, last_success = True, work
                for k in range(model.slots_at[variable], model.slots_at[variable + 1]):
                    factor = model.owners[model.slots[k]]
                    for slot in range(model.scope_at[factor], model.scope_at[factor + 1] * _is_table(model, k)):
                        workspace.pending[model.variables[slot]] |= model.variables[slot] != variable


@inline
def _is_table(model: TabularModel, k: int) -> bool:
    """Whether the factor of `model.slots[k]` is."""
    return model.kinds[model.owners[model.slots[k]]] == TABLE  # type: ignore[no-any-return]


@inline
def _most_loss(model: TabularModel, factor: int, step: int) -> float:
    """The most that a formula's cost can rise when one of its labels changes by `step`."""
    weight, other, slot = (
        model.values[model.table_at[factor]],
        model.values[model.table_at[factor] + 1],
        model.scope_at[factor],
    )
    if model.kinds[factor] == POTTS:
        return 0.0 if weight == other else abs(weight - other)
    farthest = maximum(model.labels[model.variables[slot]], model.labels[model.variables[slot + 1]])
    return abs(weight) * minimum(step if model.kinds[factor] == LINEAR else 2 * step * farthest, maximum(other, 0.0))  # type: ignore[no-any-return]


@inline
def _list_cells(model: TabularModel, workspace: _Workspace, variable: int, labeling: Array) -> int:
    for label in range(model.labels[variable]):
        workspace.costs[label] = 0.0
    end, first = 0, model.slots_at[variable]
    for k in range(model.slots_at[variable + 1] - first):
        own = model.slots[first + k]
        factor, count = model.owners[own], 1
        if not _is_table(model, first + k):
            workspace.offsets_at[k + 1] = end
            continue
        workspace.offsets[end] = model.table_at[factor]
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            if slot != own:
                other, grown, lowest_label = model.variables[slot], 0, 0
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
    first = model.slots_at[variable]
    for k in range(model.slots_at[variable + 1] - first):
        shift, cell = label * model.strides[model.slots[first + k]], workspace.offsets_at[k]
        while cell < workspace.offsets_at[k + 1] and model.values[workspace.offsets[cell] + shift] == inf:
            cell += 1
        if cell == workspace.offsets_at[k + 1] and _is_table(model, first + k):
            return False
    return True


@inline
def _dominates(model: TabularModel, workspace: _Workspace, variable: int, better: int, label: int) -> tuple[bool, int]:
    """Whether going from `label` to `better` saves something, or nothing, whatever the neighbours are; and the work."""
    first, saved, size, read = model.slots_at[variable], 0.0, 0.0, 4
    hoped = (
        workspace.costs[label] - workspace.costs[better]
    )  # falls towards `saved` factor by factor; NaN or inf says nothing
    for k in range(model.slots_at[variable + 1] - first):
        stride, least = model.strides[model.slots[first + k]], inf
        if not _is_table(model, first + k):
            loss = _most_loss(model, model.owners[model.slots[first + k]], abs(better - label))
            hoped, saved, size, read = hoped - loss, saved - loss, size + loss, read + 8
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
        saved, size = saved + least, size + abs(least)
        if least == -inf or hoped < -1e-12 * size:
            return False, read
    return saved >= 1e-15 * size, read
