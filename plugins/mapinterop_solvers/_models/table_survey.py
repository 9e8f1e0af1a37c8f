"""Looking at each edge function once: its form, whether it forbids anything, and a hash that finds its twins."""

from __future__ import annotations

from math import inf
from typing import Annotated, Any, TypeAlias

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Int64s, OneOf
from mapinterop.plugin import Array
from mapinterop_solvers._models.formulas import POTTS, formula_cost
from mapinterop_solvers._models.lowered import DERIVED
from mapinterop_solvers._models.packed import (
    DISTANCE,
    DISTANCE_WITH_CHEAP_FAR,
    LINEAR_DISTANCE,
    QUADRATIC_DISTANCE,
    TABLE,
)
from mapinterop_solvers._models.table_summary import FORBIDS, SummaryLanes, summary_of
from mapinterop_solvers._runtime.vectors import prefetch_item, span

FUNCTION = np.dtype(
    [
        ("at", "i8"),
        ("fingerprint", "i8"),  # a hash of its numbers
        ("place", "i8"),  # among the kernels' tables
        ("rows", "i4"),
        ("columns", "i4"),
        ("radius", "i4"),
        ("kind", "u1"),
        ("pool", "u1"),
        ("transposed", "?"),
        ("form", "u1"),
        ("hard", "?"),
        ("symmetric", "?"),
    ]
)
Functions: TypeAlias = Annotated[Array, FUNCTION]
Pool: TypeAlias = Annotated[Array, OneOf("pool", np.float32, np.float64)]
_FUNCTIONS_AHEAD = 8
_WIDEST_WINDOW = 48  # beyond this radius, an envelope is faster than trying every distance with vectors


@inline
def is_parametric(function: Any) -> bool:
    return function.kind >= POTTS  # type: ignore[no-any-return]


@inline
def entry_of(pool: Array, function: Any, row: int, column: int) -> float:
    """Give one cost of a function, by the row and the column that it has in the kernels' layout."""
    if not is_parametric(function):
        if function.transposed:
            return 1.0 * pool[function.at + column * function.rows + row]  # type: ignore[no-any-return]
        return 1.0 * pool[function.at + row * function.columns + column]  # type: ignore[no-any-return]
    return formula_cost(int(function.kind), 1.0 * pool[function.at], 1.0 * pool[function.at + 1], abs(row - column))


@inline
def cost_at_distance(pool: Array, function: Any, distance: int) -> float:
    """Give the cost at this distance, of a function that depends on the distance alone."""
    return (
        entry_of(pool, function, 0, distance) if distance < function.columns else entry_of(pool, function, distance, 0)
    )


@inline
def _depends_on_distance(pool: Array, function: Any) -> bool:
    """Tell whether each entry equals the one before it on its diagonal, and the first row and column agree."""
    rows, columns = (function.columns, function.rows) if function.transposed else (function.rows, function.columns)
    for row in range(1, rows):
        at = function.at + row * columns
        differing = int(row < columns and pool[function.at + row * columns] != pool[function.at + row])
        for cell in range(at + 1, at + columns):
            differing += pool[cell] != pool[cell - columns - 1]
        if differing:
            return False
    return True


@inline
def _is_symmetric(pool: Array, function: Any) -> bool:
    """Tell whether a square function equals its transpose, as every formula does."""
    if is_parametric(function):
        return True
    for row in range(function.rows):
        for column in range(row):
            if pool[function.at + row * function.rows + column] != pool[function.at + column * function.rows + row]:
                return False
    return True


@inline
def _measure_distance(pool: Array, function: Any) -> None:
    """Find a distance function's radius, from which it is constant, and the quickest form for it."""
    radius = maximum(maximum(function.rows, function.columns) - 1, 1)
    far = cost_at_distance(pool, function, minimum(radius, maximum(function.rows, function.columns) - 1))
    while radius > 1 and cost_at_distance(pool, function, radius - 1) == far:
        radius -= 1
    weight = cost_at_distance(pool, function, 1) if radius > _WIDEST_WINDOW else 0.0
    linear = quadratic = 1e-30 < weight < inf  # a smaller one could lose its digits in float32
    cheap_far = False
    function.hard = far == inf
    for distance in range(radius):
        cost = cost_at_distance(pool, function, distance)
        linear &= cost == weight * distance
        quadratic &= cost == weight * (1.0 * distance * distance)
        cheap_far |= cost > far
        function.hard |= cost == inf
    # An envelope goes on past the radius, which is right only if the far cost is no more than it gives there.
    if not cheap_far and linear and far <= weight * radius:
        function.form = LINEAR_DISTANCE
    elif not cheap_far and quadratic and far <= weight * (1.0 * radius * radius):
        function.form = QUADRATIC_DISTANCE
    else:
        function.form = DISTANCE_WITH_CHEAP_FAR if cheap_far else DISTANCE
    function.radius = radius


@stored_kernel
def survey(pool: Pool, functions: Functions, members: Int64s, lanes: int, few_small: bool, wide: SummaryLanes) -> None:
    """Choose each member's form, and note whether it is symmetric or forbids anything.

    The model's own tables have their fingerprints already, and the others get theirs here.
    """
    work = 0
    for k in range(len(members)):
        upcoming = functions[members[minimum(k + _FUNCTIONS_AHEAD, len(members) - 1)]]
        prefetch_item(pool, upcoming.at)
        prefetch_item(pool, upcoming.at + (upcoming.rows if upcoming.transposed else upcoming.columns))
        member = members[k]
        function = functions[member]
        fits = maximum(function.rows, function.columns) <= lanes
        parametric = is_parametric(function)
        if parametric or (not fits and _depends_on_distance(pool, function)):
            _measure_distance(pool, function)
            is_table_faster = function.form <= DISTANCE_WITH_CHEAP_FAR and 2 * function.radius > minimum(
                function.rows, function.columns
            )
            if parametric:
                is_table_faster = fits and few_small
            if is_table_faster:
                function.form = TABLE
        function.symmetric = function.rows == function.columns and _is_symmetric(pool, function)
        if parametric or function.pool == DERIVED:
            function.fingerprint = summary_of(
                span(pool, function.at, wide), 2 if parametric else int(function.rows) * function.columns
            )[2]
        work = paced(
            work + (4 * (function.rows + function.columns) if parametric else int(function.rows) * function.columns)
        )
        if not parametric:
            function.hard = function.fingerprint & FORBIDS != 0


@stored_kernel
def confirm_twins(pool: Pool, functions: Functions, members: Int64s, twins: Int64s) -> None:
    """Make a function its own twin if it differs from the one with the same hash."""
    for k in range(len(members)):
        member = members[k]
        function = functions[member]
        twin_at = functions[twins[member]].at
        if twins[member] != member:
            size = 2 if is_parametric(function) else int(function.rows) * function.columns
            for cell in range(size):
                if pool[function.at + cell] != pool[twin_at + cell]:
                    twins[member] = member
