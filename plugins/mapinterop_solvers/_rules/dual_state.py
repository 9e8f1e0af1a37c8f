"""The dual variables of a model with sums, and the reparametrisation that they give.

A cell's belief is its unary cost, plus a message from each table, plus each sum's multiplier times the cell's weight
there. A label that is ruled out has the belief +inf and the messages -inf, so that no table's minimum can take it.
"""

from __future__ import annotations

from typing import NamedTuple

from _mapinterop_runtime.signatures import Float64s, Int64s


class DualState(NamedTuple):
    """The dual variables, and the memory for updating them."""

    unaries: Float64s  # by cell; labels that the tables rule out get +inf
    beliefs: Float64s
    message_at: Int64s  # by slot
    messages: Float64s
    multipliers: Float64s
    soft_minima: Float64s  # by variable, of its beliefs
    rests: Float64s  # by term, the soft minimum of the labels without an entry
    minima: Float64s  # of one table, for the labels of one variable
    offers: Float64s  # to all variables of one table
    offsets: Float64s  # for all entries of one table


class Reparametrisation(NamedTuple):
    """Costs with the same total as a model's, or a little less, whose parts are all at least 0 beside a bound.

    A table's part is its cost less its messages and its floor. A sum's part is its `least_residual` less that for
    its whole range.
    """

    costs: Float64s  # by cell
    message_at: Int64s
    messages: Float64s
    floors: Float64s  # by factor; a unary's is what its cells' costs have lost
    multipliers: Float64s
