"""Messages through a factor of three or more variables, in float64.

A caller puts a vector for each slot in one bank of `slot_buffer`, and gets min-marginals from `clique_minima`.
"""

from __future__ import annotations

import math
from math import inf
from typing import Any

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import maximum, minimum
from mapinterop.plugin import Array
from mapinterop_solvers._factors.potts_clique import potts_minima
from mapinterop_solvers._models.packed import OUTPUTS, Packed, Workspace, slot_buffer, slot_labels, spend
from mapinterop_solvers._runtime.vectors import Span, get, put, span

_LOG_OF_2 = math.log(2)
# An entry that is so many temperatures above the minimum has a weight below a millionth, and is left out.
_NEGLIGIBLE_EXCESS = 20.0


@inline
def clique_minima(packed: Packed, clique: Any, target: int, bank: int, workspace: Workspace) -> Span:
    """Compute the message to the target slot: for each label, the least cost plus the other slots' vectors.

    The answer is the target's buffer in the bank OUTPUTS. Its other lanes hold anything. The table is read as a block
    of labelings before the target, by its labels, by labelings after it.
    """
    out = slot_buffer(packed, clique, target, OUTPUTS, workspace)
    labels = slot_labels(packed, target)
    if clique.potts:
        potts_minima(packed, clique, target, bank, out, workspace)
        return out
    table = span(packed.clique_tables, clique.table, packed.lanes)
    before = _outer_sums(packed, clique, workspace)
    count_before = _outer_sum(packed, clique, int(clique.slots), target, bank, before, workspace)
    after = before + count_before
    count_after = _outer_sum(packed, clique, target + 1, clique.slots + clique.order, bank, after, workspace)
    for s in range(labels):
        put(out, s, inf)
    for a in range(count_before):
        if get(before, a) < inf:
            for s in range(labels):
                row = table + (a * labels + s) * count_after
                least = inf
                b = 0
                while b < count_after:
                    cost = get(row, b) + get(after, b)
                    least = minimum(cost, least)
                    b += 1
                put(out, s, minimum(get(out, s), least + get(before, a)))
    spend(workspace, 2 * count_before * labels * count_after)
    return out


@inline
def soften_clique_minima(packed: Packed, clique: Any, target: int, temperature: float, workspace: Workspace) -> None:
    """Make soft minima of what `clique_minima` has just returned for a table, from the sums that it left behind."""
    labels = slot_labels(packed, target)
    count_before = 1
    count_after = 1
    for slot in range(clique.slots, clique.slots + clique.order):
        if slot < target:
            count_before *= slot_labels(packed, slot)
        elif slot > target:
            count_after *= slot_labels(packed, slot)
    table = span(packed.clique_tables, clique.table, packed.lanes)
    before = _outer_sums(packed, clique, workspace)
    after = before + count_before
    minima = slot_buffer(packed, clique, target, OUTPUTS, workspace)
    for s in range(labels):
        weight = 0.0
        for a in range(count_before):
            for b in range(count_after):
                cost = get(table, (a * labels + s) * count_after + b) + get(after, b) + get(before, a)
                excess = (cost - get(minima, s)) / temperature
                if excess < _NEGLIGIBLE_EXCESS:
                    weight += math.exp(-_LOG_OF_2 * excess)
        put(minima, s, get(minima, s) - temperature * (1 / _LOG_OF_2) * math.log(maximum(weight, 1.0)))
        spend(workspace, 8 * count_before * count_after)


@inline
def _outer_sums(packed: Packed, clique: Any, workspace: Workspace) -> Span:
    """Give the scratch memory after both banks."""
    return slot_buffer(packed, clique, clique.slots + clique.order, OUTPUTS, workspace)


@inline
def _outer_sum(packed: Packed, clique: Any, first: int, end: int, bank: int, sums: Span, workspace: Workspace) -> int:
    """Add up these slots' vectors for each of their joint labelings, in C order. Returns how many there are."""
    put(sums, 0, 0.0)
    count = 1
    for slot in range(first, end):
        labels = slot_labels(packed, slot)
        vector = slot_buffer(packed, clique, slot, bank, workspace)
        for cell in range(count - 1, -1, -1):
            so_far = get(sums, cell)
            s = 0
            while s < labels:
                put(sums, cell * labels + s, so_far + get(vector, s))
                s += 1
        count *= labels
    return count


@inline
def table_cost(packed: Packed, clique: Any, labeling: Array) -> float:
    """Look up a clique's table at the labeling."""
    cell = 0
    for slot in range(clique.slots, clique.slots + clique.order):
        cell = cell * slot_labels(packed, slot) + labeling[packed.slots[slot].node]
    return packed.clique_tables[clique.table + cell]  # type: ignore[no-any-return]
