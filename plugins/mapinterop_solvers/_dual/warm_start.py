"""Carrying messages from one solve to the next. Any messages give a true bound, so the costs may have changed."""

from __future__ import annotations

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from _mapinterop_runtime.kernels import kernel
from _mapinterop_runtime.signatures import Int64s, OneOf
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._dual.layout import Reals
from mapinterop_solvers._dual.packing import Packing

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


def take_over(earlier: Messages, packing: Packing) -> None:
    """Set the messages, and the beliefs with them, wherever the same factor meets the same variable."""
    p = packing.packed
    nodes, keys = _ends(messages_of(packing))
    targets = p.links["message"].astype(np.int64) * len(p.lanes)
    _carry(earlier, keys, p.nodes["labels"][nodes], p.messages, targets, p.beliefs, p.nodes["at"][nodes])


def messages_to(earlier: Messages, factors: Array, variables: Array, label_counts: Array) -> Array:
    """The message from each of these factors to the variable beside it, one after the other; zeros if there is none."""
    labels = label_counts[variables]
    targets = offsets_of(labels)
    messages, sums = np.zeros(targets[-1]), np.zeros(label_counts.sum())
    _carry(
        earlier, factors << 32 | variables, labels, messages, targets[:-1], sums, offsets_of(label_counts)[variables]
    )
    return messages


def _carry(
    earlier: Messages, keys: Array, labels: Array, messages: Array, targets: Array, beliefs: Array, belief_at: Array
) -> None:
    old_nodes, old_keys = _ends(earlier)
    if len(old_keys) == 0 or len(keys) == 0:
        return
    order = np.argsort(old_keys)
    found = order[np.searchsorted(old_keys, keys, sorter=order).clip(max=len(order) - 1)]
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
    shares = earlier.messages if earlier.shares is None else earlier.shares
    _copy(np.column_stack(places), earlier.messages, shares, messages, beliefs)


def _ends(state: Messages) -> tuple[Array, Array]:
    """For each link its node, and a key for its factor and variable in the model."""
    ends, nodes = state.links["end"], np.repeat(np.arange(len(state.variables)), np.diff(state.nodes["links"]))
    factors = np.concatenate([state.edge_factors, state.slot_factors]).astype(np.int64)
    return nodes, factors[np.where(ends >= 0, ends >> 1, len(state.edge_factors) + ~ends)] << 32 | state.variables[
        nodes
    ]


@kernel
def _copy(
    places: Int64s, old_messages: _EarlierReals, old_shares: _EarlierReals, messages: Reals, beliefs: Reals
) -> None:
    for k in range(0, len(places), 5):
        old, share, new, belief = places[k], places[k + 1], places[k + 2], places[k + 3]
        for label in range(places[k + 4]):
            message = 1.0 * old_messages[old + label] - (old_shares[share + label] if share >= 0 else 0.0)
            if abs(message) < 1e30 and beliefs[belief + label] < np.inf:
                messages[new + label] = message
                beliefs[belief + label] += messages[new + label]
