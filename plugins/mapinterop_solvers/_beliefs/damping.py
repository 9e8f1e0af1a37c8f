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
    """What damping works on. `new` and `old` lie like a packed model's messages, and both get the mixture."""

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
def mix(mixing: Mixing, first: int, end: int, damping: float) -> float:
    """Normalise and damp the messages to these nodes, and sum their beliefs. Returns the largest change."""
    falls = splat(span(mixing.beliefs, 0, mixing.lanes), 0.0)
    for index in range(first, end):
        node = mixing.nodes[index]
        degree = mixing.nodes[index + 1].links - mixing.nodes[index].links
        belief = span(mixing.beliefs, node.at, mixing.lanes)
        share = span(mixing.shares, node.at, mixing.lanes)
        unary = span(mixing.unaries, node.at, mixing.lanes)
        at = mixing.links[node.links].message if degree else 0
        new = vector_span(mixing.new, at, mixing.lanes)
        old = vector_span(mixing.old, at, mixing.lanes)
        stride = padded(node.labels, share)
        if stride == width(share):
            falls = _mix_node(mixing, index, unary, belief, share, new, old, degree, width(share), damping, falls)
        else:
            falls = _mix_node(mixing, index, unary, belief, share, new, old, degree, stride, damping, falls)
    return -1.0 * lowest(falls)  # type: ignore[no-any-return]


@inline
def _mix_node(
    mixing: Mixing,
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
    """Do that for one node. `falls` has minus the largest change so far in each lane, and is returned."""
    for j in range(0, stride, width(belief)):
        belief[j] = share[j] = convert(unary[j], belief)  # the share says which labels are alive, until it is set
    for _ in range(degree):
        least = _least_alive(new, share, stride)
        for j in range(0, stride, width(belief)):
            step = (1.0 - damping) * (where_finite(share[j], minimum(new[j] - least, mixing.cap), 0.0) - old[j])
            message = old[j] + step
            falls = minimum(falls, -abs(step))
            new[j] = message
            old[j] = message
            belief[j] += message
        new += stride
        old += stride
    least = _least_alive(belief, belief, stride)
    for j in range(0, stride, width(belief)):
        share[j] = mixing.weights[index] * (belief[j] - least)
    return falls


@inline
def _least_alive(values: Span, alive: Span, stride: int) -> Any:
    """Find the least value among the labels that are finite in `alive`."""
    least = splat(values, inf)
    for j in range(0, stride, width(values)):
        least = minimum(where_finite(alive[j], values[j], inf), least)
    return lowest(least)
