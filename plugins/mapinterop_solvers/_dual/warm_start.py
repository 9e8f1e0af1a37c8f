"""Carrying messages from one solve to the next. Any messages give a true bound, so the costs may have changed."""

from __future__ import annotations

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import inverse, order_by
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.scalars import maximum
from _mapinterop_runtime.signatures import Int32s, Int64s, OneOf
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.packed import LINK, NODE, Reals
from mapinterop_solvers._models.packing import Packing

# With a message of more than so many times the largest cost, the costs would lose precision.
_LARGEST_MESSAGE_FACTOR = 2.0**12

_EarlierReals: TypeAlias = Annotated[Array, OneOf("earlier precision", np.float32, np.float64)]


class Messages(NamedTuple):
    """A finished solve's arrays, without its tables. Nothing is computed until another solve asks for them."""

    lanes: int
    nodes: Array
    links: Array
    messages: Array
    variables: Array
    edge_factors: Array
    slot_factors: Array
    shares: Array | None  # what node solvers have given to their factors
    shared_with_all: bool  # or else only with factors that reach an earlier node
    # Results that were pickled without the fields below get these defaults.
    unit: float = 1.0  # of the costs
    course: object = None  # equal for runs that pass through the same messages, from none at all


def messages_of(packing: Packing, shared_with_all: bool = False) -> Messages:
    """Take the arrays that hold a packing's messages, without a copy."""
    packed = packing.packed
    slot_factors = (
        packing.clique_factors[packed.slots["clique"][:-1]] if packed.slots is not None else np.empty(0, np.int64)
    )
    return Messages(
        len(packed.lanes),
        packed.nodes,
        packed.links,
        packed.messages,
        packing.variables,
        packing.edge_factors,
        slot_factors,
        packed.shares if len(packed.shares) else None,
        shared_with_all,
    )


def in_units(state: object, unit: float) -> Messages | None:
    """Convert another solver's state, for one that counts in multiples of `unit` as if that were 1."""
    return state._replace(unit=state.unit / unit) if isinstance(state, Messages) else None


def take_over(earlier: Messages, packing: Packing, unit: float) -> bool:
    """Set the messages, and the beliefs with them, wherever the same factor meets the same variable.

    Says whether it did. It does not if they are out of all proportion to the costs as they are now.
    """
    packed = packing.packed
    wanted = _Wanted(
        variables=packing.variables.astype(np.int64, copy=False),
        labels=packed.nodes["labels"].astype(np.int64),
        belief_at=packed.nodes["at"].copy(),
        entries_at=packed.nodes["links"].astype(np.int64),
        factors=factors_by_link(messages_of(packing)),
        message_at=packed.links["message"] * np.int64(len(packed.lanes)),
    )
    largest = _carry(earlier, wanted, earlier.unit / unit, packed.messages, packed.beliefs)
    if largest <= _LARGEST_MESSAGE_FACTOR * packing.largest_cost * int(np.diff(packed.nodes["links"]).max(initial=0)):
        return largest > 0
    packing.clear_messages()
    return False


def messages_to(earlier: Messages, model: TabularModel, factors: Array) -> Array:
    """List a message for each slot of a tabular model, with zeros for none. `factors` has the earlier numbers."""
    return messages_for(earlier, model.labels, model.variables, factors[model.owners])[0]


def messages_for(earlier: Messages, labels: Array, variables: Array, factors: Array) -> tuple[Array, Array, Array]:
    """List the message from each of some factors to a variable, with zeros for none.

    Returns:
        The messages, where each starts, and for each label the sum of those to its variable.
    """
    message_at = offsets_of(labels[variables])
    label_at = offsets_of(labels)
    slots = order_by(variables, len(labels))
    wanted = _Wanted(
        variables=np.arange(len(labels)),
        labels=labels,
        belief_at=label_at,
        entries_at=offsets_of(np.bincount(variables, minlength=len(labels))),
        factors=factors[slots].astype(np.int32),
        message_at=message_at[slots],
    )
    messages = np.zeros(message_at[-1])
    received = np.zeros(label_at[-1])
    _carry(earlier, wanted, earlier.unit, messages, received)
    return messages, message_at, received


class _Wanted(NamedTuple):
    """By node: its variable, and a range of entries, each with a factor and the place for that factor's message."""

    variables: Int64s
    labels: Int64s
    belief_at: Int64s
    entries_at: Int64s
    factors: Int32s
    message_at: Int64s


class _Earlier(NamedTuple):
    lanes: int
    nodes: Annotated[Array, NODE]
    links: Annotated[Array, LINK]
    node_of: Int32s  # by variable
    factors: Int32s  # by link
    messages: _EarlierReals
    shares: _EarlierReals  # empty if there are none
    shared_with_all: bool


def factors_by_link(state: Messages) -> Array:
    """Give the model's factor for each link."""
    ends = state.links["end"]
    factors = np.concatenate([state.edge_factors, state.slot_factors]).astype(np.int32)
    return np.asarray(factors[np.where(ends >= 0, ends >> 1, len(state.edge_factors) + ~ends)])


def _carry(state: Messages, wanted: _Wanted, scale: float, messages: Array, beliefs: Array) -> float:
    """Copy the earlier messages to their new places, add them to the beliefs, and return the largest magnitude."""
    factors = factors_by_link(state)
    shares = state.messages[:0] if state.shares is None else state.shares
    earlier = _Earlier(
        state.lanes,
        state.nodes,
        state.links,
        inverse(state.variables),
        factors,
        state.messages,
        shares,
        state.shared_with_all,
    )
    checkpoint()
    return _copy(earlier, wanted, np.full(factors.max(initial=0) + 1, -1, np.int32), scale, messages, beliefs)


@stored_kernel
def _copy(earlier: _Earlier, wanted: _Wanted, link_of: Int32s, scale: float, messages: Reals, beliefs: Reals) -> float:
    """Do the work of `_carry`. `link_of` has, by factor, its link at the last node that had one."""
    largest = 0.0
    for node in range(len(wanted.variables)):
        variable = wanted.variables[node]
        labels = wanted.labels[node]
        belief = wanted.belief_at[node]
        if variable >= len(earlier.node_of) or earlier.nodes[earlier.node_of[variable]].labels != labels:
            continue
        old = earlier.node_of[variable]
        first = earlier.nodes[old].links
        end = earlier.nodes[old + 1].links
        share = earlier.nodes[old].at
        for k in range(first, end):
            link_of[earlier.factors[k]] = k
        for entry in range(wanted.entries_at[node], wanted.entries_at[node + 1]):
            k = link_of[wanted.factors[entry]] if 0 <= wanted.factors[entry] < len(link_of) else -1
            if first <= k < end:
                source = earlier.links[k].message * earlier.lanes
                target = wanted.message_at[entry]
                has_share = len(earlier.shares) > 0 and (earlier.shared_with_all or earlier.links[k].other <= old)
                for label in range(labels):
                    given = 1.0 * earlier.shares[share + label] if has_share else 0.0
                    message = scale * (earlier.messages[source + label] - given)
                    if abs(message) < np.inf and beliefs[belief + label] < np.inf:
                        messages[target + label] = message
                        beliefs[belief + label] += messages[target + label]
                        largest = maximum(largest, abs(messages[target + label]))
    return largest
