"""The end of a visit to a node: its belief is summed, and its share set."""

from __future__ import annotations

from math import inf
from typing import Any

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import minimum
from mapinterop_solvers._models.packed import Packed
from mapinterop_solvers._runtime.vectors import (
    Span,
    Vector,
    convert,
    lowest,
    padded,
    roundoff,
    span,
    splat,
    vector_span,
    width,
)


@inline
def share_out(p: Packed, node: Any, degree: int, visit: Any, share: Span, total: Span, slack: float) -> float:
    """Sum the belief in the precision of `total`, less `slack` times the size of its terms, and return its minimum."""
    belief, messages = span(p.beliefs, node.at, p.lanes), vector_span(p.messages, visit.messages, p.lanes)
    least, stride, j = splat(total, inf), padded(node.labels, share), 0
    # A little is held back, so that no rounding here or in `share - message` gives away more than there is.
    weight, unary = visit.weight * (1.0 - 8.0 * roundoff(share)), span(p.unaries, node.at, p.lanes)
    if stride == width(share):
        summed = _summed(convert(unary[0], total), messages, degree, width(share), total, slack)
        floor = lowest(summed)
        belief[0], share[0] = convert(summed, belief), convert(weight * (summed - floor), share)
        return floor  # type: ignore[no-any-return]
    if stride == 2 * width(share):
        return _share_two_vectors(unary, messages, degree, weight, belief, share, total, slack)
    while j < stride:
        summed = _summed(convert(unary[j], total), messages + j, degree, stride, total, slack)
        total[j], least, j = summed, minimum(least, summed), j + width(share)
    floor, j = lowest(least), 0
    while j < stride:
        belief[j], share[j] = convert(total[j], belief), convert(weight * (total[j] - floor), share)
        j += width(share)
    return floor  # type: ignore[no-any-return]


@inline
def _share_two_vectors(
    unary: Span, messages: Span, count: int, weight: float, belief: Span, share: Span, like: Span, slack: float
) -> float:
    """Both stay in registers, and have one loop over the messages."""
    second, left_sizes, right_sizes = width(share), splat(messages, 0.0), splat(messages, 0.0)
    left, right = convert(unary[0], like), convert(unary[second], like)
    while count:
        left, left_sizes = left + convert(messages[0], like), left_sizes + abs(messages[0])
        right, right_sizes = right + convert(messages[second], like), right_sizes + abs(messages[second])
        messages, count = messages + 2 * second, count - 1
    if slack:
        left, right = left - slack * convert(left_sizes, like), right - slack * convert(right_sizes, like)
    floor = lowest(minimum(left, right))
    belief[0], share[0] = convert(left, belief), convert(weight * (left - floor), share)
    belief[second], share[second] = convert(right, belief), convert(weight * (right - floor), share)
    return floor  # type: ignore[no-any-return]


@inline
def _summed(summed: Vector, messages: Span, count: int, stride: int, like: Span, slack: float) -> Vector:
    sizes = splat(messages, 0.0)
    while count:
        summed, sizes = summed + convert(messages[0], like), sizes + abs(messages[0])
        messages, count = messages + stride, count - 1
    return summed - slack * convert(sizes, like) if slack else summed
