"""Carrying messages from one solve to the next. Any messages give a true bound, so the costs may have changed."""

from __future__ import annotations

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from _mapinterop_runtime.kernels import kernel
from _mapinterop_runtime.scalars import greater
from _mapinterop_runtime.signatures import Int64s, OneOf
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.indices import first_of_equals
from mapinterop_solvers._models.packed import Reals
from mapinterop_solvers._models.packing import Packing

_LARGEST_SHARE = 2.0**12  # a message of more than so many times the largest cost would take the digits of the rest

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


def messages_of(packing: Packing, shares: Array | None = None, shared_with_all: bool = False) -> Messages:
    p = packing.packed
    slot_factors = packing.clique_factors[p.slots["clique"][:-1]] if p.slots is not None else np.empty(0, np.int64)
    return Messages(
        len(p.lanes),
        p.nodes,
        p.links,
        p.messages,
        packing.variables,
        packing.edge_factors,
        slot_factors,
        shares,
        shared_with_all,
    )


def in_units(state: object, unit: float) -> Messages | None:
    """Another solver's state, for one that counts in multiples of `unit` as if that were 1."""
    return state._replace(unit=state.unit / unit) if isinstance(state, Messages) else None


def take_over(earlier: Messages, packing: Packing, unit: float) -> bool:
    """Set the messages, and the beliefs with them, wherever the same factor meets the same variable.

    Says whether it did. It does not if they are out of all proportion to the costs as they are now.
    """
    p = packing.packed
    nodes, keys = _ends(messages_of(packing))
    targets = p.links["message"].astype(np.int64) * len(p.lanes)
    places = _matches(earlier, keys, p.nodes["labels"][nodes], targets, p.nodes["at"][nodes])
    largest = _copy(places, *_sources(earlier), earlier.unit / unit, p.messages, p.beliefs)
    if largest <= _LARGEST_SHARE * packing.largest_cost * int(np.diff(p.nodes["links"]).max(initial=0)):
        return len(places) > 0
    p.messages[:], p.beliefs[:] = 0, p.unaries
    return False


def messages_to(earlier: Messages, factors: Array, variables: Array, label_counts: Array) -> Array:
    """The message from each of these factors to the variable beside it, one after the other; zeros if there is none."""
    labels = label_counts[variables]
    targets = offsets_of(labels)
    messages, sums = np.zeros(targets[-1]), np.zeros(label_counts.sum())
    places = _matches(earlier, factors << 32 | variables, labels, targets[:-1], offsets_of(label_counts)[variables])
    _copy(places, *_sources(earlier), earlier.unit, messages, sums)
    return messages


def _sources(earlier: Messages) -> tuple[Array, Array]:
    return earlier.messages, earlier.messages if earlier.shares is None else earlier.shares


def _matches(earlier: Messages, keys: Array, labels: Array, targets: Array, belief_at: Array) -> Array:
    """A row for each key that the earlier solve had too: its message and share, the new message and belief, a size."""
    old_nodes, old_keys = _ends(earlier)
    if len(old_keys) == 0 or len(keys) == 0:
        return np.empty((0, 5), np.int64)
    checkpoint()
    found = first_of_equals(np.append(old_keys, keys))[len(old_keys) :].clip(max=len(old_keys) - 1)
    checkpoint()
    same = (old_keys[found] == keys) & (earlier.nodes["labels"][old_nodes[found]] == labels)
    found, old_links = found[same], earlier.links[found[same]]
    has_share = (earlier.shares is not None) & (earlier.shared_with_all | (old_links["other"] <= old_nodes[found]))
    places = [
        old_links["message"].astype(np.int64) * earlier.lanes,
        np.where(has_share, earlier.nodes["at"][old_nodes[found]], -1),
        targets[same],
        belief_at[same],
        labels[same],
    ]
    return np.column_stack(places)


def _ends(state: Messages) -> tuple[Array, Array]:
    """For each link its node, and a key for its factor and variable in the model."""
    ends, nodes = state.links["end"], np.repeat(np.arange(len(state.variables)), np.diff(state.nodes["links"]))
    factors = np.concatenate([state.edge_factors, state.slot_factors]).astype(np.int64)
    return nodes, factors[np.where(ends >= 0, ends >> 1, len(state.edge_factors) + ~ends)] << 32 | state.variables[
        nodes
    ]


@kernel
def _copy(
    places: Int64s,
    old_messages: _EarlierReals,
    old_shares: _EarlierReals,
    factor: float,
    messages: Reals,
    beliefs: Reals,
) -> float:
    """Returns the largest magnitude of a message."""
    largest = 0.0
    for k in range(0, len(places), 5):
        old, share, new, belief = places[k], places[k + 1], places[k + 2], places[k + 3]
        for label in range(places[k + 4]):
            message = factor * (1.0 * old_messages[old + label] - (old_shares[share + label] if share >= 0 else 0.0))
            if abs(message) < np.inf and beliefs[belief + label] < np.inf:
                messages[new + label] = message
                beliefs[belief + label] += messages[new + label]
                largest = greater(largest, abs(messages[new + label]))
    return largest
