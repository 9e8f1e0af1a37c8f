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
    """Write the cost of each label at one end, given this label at the other."""
    for s in range(labels):
        put(out, s, get(edge.table, HEAD + abs(s - label) if abs(s - label) < get(edge.table, 0) else 1))


@only_with("has_distances")
def through_distance(edge: Edge, x: Span, sources: int, out: Span, targets: int, workspace: Workspace) -> None:
    """Compute the message `out[t] = min over s of x[s] + cost(|s - t|)`, for far and then for near labels."""
    form = edge.form
    function = edge.table
    spare = buffer_of(workspace, BUFFERS // 2, x)
    reals = workspace.reals
    radius = int(get(function, 0))
    far = get(function, 1)
    lanes = width(x)
    spend(workspace, (sources + targets) * (4 if form >= LINEAR_DISTANCE else 1 + (radius >> 3)))
    if form == DISTANCE_WITH_CHEAP_FAR and radius > 1:
        _from_afar(radius, far, x, sources, out, targets)
    else:
        # Where no near cost is above the far one, it does no harm to offer the far cost from every label.
        least = x[0]
        j = lanes
        while j < sources:
            least = minimum(least, x[j])
            j += lanes
        floor = lowest(least)
        j = 0
        while j < targets:
            out[j] = splat(x, floor + far)
            j += lanes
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
    """Correct the best label's far cost, since with a radius of 1 it cannot have that from itself."""
    best = -1
    others = splat(x, inf)
    second = inf
    j = 0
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
    """Set each target to the far cost plus the best source that is at least the radius away, on either side."""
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
    """Lower each target by the sources within the radius. `x` is framed by +inf, so shifted loads need no tests."""
    margin = padded(radius - 1, x)
    lanes = width(x)
    if radius == 1:
        for j in range(0, minimum(sources, targets), lanes):
            out[j] = minimum(alias_of(out)[j], x[j] + get(costs, 0))
        return
    framed = spare + margin
    j = -margin
    while j < targets + margin:
        framed[j] = x[j] if 0 <= j < sources else splat(x, inf)
        j += lanes
    j = 0
    while j < targets:
        least = minimum(out[j], framed[j] + get(costs, 0))
        d = 1
        while d < radius:
            least = minimum(least, minimum(framed[j - d], framed[j + d]) + get(costs, d))
            d += 1
        out[j] = least
        j += lanes


@inline
def _linear_envelope(slope: float, x: Span, sources: int, out: Span, targets: int) -> None:
    """Lower each target by the distance transform of a linear function: one sweep each way, in float64."""
    count = maximum(sources, targets)
    for backward in range(2):
        best = inf
        distance = 0.0
        for step in range(count):
            t = count - 1 - step if backward else step
            distance += 1.0
            if t < sources and get(x, t) <= best + slope * distance:
                best = 1.0 * get(x, t)
                distance = 0.0
            if t < targets:
                put(out, t, minimum(get(out, t), best + slope * distance))


@inline
def _quadratic_envelope(weight: float, x: Span, sources: int, out: Span, targets: int, reals: Array) -> None:
    """Lower each target by the lower envelope of parabolas (Felzenszwalb and Huttenlocher, 2006).

    `reals` is a stack of each parabola's apex, and the place from which it is the lowest.
    """
    top = -2
    for s in range(sources):
        if get(x, s) < inf:
            start = -inf
            while top >= 0:
                apex = reals[top]
                start = 0.5 * ((1.0 * get(x, s) - get(x, int(apex))) / (weight * (s - apex)) + s + apex)
                if start > reals[top + 1]:
                    break
                top -= 2
                start = -inf
            top += 2
            reals[top] = s
            reals[top + 1] = start
    for t in range(targets - 1, -1, -1):
        while top > 0 and reals[top + 1] > t:
            top -= 2
        if top >= 0:
            apex = reals[top]
            put(out, t, minimum(get(out, t), get(x, int(apex)) + weight * ((t - apex) * (t - apex))))
