"""Messages through a function of |s - t| that is constant from some radius on. Potts functions have radius 1.

A message takes O(labels * radius / lanes) steps, or O(labels) for a wide convex linear or quadratic function.
"""

from __future__ import annotations

from math import inf

from _mapinterop_runtime.kernels import inline, only_with
from _mapinterop_runtime.scalars import maximum, minimum
from mapinterop.plugin import Array
from mapinterop_solvers._models.packed import (
    BUFFERS,
    DISTANCE,
    DISTANCE_WITH_CHEAP_FAR,
    HEAD,
    LINEAR_DISTANCE,
    Edge,
    Workspace,
    buffer_of,
    spend,
)
from mapinterop_solvers._runtime.masks import lanes_up_to_zero, lowest_bit
from mapinterop_solvers._runtime.vectors import Span, alias_of, get, lowest, padded, put, splat, width


@only_with("has_distances")
def distance_costs(edge: Edge, label: int, out: Span, labels: int) -> None:
    for s in range(labels):
        put(out, s, get(edge.table, HEAD + abs(s - label) if abs(s - label) < get(edge.table, 0) else 1))


@only_with("has_distances")
def through_distance(edge: Edge, x: Span, sources: int, out: Span, targets: int, workspace: Workspace) -> None:
    """out[t] = min over s of x[s] + cost(|s - t|)."""
    form, function, spare, reals = edge.form, edge.table, buffer_of(workspace, BUFFERS // 2, x), workspace.reals
    radius, far, lanes = int(get(function, 0)), get(function, 1), width(x)
    spend(workspace, (sources + targets) * (4 if form >= LINEAR_DISTANCE else 1 + (radius >> 3)))
    if form == DISTANCE_WITH_CHEAP_FAR and radius > 1:
        _from_afar(radius, far, x, sources, out, targets)
    else:
        # Where no near cost is above the far one, it does no harm to offer the far cost from every label.
        least, j = x[0], lanes
        while j < sources:
            least, j = minimum(least, x[j]), j + lanes
        floor, j = lowest(least), 0
        while j < targets:
            out[j], j = splat(x, floor + far), j + lanes
        if form == DISTANCE_WITH_CHEAP_FAR and floor < inf:
            _offer_second_best(floor, far, x, sources, out, targets)
    if form == DISTANCE or form == DISTANCE_WITH_CHEAP_FAR:  # noqa: SIM109
        _from_near(function + HEAD, radius, x, sources, out, targets, spare)
    elif form == LINEAR_DISTANCE:
        _linear_envelope(get(function, HEAD + 1), x, sources, out, targets)
    else:
        _quadratic_envelope(get(function, HEAD + 1), x, sources, out, targets, reals)


@inline
def _offer_second_best(floor: float, far: float, x: Span, sources: int, out: Span, targets: int) -> None:
    """With a radius of 1, the best label alone cannot have the far cost from itself."""
    best, others, second, j = -1, splat(x, inf), inf, 0
    while j < sources:
        mask = lanes_up_to_zero(x[j] - floor) if best < 0 else 0
        if mask:
            best = j + lowest_bit(mask)
            for s in range(j, j + width(x)):
                second = minimum(second, inf if s == best else get(x, s))
        else:
            others = minimum(others, x[j])
        j += width(x)
    if 0 <= best < targets:
        put(out, best, minimum(second, lowest(others)) + far)


@inline
def _from_afar(radius: int, far: float, x: Span, sources: int, out: Span, targets: int) -> None:
    least = inf
    for t in range(targets):
        if 0 <= t - radius < sources:
            least = minimum(least, get(x, t - radius))
        put(out, t, least + far)
    least = inf
    for s in range(maximum(sources, targets + radius) - 1, radius - 1, -1):
        if s < sources:
            least = minimum(least, get(x, s))
        if s - radius < targets:
            put(out, s - radius, minimum(get(out, s - radius), least + far))


@inline
def _from_near(costs: Span, radius: int, x: Span, sources: int, out: Span, targets: int, spare: Span) -> None:
    margin, lanes = padded(radius - 1, x), width(x)
    if radius == 1:
        for j in range(0, minimum(sources, targets), lanes):
            out[j] = minimum(alias_of(out)[j], x[j] + get(costs, 0))
        return
    framed, j = spare + margin, -margin
    while j < targets + margin:
        framed[j] = x[j] if 0 <= j < sources else splat(x, inf)
        j += lanes
    j = 0
    while j < targets:
        least, d = minimum(out[j], framed[j] + get(costs, 0)), 1
        while d < radius:
            least, d = minimum(least, minimum(framed[j - d], framed[j + d]) + get(costs, d)), d + 1
        out[j], j = least, j + lanes


@inline
def _linear_envelope(slope: float, x: Span, sources: int, out: Span, targets: int) -> None:
    """A sweep each way, remembering the best source so far. Sums are in float64, and rounded once."""
    count = maximum(sources, targets)
    for backward in range(2):
        best, distance = inf, 0.0
        for step in range(count):
            t = count - 1 - step if backward else step
            distance += 1.0
            if t < sources and get(x, t) <= best + slope * distance:
                best, distance = 1.0 * get(x, t), 0.0
            if t < targets:
                put(out, t, minimum(get(out, t), best + slope * distance))


@inline
def _quadratic_envelope(weight: float, x: Span, sources: int, out: Span, targets: int, reals: Array) -> None:
    """Felzenszwalb and Huttenlocher's lower envelope of parabolas: `reals` holds each one's apex and start."""
    top = -2
    for s in range(sources):
        if get(x, s) < inf:
            start = -inf
            while top >= 0:
                apex = reals[top]
                start = 0.5 * ((1.0 * get(x, s) - get(x, int(apex))) / (weight * (s - apex)) + s + apex)
                if start > reals[top + 1]:
                    break
                top, start = top - 2, -inf
            top += 2
            reals[top], reals[top + 1] = s, start
    for t in range(targets - 1, -1, -1):
        while top > 0 and reals[top + 1] > t:
            top -= 2
        if top >= 0:
            apex = reals[top]
            put(out, t, minimum(get(out, t), get(x, int(apex)) + weight * ((t - apex) * (t - apex))))
