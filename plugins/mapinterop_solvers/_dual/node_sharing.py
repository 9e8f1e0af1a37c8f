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
def share_out(packed: Packed, node: Any, degree: int, visit: Any, share: Span, total: Span, slack: float) -> float:
    """Sum a node's belief, set its share of that for each factor, and return the belief's minimum.

    The sum is in the precision of `total`, less `slack` times the size of its terms.
    """
    belief = span(packed.beliefs, node.at, packed.lanes)
    messages = vector_span(packed.messages, visit.messages, packed.lanes)
    least = splat(total, inf)
    stride = padded(node.labels, share)
    j = 0
    # A little is held back, so that no rounding here or in `share - message` gives away more than there is.
    weight = visit.weight * (1.0 - 8.0 * roundoff(share))
    unary = span(packed.unaries, node.at, packed.lanes)
    if stride == width(share):
        summed = _summed(convert(unary[0], total), messages, degree, width(share), total, slack)
        floor = lowest(summed)
        belief[0] = convert(summed, belief)
        share[0] = convert(weight * (summed - floor), share)
        return floor  # type: ignore[no-any-return]
    if stride == 2 * width(share):
        return _share_two_vectors(unary, messages, degree, weight, belief, share, total, slack)
    while j < stride:
        summed = _summed(convert(unary[j], total), messages + j, degree, stride, total, slack)
        total[j] = summed
        least = minimum(least, summed)
        j += width(share)
    floor = lowest(least)
    j = 0
    while j < stride:
        belief[j] = convert(total[j], belief)
        share[j] = convert(weight * (total[j] - floor), share)
        j += width(share)
    return floor  # type: ignore[no-any-return]


@inline
def _share_two_vectors(
    unary: Span, messages: Span, count: int, weight: float, belief: Span, share: Span, like: Span, slack: float
) -> float:
    """Do `share_out` for two vectors, which both stay in registers through one loop over the messages."""
    second = width(share)
    left_sizes = splat(messages, 0.0)
    right_sizes = splat(messages, 0.0)
    left = convert(unary[0], like)
    right = convert(unary[second], like)
    while count:
        left += convert(messages[0], like)
        left_sizes += abs(messages[0])
        right += convert(messages[second], like)
        right_sizes += abs(messages[second])
        messages += 2 * second
        count -= 1
    if slack:
        left -= slack * convert(left_sizes, like)
        right -= slack * convert(right_sizes, like)
    floor = lowest(minimum(left, right))
    belief[0] = convert(left, belief)
    share[0] = convert(weight * (left - floor), share)
    belief[second] = convert(right, belief)
    share[second] = convert(weight * (right - floor), share)
    return floor  # type: ignore[no-any-return]


@inline
def _summed(summed: Vector, messages: Span, count: int, stride: int, like: Span, slack: float) -> Vector:
    """Add so many messages to a vector, less `slack` times their magnitudes."""
    sizes = splat(messages, 0.0)
    while count:
        summed += convert(messages[0], like)
        sizes += abs(messages[0])
        messages += stride
        count -= 1
    return summed - slack * convert(sizes, like) if slack else summed
