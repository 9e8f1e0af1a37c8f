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
        ("place", "i8"),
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
def is_parametric(f: Any) -> bool:
    return f.kind >= POTTS  # type: ignore[no-any-return]


@inline
def entry_of(pool: Array, f: Any, row: int, column: int) -> float:
    if not is_parametric(f):
        return 1.0 * pool[f.at + (column * f.rows + row if f.transposed else row * f.columns + column)]  # type: ignore[no-any-return]
    return formula_cost(int(f.kind), 1.0 * pool[f.at], 1.0 * pool[f.at + 1], abs(row - column))


@inline
def cost_at_distance(pool: Array, f: Any, distance: int) -> float:
    return entry_of(pool, f, 0, distance) if distance < f.columns else entry_of(pool, f, distance, 0)


@inline
def _depends_on_distance(pool: Array, f: Any) -> bool:
    """Each entry equals the one before it on its diagonal, and the first row and column agree."""
    rows, columns = (f.columns, f.rows) if f.transposed else (f.rows, f.columns)
    for row in range(1, rows):
        at, differing = f.at + row * columns, int(row < columns and pool[f.at + row * columns] != pool[f.at + row])
        for cell in range(at + 1, at + columns):
            differing += pool[cell] != pool[cell - columns - 1]
        if differing:
            return False
    return True


@inline
def _is_symmetric(pool: Array, f: Any) -> bool:
    for row in range(0 if is_parametric(f) else f.rows):
        for column in range(row):
            if pool[f.at + row * f.rows + column] != pool[f.at + column * f.rows + row]:
                return False
    return True


@inline
def _measure_distance(pool: Array, f: Any) -> None:
    radius = maximum(maximum(f.rows, f.columns) - 1, 1)
    far = cost_at_distance(pool, f, minimum(radius, maximum(f.rows, f.columns) - 1))
    while radius > 1 and cost_at_distance(pool, f, radius - 1) == far:
        radius -= 1
    weight = cost_at_distance(pool, f, 1) if radius > _WIDEST_WINDOW else 0.0
    linear = quadratic = 1e-30 < weight < inf  # a smaller one could lose its digits in float32
    cheap_far, f.hard = False, far == inf
    for distance in range(radius):
        cost = cost_at_distance(pool, f, distance)
        linear, quadratic = (
            linear & (cost == weight * distance),
            quadratic & (cost == weight * (1.0 * distance * distance)),
        )
        cheap_far, f.hard = cheap_far | (cost > far), f.hard | (cost == inf)
    # An envelope goes on past the radius, which is right only if the far cost is no more than it gives there.
    if not cheap_far and linear and far <= weight * radius:
        f.form = LINEAR_DISTANCE
    elif not cheap_far and quadratic and far <= weight * (1.0 * radius * radius):
        f.form = QUADRATIC_DISTANCE
    else:
        f.form = DISTANCE_WITH_CHEAP_FAR if cheap_far else DISTANCE
    f.radius = radius


@stored_kernel
def survey(pool: Pool, functions: Functions, members: Int64s, lanes: int, few_small: bool, wide: SummaryLanes) -> None:
    """Choose each function's form. `place` has the fingerprint of the model's own tables, and gets that of the rest."""
    work = 0
    for k in range(len(members)):
        upcoming = functions[members[minimum(k + _FUNCTIONS_AHEAD, len(members) - 1)]]
        prefetch_item(pool, upcoming.at)
        prefetch_item(pool, upcoming.at + (upcoming.rows if upcoming.transposed else upcoming.columns))
        member = members[k]
        f = functions[member]
        fits, parametric = maximum(f.rows, f.columns) <= lanes, is_parametric(f)
        if parametric or (not fits and _depends_on_distance(pool, f)):
            _measure_distance(pool, f)
            slower = f.form <= DISTANCE_WITH_CHEAP_FAR and 2 * f.radius > minimum(f.rows, f.columns)
            if (fits and few_small) if parametric else slower:
                f.form = TABLE
        f.symmetric = f.rows == f.columns and _is_symmetric(pool, f)
        if parametric or f.pool == DERIVED:
            f.place = summary_of(span(pool, f.at, wide), 2 if parametric else int(f.rows) * f.columns)[2]
        work = paced(work + (4 * (f.rows + f.columns) if parametric else int(f.rows) * f.columns))
        f.hard = f.hard if parametric else f.place & FORBIDS != 0


@stored_kernel
def confirm_twins(pool: Pool, functions: Functions, members: Int64s, twins: Int64s) -> None:
    """Make a function its own twin if it differs from the one with the same hash."""
    for k in range(len(members)):
        member = members[k]
        f, twin_at = functions[member], functions[twins[member]].at
        if twins[member] != member:
            for cell in range(2 if is_parametric(f) else int(f.rows) * f.columns):
                if pool[f.at + cell] != pool[twin_at + cell]:
                    twins[member] = member
