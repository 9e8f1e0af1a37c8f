"""Binary views of variables with any number of labels, so that cycle inequalities apply to them.

An event is "this variable has this label". Only events in doubt can lie on a broken cycle inequality.
"""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.indices import ragged_range
from mapinterop.plugin import Array, offsets_of

_DOUBT = 0.02  # the least share of an event, and of its opposite
_MOST_EVENTS = 3  # of a variable


def likely_labels(label_counts: Array, shares: Array) -> tuple[Array, Array]:
    """The variables, in ascending order, and the labels of the events. A binary variable's event is its label 1."""
    label_at = offsets_of(label_counts)
    found = np.flatnonzero(np.abs(shares - 0.5) < 0.5 - _DOUBT)
    variables = np.searchsorted(label_at, found, side="right") - 1
    order = np.lexsort((-shares[found], variables))
    found, variables = found[order], variables[order]
    ranks, counts = np.arange(len(found)) - np.searchsorted(variables, variables), np.bincount(variables)[variables]
    kept = ranks < np.where(counts == 2, 1, _MOST_EVENTS)  # of two labels, each is the other's opposite
    variables = variables[kept]
    return variables, np.where(label_counts[variables] == 2, 1, found[kept] - label_at[variables])


def projected_edges(variables: Array, ends: Array, count: int) -> tuple[Array, Array]:
    """An edge between all events at the two ends of each pair: which pair it is, and a row with its two events."""
    events = np.bincount(variables, minlength=count)
    firsts, sizes = offsets_of(events), events[ends[:, 0]] * events[ends[:, 1]]
    which, places = np.repeat(np.arange(len(ends)), sizes), ragged_range(np.zeros_like(sizes), sizes)
    return which, firsts[ends[which]] + np.column_stack(np.divmod(places, events[ends[which, 1]]))
