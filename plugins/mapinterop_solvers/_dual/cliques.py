"""Messages through a factor of three or more variables, in float64.

A caller puts a vector for each slot in `reals`, where `slot_room` says, and gets min-marginals from `clique_minima`.
"""

from __future__ import annotations

import math
from math import inf
from typing import Any

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import greater, lesser
from mapinterop.plugin import Array
from mapinterop_solvers._dual.layout import Packed
from mapinterop_solvers._simd.vectors import Span, get, put, span, vector_span


@inline
def slot_room(p: Packed, clique: Any, slot: int, reals: Array) -> Span:
    """The room after the last slot's takes the answer."""
    return vector_span(reals, int(p.slots[slot].room) - int(p.slots[clique.slots].room), p.lanes)


@inline
def _labels(p: Packed, slot: int) -> int:
    return int(p.nodes[p.slots[slot].node].labels)


@inline
def clique_minima(p: Packed, clique: Any, target: int, reals: Array) -> Span:
    """For each label in the target slot, the least cost plus the other slots' vectors. Other lanes hold anything."""
    first, end = int(clique.slots), clique.slots + clique.order
    out, labels = slot_room(p, clique, end, reals), _labels(p, target)
    table = span(p.clique_tables, clique.table, p.lanes)
    if clique.potts:
        _potts_minima(p, clique, target, reals, out)
        return out
    before = out + labels
    befores = _outer_sum(p, clique, first, target, reals, before)
    after = before + befores
    afters = _outer_sum(p, clique, target + 1, end, reals, after)
    for s in range(labels):
        put(out, s, inf)
    for a in range(befores):
        if get(before, a) < inf:
            for s in range(labels):
                row, least, b = table + (a * labels + s) * afters, inf, 0
                while b < afters:
                    cost = get(row, b) + get(after, b)
                    least, b = cost if cost < least else least, b + 1
                put(out, s, lesser(get(out, s), least + get(before, a)))
    return out


@inline
def soften_clique_minima(p: Packed, clique: Any, target: int, minima: Span, temperature: float) -> None:
    """Make soft minima of what `clique_minima` has just returned for a table, from the sums that it left behind."""
    labels, befores, afters = _labels(p, target), 1, 1
    for slot in range(clique.slots, clique.slots + clique.order):
        befores, afters = (
            befores * (_labels(p, slot) if slot < target else 1),
            afters * (_labels(p, slot) if slot > target else 1),
        )
    table, before, after = span(p.clique_tables, clique.table, p.lanes), minima + labels, minima + (labels + befores)
    for s in range(labels):
        weight = 0.0
        for a in range(befores):
            for b in range(afters):
                excess = (
                    get(table, (a * labels + s) * afters + b) + get(after, b) + get(before, a) - get(minima, s)
                ) / temperature
                weight += math.exp(-0.6931471805599453 * excess) if excess < 20.0 else 0.0
        put(minima, s, get(minima, s) - temperature * 1.4426950408889634 * math.log(greater(weight, 1.0)))


@inline
def _outer_sum(p: Packed, clique: Any, first: int, end: int, reals: Array, sums: Span) -> int:
    """The sum of these slots' vectors for each of their joint labelings, in C order; returns how many there are."""
    put(sums, 0, 0.0)
    count = 1
    for slot in range(first, end):
        labels, vector = _labels(p, slot), slot_room(p, clique, slot, reals)
        for cell in range(count - 1, -1, -1):
            so_far, s = get(sums, cell), 0
            while s < labels:
                put(sums, cell * labels + s, so_far + get(vector, s))
                s += 1
        count *= labels
    return count


@inline
def _potts_minima(p: Packed, clique: Any, target: int, reals: Array, out: Span) -> None:
    """Either all take the target's label, or each takes its best, and if that is the same label one must step off."""
    labels = _labels(p, target)
    for s in range(labels):
        put(out, s, 0.0)
    best_sum, step_off_sum, common = 0.0, inf, -1
    for slot in range(clique.slots, clique.slots + clique.order):
        if slot != target:
            vector, count = slot_room(p, clique, slot, reals), _labels(p, slot)
            best, second, choice = inf, inf, 0
            for s in range(greater(labels, count)):
                cost = get(vector, s) if s < count else inf
                if cost < best:
                    best, second, choice = cost, best, s
                elif cost < second:
                    second = cost
                if s < labels:
                    put(out, s, get(out, s) + cost)
            best_sum, step_off_sum = best_sum + best, lesser(step_off_sum + best, best_sum + second)
            common = choice if common == -1 or common == choice else -2
    unequal, equal = p.clique_tables[clique.table], p.clique_tables[clique.table + 1]
    for s in range(labels):
        put(out, s, lesser(get(out, s) + equal, (step_off_sum if s == common else best_sum) + unequal))


@inline
def clique_cost(p: Packed, clique: Any, labeling: Array) -> float:
    cell, agree = 0, True
    first_label = labeling[p.slots[clique.slots].node]
    for slot in range(clique.slots, clique.slots + clique.order):
        label = labeling[p.slots[slot].node]
        cell, agree = cell * _labels(p, slot) + label, agree & (label == first_label)
    return p.clique_tables[clique.table + (int(agree) if clique.potts else cell)]  # type: ignore[no-any-return]
