"""Potts and distance functions in compiled code. Each is stored as two numbers: its weight, and `equal` or its cap."""

from __future__ import annotations

from typing import Any

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import minimum
from mapinterop.plugin import Array, Kind

TABLE, TABLE32, POTTS, LINEAR, QUADRATIC, CUSTOM = map(int, Kind)

# What `odd_one_out` returns in place of a slot.
ALL_AGREE = -1
SEVERAL_DIFFER = -2


@inline
def formula_cost(kind: int, weight: float, other: float, distance: int) -> float:
    """Evaluate a formula. For a Potts function of any order, the distance is 0 if and only if all labels agree."""
    if kind == POTTS:
        return weight if distance else other
    powered = 1.0 * distance if kind == LINEAR else 1.0 * distance * distance
    return weight * minimum(powered, other)  # type: ignore[no-any-return]


@inline
def spread_of(variables: Array, first: int, end: int, labeling: Array) -> int:
    """Find the distance from a scope's first label to the first one that differs, or 0 if all agree."""
    for slot in range(first + 1, end):
        if labeling[variables[slot]] != labeling[variables[first]]:
            return abs(labeling[variables[slot]] - labeling[variables[first]])  # type: ignore[no-any-return]
    return 0


@inline
def odd_one_out(variable_at: Any, scopes: Any, first: int, end: int, labeling: Array) -> tuple[int, int]:
    """Among three slots or more, find the only one whose label differs from the others'.

    Returns that slot, or ALL_AGREE or SEVERAL_DIFFER; and the others' label. `variable_at(scopes, slot)` gives a slot's
    variable.
    """
    common = labeling[variable_at(scopes, first)]
    odd = ALL_AGREE
    if labeling[variable_at(scopes, first + 1)] == labeling[variable_at(scopes, first + 2)]:
        common = labeling[variable_at(scopes, first + 1)]
    for slot in range(first, end):
        if labeling[variable_at(scopes, slot)] != common:
            if odd != ALL_AGREE:
                return SEVERAL_DIFFER, common
            odd = slot
    return odd, common
