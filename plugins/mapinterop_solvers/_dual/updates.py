"""The steps that a rule for one factor is made of.

Let g be the factor's table plus each end's `rest`, which is its belief without this factor's message. A step takes a
formula for a vector of a message:

    formula(rest, minima, least, order) -> message, rounded

`rest + minima` is g's min-marginal, `least` is g's minimum, and `order` counts the ends. `rounded` is the size of the
terms that the formula rounds, beyond the message itself. A rule must leave table - messages >= 0.

Beliefs in float32 drift, so each new message is also added to a float64 total, less the rounding error that it can
hold. The bound is the sum of those totals' minima, and is true at every iteration.
"""

from __future__ import annotations

from math import inf
from typing import Any

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.scalars import minimum
from mapinterop_solvers._factors.views import End
from mapinterop_solvers._runtime.vectors import Vector, convert, lowest, prefetch, roundoff, splat, where_finite, width

_MESSAGES_AHEAD = 256  # entries


@inline
def send_together(factor: Any, formula: Any) -> None:
    """Give every end the formula's message, all from the same g."""
    factor.for_ends(factor, 0, _find_minima, None)
    factor.for_ends(factor, 0, _apply_formula, formula)


@inline
def propose(factor: Any, formula: Any) -> None:
    """Set the formula's message aside for every end but the first. `send_in_turn` must follow."""
    factor.for_ends(factor, 1, _set_aside, formula)


@inline
def send_in_turn(factor: Any) -> None:
    """Give each end in turn all that the others' messages, sent or set aside, leave in the factor."""
    factor.for_ends(factor, 0, _send_what_is_left, factor.relay(factor))


@inline
def take_messages_out(factor: Any) -> None:
    """This comes before every rule."""
    factor.for_ends(factor, 0, _find_rest, None)


@inline
def _find_rest(factor: Any, k: int, _: None) -> None:
    end, j = factor.end(factor, k), 0
    while j < end.labels:
        end.rest[j] = convert(end.belief[j] - end.message[j], end.rest)
        prefetch(end.message, j + _MESSAGES_AHEAD)
        j += width(end.rest)


@inline
def _find_minima(factor: Any, k: int, _: None) -> None:
    factor.send(factor, k, False)


@inline
def _least_sum(end: End) -> float:
    """The compiler drops this where the formula does not use it."""
    least, j = splat(end.rest, inf), 0
    while j < end.labels:
        least, j = minimum(least, where_finite(end.rest[j], end.rest[j] + end.offer[j], inf)), j + width(end.rest)
    return lowest(least)  # type: ignore[no-any-return]


@inline
def _apply_formula(factor: Any, k: int, formula: Any) -> None:
    end, j = factor.end(factor, k), 0
    least = splat(end.rest, _least_sum(end))
    while j < end.labels:
        rest = end.rest[j]
        message, rounded = formula(rest, end.offer[j], least, factor.order)
        _receive(end, j, rest, convert(message, end.message), factor.slack + roundoff(end.message))
        end.total[j] = end.total[j] - roundoff(end.rest) * convert(where_finite(rest, rounded, 0.0), end.total)
        j += width(end.rest)


@inline
def _set_aside(factor: Any, k: int, formula: Any) -> None:
    factor.send(factor, k, False)
    end, j = factor.end(factor, k), 0
    least = splat(end.rest, _least_sum(end))
    while j < end.labels:
        message = formula(end.rest[j], end.offer[j], least, factor.order)[0]
        end.offer[j], j = where_finite(end.rest[j], -message, inf), j + width(end.rest)


@inline
def _send_what_is_left(factor: Any, k: int, is_relayed: bool) -> None:
    if not is_relayed:
        factor.send(factor, k, True)
    # The last end takes what all earlier messages leave exactly, so only its own rounding can make the bound untrue.
    end, is_last, j = factor.end(factor, k), k == factor.order - 1, 0
    while j < end.labels:
        rest, message = end.rest[j], convert(end.offer[j], end.message)
        _receive(end, j, rest, message, factor.slack + roundoff(end.message) if is_last else factor.slack)
        if not is_last:
            end.offer[j] = where_finite(rest, -convert(message, end.offer), inf)
        j += width(end.rest)


@inline
def _receive(end: End, j: int, rest: Vector, message: Vector, error: float) -> None:
    """Store a vector of a new message, whose relative error is at most `error`."""
    rest = convert(rest, end.belief)
    message = where_finite(rest, message, 0.0)
    end.message[j], end.belief[j] = message, rest + message
    exact = convert(message, end.total)
    end.total[j] = end.total[j] + (exact - error * abs(exact))
