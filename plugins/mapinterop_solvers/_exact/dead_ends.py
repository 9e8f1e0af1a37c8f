"""Removing labels that no finite entry supports, or that another label can always replace at no cost (Goldstein)."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, kernel
from _mapinterop_runtime.scalars import lesser
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._exact.net import Net, cell_of, table_sizes

_PATIENCE = 20_000_000  # table entries read without a removal


class _Room(NamedTuple):
    alive: Bools
    pending: Bools
    offsets: Int64s  # of the live cells of each of one variable's factors
    offsets_at: Int64s
    references: Int64s  # each factor's cell under the labeling, with this variable at label 0
    costs: Float64s  # of each label under the labeling


def living_labels(net: Net, labeling: Array, most_work: int, dominance: bool = True) -> Array:
    """Which labels to keep; some optimum survives. `labeling` is moved onto them without getting worse, if finite."""
    per_slot = table_sizes(net)[net.owners] // net.labels[net.variables]
    degree = int(np.diff(net.slots_at).max(initial=0))
    room = _Room(
        alive=np.ones(net.label_at[-1], bool),
        pending=np.ones(len(net.labels), bool),
        offsets=np.empty(int(np.bincount(net.variables, per_slot).max(initial=0)), np.int64),
        offsets_at=np.zeros(degree + 1, np.int64),
        references=np.empty(degree, np.int64),
        costs=np.empty(net.labels.max(initial=0)),
    )
    _remove_labels(net, room, labeling, most_work, dominance)
    return room.alive


@kernel
def _remove_labels(net: Net, room: _Room, labeling: Int64s, most_work: int, dominance: bool) -> None:
    work, last_success, again = 0, 0, True
    while again:
        again = False
        for variable in range(len(net.labels)):
            if not room.pending[variable] or work > most_work or work > 2 * last_success + _PATIENCE:
                continue
            room.pending[variable], removed = False, False
            work += _list_cells(net, room, variable, labeling)
            first, labels = net.label_at[variable], net.labels[variable]
            for label in range(labels):
                if room.alive[first + label] and not _is_supported(net, room, variable, label):
                    room.alive[first + label], removed = False, True
            # Only a label that costs no more under the labeling can dominate, and the cheapest is the likeliest to.
            cheapest = -1
            for label in range(labels):
                if room.alive[first + label] and (cheapest < 0 or room.costs[label] < room.costs[cheapest]):
                    cheapest = label
            if cheapest < 0:
                return
            for turn in range(labels + 1 if dominance else 0):
                better = turn - 1 if turn else cheapest
                for label in range(labels if room.alive[first + better] and (better != cheapest or not turn) else 0):
                    if label != better and room.alive[first + label] and room.costs[better] <= room.costs[label]:
                        dominated, read = _dominates(net, room, variable, better, label)
                        work += read
                        if dominated:
                            room.alive[first + label], removed = False, True
                            labeling[variable] = better if labeling[variable] == label else labeling[variable]
            if not room.alive[first + labeling[variable]]:
                for label in range(labels):
                    labeling[variable] = label if room.alive[first + label] else labeling[variable]
            if removed:
                again, last_success = True, work
                for k in range(net.slots_at[variable], net.slots_at[variable + 1]):
                    factor = net.owners[net.slots[k]]
                    for slot in range(net.scope_at[factor], net.scope_at[factor + 1]):
                        room.pending[net.variables[slot]] |= net.variables[slot] != variable


@inline
def _list_cells(net: Net, room: _Room, variable: int, labeling: Array) -> int:
    for label in range(net.labels[variable]):
        room.costs[label] = 0.0
    end, first = 0, net.slots_at[variable]
    for k in range(net.slots_at[variable + 1] - first):
        own = net.slots[first + k]
        factor, count = net.owners[own], 1
        room.offsets[end] = net.table_at[factor]
        for slot in range(net.scope_at[factor], net.scope_at[factor + 1]):
            if slot != own:
                other, grown, lowest_label = net.variables[slot], 0, 0
                for label in range(net.labels[other]):
                    if room.alive[net.label_at[other] + label]:
                        if grown == 0:
                            lowest_label = label
                        for cell in range(count):
                            shift = label - lowest_label if grown else label
                            room.offsets[end + grown + cell] = room.offsets[end + cell] + shift * net.strides[slot]
                        grown += count
                count = grown
        end += count
        room.offsets_at[k + 1] = end
        room.references[k] = cell_of(net, factor, labeling) - labeling[variable] * net.strides[own]
        for label in range(net.labels[variable]):
            room.costs[label] += net.values[room.references[k] + label * net.strides[own]]
    return end + 4 * net.labels[variable] * (net.slots_at[variable + 1] - first)  # type: ignore[no-any-return]


@inline
def _is_supported(net: Net, room: _Room, variable: int, label: int) -> bool:
    first = net.slots_at[variable]
    for k in range(net.slots_at[variable + 1] - first):
        shift, cell = label * net.strides[net.slots[first + k]], room.offsets_at[k]
        while cell < room.offsets_at[k + 1] and net.values[room.offsets[cell] + shift] == inf:
            cell += 1
        if cell == room.offsets_at[k + 1]:
            return False
    return True


@inline
def _dominates(net: Net, room: _Room, variable: int, better: int, label: int) -> tuple[bool, int]:
    """Whether going from `label` to `better` saves something, or nothing, whatever the neighbours are; and the work."""
    first, saved, size, read = net.slots_at[variable], 0.0, 0.0, 4
    hoped = room.costs[label] - room.costs[better]  # falls towards `saved` factor by factor; NaN or inf says nothing
    for k in range(net.slots_at[variable + 1] - first):
        stride, least = net.strides[net.slots[first + k]], inf
        for cell in range(room.offsets_at[k], room.offsets_at[k + 1]):
            old = net.values[room.offsets[cell] + label * stride]
            if old < inf:
                least = lesser(old - net.values[room.offsets[cell] + better * stride], least)
        read += 4 + room.offsets_at[k + 1] - room.offsets_at[k]
        at = room.references[k]
        hoped += least - (net.values[at + label * stride] - net.values[at + better * stride])
        saved, size = saved + least, size + abs(least)
        if least == -inf or hoped < -1e-12 * size:
            return False, read
    return saved >= 1e-15 * size, read
