"""Messages through a Potts function of three or more variables, in time that does not grow with its order.

A message to one slot needs only a summary of the other slots' vectors: the sum of their minima, the least sum if one
must step off its best label, the best label if they all have the same, and the sum for each label. The clique keeps a
cursor at the slot that was asked for last. A slot before it has the summary of all up to itself, and a slot after it
that of all from itself on. Asking for the next slot therefore adds one vector, and nothing is ever subtracted.
"""

from __future__ import annotations

from math import inf
from typing import Any

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import maximum, minimum
from mapinterop_solvers._models.packed import SUMMARY_HEAD, Packed, Workspace, slot_buffer, slot_labels, spend
from mapinterop_solvers._runtime.vectors import Span, get, put, span

_BEST, _STEPPED_OFF, _COMMON = range(SUMMARY_HEAD)
_ANY_LABEL = -1.0
_NO_LABEL = -2.0
_NOWHERE = 0.0  # the cursor is stored plus 1


@inline
def forget_sums(packed: Packed, clique: Any) -> None:
    """Drop a Potts clique's summaries. This is needed whenever a vector changes other than that at the cursor."""
    if clique.potts:
        packed.potts_sums[clique.sums] = _NOWHERE


@inline
def slots_to_read(packed: Packed, clique: Any, target: int) -> tuple[int, int]:
    """Give the range of the slots whose vectors the next message to the target reads."""
    if not clique.potts or packed.potts_sums[clique.sums] == _NOWHERE:
        return int(clique.slots), clique.slots + clique.order
    cursor = int(packed.potts_sums[clique.sums]) - 1
    return minimum(cursor, target), maximum(cursor, target) + 1


@inline
def potts_minima(packed: Packed, clique: Any, target: int, bank: int, out: Span, workspace: Workspace) -> None:
    """Compute the message to the target slot, after moving the cursor there.

    Either all slots take the target's label, or each takes its best; and if that is the same label, one must step off.
    """
    first, end = slots_to_read(packed, clique, target)
    for step in range(end - first - 1):
        is_before = first + step < target
        slot = first + step if is_before else end - 1 - (first + step - target)
        _extend(
            packed,
            clique,
            slot,
            slot - 1 if is_before else slot + 1,
            slot_buffer(packed, clique, slot, bank, workspace),
        )
    packed.potts_sums[clique.sums] = target + 1
    spend(workspace, (end - first) * (16 + 2 * slot_labels(packed, target)))

    before = _summary(packed, clique, target - 1)
    after = _summary(packed, clique, target + 1)
    best, stepped_off, common = _joined(before, get(after, _BEST), get(after, _STEPPED_OFF), get(after, _COMMON))
    unequal = packed.clique_tables[clique.table]
    equal = packed.clique_tables[clique.table + 1]
    for s in range(slot_labels(packed, target)):
        agreeing = get(before, SUMMARY_HEAD + s) + get(after, SUMMARY_HEAD + s) if s < clique.agreeable else inf
        put(out, s, minimum(agreeing + equal, (stepped_off if s == common else best) + unequal))


@inline
def _summary(packed: Packed, clique: Any, slot: int) -> Span:
    """Give a slot's summary. Past either end of the clique it is that of no vector, which is written here."""
    place = slot - clique.slots + 1
    summary = span(packed.potts_sums, clique.sums + 1 + place * (SUMMARY_HEAD + clique.agreeable), packed.lanes)
    if place == 0 or place > clique.order:
        put(summary, _STEPPED_OFF, inf)
        put(summary, _COMMON, _ANY_LABEL)
    return summary


@inline
def _joined(summary: Span, best: float, stepped_off: float, common: float) -> tuple[float, float, float]:
    """Combine a summary with the three numbers of another."""
    own_common = get(summary, _COMMON)
    if own_common != _ANY_LABEL:
        is_compatible = (common == _ANY_LABEL) | (common == own_common)
        common = own_common if is_compatible else _NO_LABEL
    one_steps_off = minimum(get(summary, _STEPPED_OFF) + best, get(summary, _BEST) + stepped_off)
    return get(summary, _BEST) + best, one_steps_off, common


@inline
def _extend(packed: Packed, clique: Any, slot: int, neighbour: int, vector: Span) -> None:
    """Make the slot's summary from its neighbour's and its own vector."""
    summary = _summary(packed, clique, slot)
    so_far = _summary(packed, clique, neighbour)
    best = inf
    second = inf
    choice = 0
    for s in range(slot_labels(packed, slot)):
        cost = get(vector, s)
        if cost < best:
            second = best
            best = cost
            choice = s
        elif cost < second:
            second = cost
        if s < clique.agreeable:
            put(summary, SUMMARY_HEAD + s, get(so_far, SUMMARY_HEAD + s) + cost)
    best, second, common = _joined(so_far, best, second, 1.0 * choice)
    put(summary, _BEST, best)
    put(summary, _STEPPED_OFF, second)
    put(summary, _COMMON, common)
