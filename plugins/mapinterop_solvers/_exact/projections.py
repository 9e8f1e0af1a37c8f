"""Binary views of variables with any number of labels, so that cycle inequalities apply to them.

An event is "this variable has this label". Only events in doubt can lie on a broken cycle inequality.
"""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.indices import ragged_range
from mapinterop.plugin import Array, offsets_of

# An event is in doubt if both it and its opposite have at least this weight in the relaxed solution.
_LEAST_FRACTION = 0.02
# A variable has at most so many events, since each pair of variables gets an edge for each two of theirs.
_MOST_EVENTS = 3


def likely_labels(label_counts: Array, fractions: Array) -> tuple[Array, Array]:
    """Choose the events: their variables in ascending order, and their labels. A binary variable's label is 1."""
    label_at = offsets_of(label_counts)
    found = np.flatnonzero(np.abs(fractions - 0.5) < 0.5 - _LEAST_FRACTION)
    variables = np.searchsorted(label_at, found, side="right") - 1
    order = np.lexsort((-fractions[found], variables))
    found = found[order]
    variables = variables[order]
    ranks = np.arange(len(found)) - np.searchsorted(variables, variables)
    counts = np.bincount(variables)[variables]
    kept = ranks < np.where(counts == 2, 1, _MOST_EVENTS)  # of two labels, each is the other's opposite
    variables = variables[kept]
    return variables, np.where(label_counts[variables] == 2, 1, found[kept] - label_at[variables])


def projected_edges(variables: Array, ends: Array, count: int) -> tuple[Array, Array]:
    """Join all events at the two ends of each pair. Returns each new edge's pair, and a row with its two events."""
    events = np.bincount(variables, minlength=count)
    firsts = offsets_of(events)
    sizes = events[ends[:, 0]] * events[ends[:, 1]]
    which = np.repeat(np.arange(len(ends)), sizes)
    places = ragged_range(np.zeros_like(sizes), sizes)
    return which, firsts[ends[which]] + np.column_stack(np.divmod(places, events[ends[which, 1]]))
