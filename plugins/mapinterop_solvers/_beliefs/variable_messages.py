"""Messages from variables to factors that are damped, or that have a weight for each factor.

The kernel for nodes forms such a message as the node's share less the factor's last message. To send it any other, that
last message is replaced by the share less the wanted one, for the length of a sweep.
"""

from __future__ import annotations

from math import inf
from typing import Annotated, NamedTuple

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.signatures import Float64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.packed import LINK, NODE, Reals


class VariableMessages(NamedTuple):
    """`to_factors` lies like `from_factors`, which is the part of a packed model's messages that nodes read."""

    lanes: int
    nodes: Annotated[Array, NODE]
    links: Annotated[Array, LINK]
    shares: Reals  # each node's belief, less its least
    weights: Float64s  # by link
    from_factors: Reals
    to_factors: Reals


@stored_kernel
def send_to_factors(messages: VariableMessages, first: int, end: int, damping: float) -> None:
    """Update the messages from these nodes, and disguise the factors' messages so that the sweep reads them."""
    for index in range(first, end):
        node = messages.nodes[index]
        for link in range(node.links, messages.nodes[index + 1].links):
            at = messages.links[link].message * messages.lanes
            for label in range(node.labels):
                share = messages.shares[node.at + label]
                if share < inf:
                    new = messages.weights[link] * share - messages.from_factors[at + label]
                    messages.to_factors[at + label] = (1.0 - damping) * new + damping * messages.to_factors[at + label]
                    messages.from_factors[at + label] = share - messages.to_factors[at + label]
