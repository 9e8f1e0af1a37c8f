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


@inline
def clique_minima(p: Packed, clique: Any, target: int, bank: int, workspace: Workspace) -> Span:
    """For each label in the target slot, the least cost plus the other slots' vectors. Other lanes hold anything.

    The answer is the target's buffer in the bank OUTPUTS.
    """
    out, labels = slot_buffer(p, clique, target, OUTPUTS, workspace), slot_labels(p, target)
    if clique.potts:
        potts_minima(p, clique, target, bank, out, workspace)
        return out
    table, before = span(p.clique_tables, clique.table, p.lanes), _outer_sums(p, clique, workspace)
    befores = _outer_sum(p, clique, int(clique.slots), target, bank, before, workspace)
    after = before + befores
    afters = _outer_sum(p, clique, target + 1, clique.slots + clique.order, bank, after, workspace)
    for s in range(labels):
        put(out, s, inf)
    for a in range(befores):
        if get(before, a) < inf:
            for s in range(labels):
                row, least, b = table + (a * labels + s) * afters, inf, 0
                while b < afters:
                    cost = get(row, b) + get(after, b)
                    least, b = cost if cost < least else least, b + 1
                put(out, s, minimum(get(out, s), least + get(before, a)))
    spend(workspace, 2 * befores * labels * afters)
    return out


@inline
def soften_clique_minima(p: Packed, clique: Any, target: int, temperature: float, workspace: Workspace) -> None:
    """Make soft minima of what `clique_minima` has just returned for a table, from the sums that it left behind."""
    labels, befores, afters = slot_labels(p, target), 1, 1
    for slot in range(clique.slots, clique.slots + clique.order):
        befores *= slot_labels(p, slot) if slot < target else 1
        afters *= slot_labels(p, slot) if slot > target else 1
    table, before = span(p.clique_tables, clique.table, p.lanes), _outer_sums(p, clique, workspace)
    after, minima = before + befores, slot_buffer(p, clique, target, OUTPUTS, workspace)
    for s in range(labels):
        weight = 0.0
        for a in range(befores):
            for b in range(afters):
                cost = get(table, (a * labels + s) * afters + b) + get(after, b) + get(before, a)
                excess = (cost - get(minima, s)) / temperature
                weight += math.exp(-_LOG_OF_2 * excess) if excess < 20.0 else 0.0
        put(minima, s, get(minima, s) - temperature * (1 / _LOG_OF_2) * math.log(maximum(weight, 1.0)))
        spend(workspace, 8 * befores * afters)


@inline
def _outer_sums(p: Packed, clique: Any, workspace: Workspace) -> Span:
    """The memory after both banks."""
    return slot_buffer(p, clique, clique.slots + clique.order, OUTPUTS, workspace)


@inline
def _outer_sum(p: Packed, clique: Any, first: int, end: int, bank: int, sums: Span, workspace: Workspace) -> int:
    """The sum of these slots' vectors for each of their joint labelings, in C order; returns how many there are."""
    put(sums, 0, 0.0)
    count = 1
    for slot in range(first, end):
        labels, vector = slot_labels(p, slot), slot_buffer(p, clique, slot, bank, workspace)
        for cell in range(count - 1, -1, -1):
            so_far, s = get(sums, cell), 0
            while s < labels:
                put(sums, cell * labels + s, so_far + get(vector, s))
                s += 1
        count *= labels
    return count


@inline
def table_cost(p: Packed, clique: Any, labeling: Array) -> float:
    cell = 0
    for slot in range(clique.slots, clique.slots + clique.order):
        cell = cell * slot_labels(p, slot) + labeling[p.slots[slot].node]
    return p.clique_tables[clique.table + cell]  # type: ignore[no-any-return]
