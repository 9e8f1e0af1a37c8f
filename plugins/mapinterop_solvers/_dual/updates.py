"""The steps that a rule for one factor is made of.

Let g be the factor's table plus each end's `incoming`, its belief without this factor's message. A step takes a
formula for a vector of a message:

    formula(incoming, minima, least, order) -> message, rounded

`incoming + minima` is g's min-marginal, `least` is g's minimum, and `order` counts the ends. `rounded` is the size of
the terms that the formula rounds, beyond the message itself. A rule must leave table - messages >= 0.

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
    """Work out each end's variable-to-factor message. This comes before every rule."""
    factor.for_ends(factor, 0, _find_incoming, None)


@inline
def _find_incoming(factor: Any, k: int, _: None) -> None:
    end = factor.end(factor, k)
    j = 0
    while j < end.labels:
        end.incoming[j] = convert(end.belief[j] - end.message[j], end.incoming)
        prefetch(end.message, j + _MESSAGES_AHEAD)
        j += width(end.incoming)


@inline
def _find_minima(factor: Any, k: int, _: None) -> None:
    factor.send(factor, k, False)


@inline
def _least_sum(end: End) -> float:
    """Find the minimum of g. The compiler drops this where the formula does not use it."""
    least = splat(end.incoming, inf)
    j = 0
    while j < end.labels:
        least = minimum(least, where_finite(end.incoming[j], end.incoming[j] + end.offer[j], inf))
        j += width(end.incoming)
    return lowest(least)  # type: ignore[no-any-return]


@inline
def _apply_formula(factor: Any, k: int, formula: Any) -> None:
    """Give the k-th end the formula's message, from the minima in its `offer`."""
    end = factor.end(factor, k)
    j = 0
    least = splat(end.incoming, _least_sum(end))
    while j < end.labels:
        incoming = end.incoming[j]
        message, rounded = formula(incoming, end.offer[j], least, factor.order)
        _receive(end, j, incoming, convert(message, end.message), factor.slack + roundoff(end.message))
        end.total[j] -= roundoff(end.incoming) * convert(where_finite(incoming, rounded, 0.0), end.total)
        j += width(end.incoming)


@inline
def _set_aside(factor: Any, k: int, formula: Any) -> None:
    """Put minus the formula's message into the k-th end's `offer`, without sending it."""
    factor.send(factor, k, False)
    end = factor.end(factor, k)
    j = 0
    least = splat(end.incoming, _least_sum(end))
    while j < end.labels:
        message = formula(end.incoming[j], end.offer[j], least, factor.order)[0]
        end.offer[j] = where_finite(end.incoming[j], -message, inf)
        j += width(end.incoming)


@inline
def _send_what_is_left(factor: Any, k: int, is_relayed: bool) -> None:
    """Give the k-th end the whole min-marginal of the table less the other ends' messages."""
    if not is_relayed:
        factor.send(factor, k, True)
    # The last end takes what all earlier messages leave exactly, so only its own rounding can make the bound untrue.
    end = factor.end(factor, k)
    is_last = k == factor.order - 1
    j = 0
    while j < end.labels:
        incoming = end.incoming[j]
        message = convert(end.offer[j], end.message)
        _receive(end, j, incoming, message, factor.slack + roundoff(end.message) if is_last else factor.slack)
        if not is_last:
            end.offer[j] = where_finite(incoming, -convert(message, end.offer), inf)
        j += width(end.incoming)


@inline
def _receive(end: End, j: int, incoming: Vector, message: Vector, error: float) -> None:
    """Store a vector of a new message, whose relative error is at most `error`."""
    incoming = convert(incoming, end.belief)
    message = where_finite(incoming, message, 0.0)
    end.message[j] = message
    end.belief[j] = incoming + message
    exact = convert(message, end.total)
    end.total[j] += exact - error * abs(exact)
