"""The end of an iteration: new messages are normalised and damped, and the beliefs are summed from them."""

from __future__ import annotations

from math import inf
from typing import Annotated, Any, NamedTuple

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.packed import LINK, NODE, Lanes, Reals
from mapinterop_solvers._runtime.vectors import (
    Span,
    Vector,
    convert,
    lowest,
    padded,
    span,
    splat,
    vector_span,
    where_finite,
    width,
)


class Mixing(NamedTuple):
    """`new` and `old` lie like a packed model's messages, and both get the mixture."""

    lanes: Lanes
    nodes: Annotated[Array, NODE]
    links: Annotated[Array, LINK]
    unaries: Float64s
    beliefs: Reals
    shares: Reals
    new: Reals
    old: Reals
    weights: Float64s  # by node
    cap: float  # around a loop of hard constraints, messages would double until they overflow


@stored_kernel
def mix(m: Mixing, first: int, end: int, damping: float) -> float:
    """For these nodes. Returns the largest change of a message."""
    falls = splat(span(m.beliefs, 0, m.lanes), 0.0)
    for index in range(first, end):
        node, degree = m.nodes[index], m.nodes[index + 1].links - m.nodes[index].links
        belief, share = span(m.beliefs, node.at, m.lanes), span(m.shares, node.at, m.lanes)
        unary, at = span(m.unaries, node.at, m.lanes), m.links[node.links].message if degree else 0
        new, old, stride = vector_span(m.new, at, m.lanes), vector_span(m.old, at, m.lanes), padded(node.labels, share)
        if stride == width(share):
            falls = _mix_node(m, index, unary, belief, share, new, old, degree, width(share), damping, falls)
        else:
            falls = _mix_node(m, index, unary, belief, share, new, old, degree, stride, damping, falls)
    return -1.0 * lowest(falls)  # type: ignore[no-any-return]


@inline
def _mix_node(
    m: Mixing,
    index: int,
    unary: Span,
    belief: Span,
    share: Span,
    new: Span,
    old: Span,
    degree: int,
    stride: int,
    damping: float,
    falls: Vector,
) -> Vector:
    for j in range(0, stride, width(belief)):
        belief[j] = share[j] = convert(unary[j], belief)  # the share says which labels are alive, until it is set
    for _ in range(degree):
        least = _least_alive(new, share, stride)
        for j in range(0, stride, width(belief)):
            step = (1.0 - damping) * (where_finite(share[j], minimum(new[j] - least, m.cap), 0.0) - old[j])
            message, falls = old[j] + step, minimum(falls, -abs(step))
            new[j], old[j], belief[j] = message, message, belief[j] + message
        new, old = new + stride, old + stride
    least = _least_alive(belief, belief, stride)
    for j in range(0, stride, width(belief)):
        share[j] = m.weights[index] * (belief[j] - least)
    return falls


@inline
def _least_alive(values: Span, alive: Span, stride: int) -> Any:
    least = splat(values, inf)
    for j in range(0, stride, width(values)):
        least = minimum(where_finite(alive[j], values[j], inf), least)
    return lowest(least)
