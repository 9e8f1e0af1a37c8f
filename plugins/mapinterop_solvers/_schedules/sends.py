"""The two streams that the kernel for node rules reads: visits to nodes, and the sends that each visit collects."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Bools
from mapinterop.plugin import Array
from mapinterop_solvers._models.packed import DISTANCE, EDGE, LINK, NODE, TABLE, Packed

# A visit collects over the sends from `first` to `end`, and then does one of these.
NOTHING_MORE, SHARE, SHARE_AND_BOUND = range(3)
VISIT = np.dtype(
    [("node", "i4"), ("first", "i4"), ("end", "i4"), ("messages", "u4"), ("weight", "f8"), ("then", "u1")], align=True
)

# All that collecting over one link needs, so that the kernel reads one stream. Offsets count whole vectors.
# For a clique, `table` is the slot and `form` is CLIQUE_FORM. If the sender has too many labels for `senders`, that
# is 0 and `share` is the sending node.
SEND = np.dtype(
    [
        ("table", "i8"),
        ("message", "u4"),
        ("back", "u4"),
        ("share", "u4"),
        ("senders", "u2"),
        ("form", "u1"),
        ("to_v", "?"),
    ],
    align=True,
)
# The forms of a send, beside those of an edge's function.
CLIQUE_FORM = 255
TILE_FORM = 254  # a table of at most a vector each way
TWO_VECTORS_FORM = 252  # a table of two vectors each way, with the receiver's labels along the lanes
EXCERPT_FORM = 251  # `table` counts the excerpts
POTTS_FORM = 253  # between equally many labels, and no dearer where they are equal
SENDS_AHEAD = 6  # the list of sends has this many to spare


def list_sends(packed: Packed, visits: Array) -> Array:
    """List the sends in the order of the visits, whose ranges of links become ranges of sends."""
    sends = np.zeros(int((visits["end"] - visits["first"]).sum()) + SENDS_AHEAD, SEND)
    sends["form"][-SENDS_AHEAD:] = CLIQUE_FORM
    _fill_sends(
        packed.nodes,
        packed.links,
        packed.edges,
        _is_potts(packed),
        len(packed.lanes),
        np.empty(2 * len(packed.edges), np.uint32),
        visits,
        sends,
    )
    return sends


def _is_potts(packed: Packed) -> Array:
    """Tell for each edge whether it is an attractive Potts function: a symmetric distance function of radius 1."""
    is_potts = (packed.edges["form"] == DISTANCE) & packed.edges["symmetric"]
    is_potts[is_potts] = packed.tables[packed.edges["table"][is_potts]] == 1
    return np.asarray(is_potts)


def follow_tables(sends: Array, packed: Packed) -> None:
    """Point the sends at the tables again, after those have moved."""
    through_edges = sends["form"] != CLIQUE_FORM
    links = np.searchsorted(packed.links["message"], sends["message"][through_edges])
    sends["table"][through_edges] = packed.edges["table"][packed.links["end"][links] >> 1]


@stored_kernel
def _fill_sends(
    nodes: Annotated[Array, NODE],
    links: Annotated[Array, LINK],
    edges: Annotated[Array, EDGE],
    is_potts: Bools,
    lanes: int,
    message_of: Annotated[Array, np.uint32],
    visits: Annotated[Array, VISIT],
    sends: Annotated[Array, SEND],
) -> None:
    """Write a send for each link of each visit, in the quickest form that suits it."""
    for k in range(len(links)):
        if links[k].end >= 0:
            message_of[links[k].end] = links[k].message
    count = 0
    for index in range(len(visits)):
        visit = visits[index]
        first = count
        node = nodes[visit.node]
        for k in range(visit.first, visit.end):
            link = links[k]
            send = sends[count]
            count += 1
            send.message = link.message
            send.table = ~link.end
            send.form = CLIQUE_FORM
            if link.end >= 0:
                edge = edges[link.end >> 1]
                sender = nodes[link.other]
                send.table = edge.table
                send.form = edge.form
                send.back = message_of[link.end ^ 1]
                send.share = sender.at // lanes
                send.senders = sender.labels
                # Minima along columns need no shuffles, and for a symmetric table they are those along rows.
                send.to_v = link.end & 1 and not edge.symmetric
                fewer = minimum(node.labels, sender.labels)
                more = maximum(node.labels, sender.labels)
                if sender.labels >= 2**16:
                    send.share = link.other
                    send.senders = 0
                elif is_potts[link.end >> 1]:
                    send.form = POTTS_FORM
                elif edge.form == TABLE and more <= lanes:
                    send.form = TILE_FORM
                elif edge.form == TABLE and lanes < fewer and more <= 2 * lanes and not send.to_v:
                    send.form = TWO_VECTORS_FORM
        visit.first = first
        visit.end = count
        visit.messages = links[node.links].message if node.links < len(links) else 0
