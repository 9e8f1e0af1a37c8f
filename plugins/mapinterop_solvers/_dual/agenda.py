"""Which edges an iteration updates. Most of a model can settle long before the rest, and is then mostly left out.

An edge is settled if its reparametrised cost is 0 at its nodes' best labels: updating it alone could not raise the
bound. A short iteration updates only the edges at the nodes of unsettled ones. The others keep their messages, which
count in the bound as before, so it stays true.
"""

from __future__ import annotations

from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Bytes, Float64s, Int32s, Width
from mapinterop.plugin import Array
from mapinterop_solvers._dual.factor_kernel import EDGES_AHEAD
from mapinterop_solvers._factors.edge import edge_of
from mapinterop_solvers._models.packed import DOUBLE, EDGE, NODE, Packed, Reals, aligned_empty
from mapinterop_solvers._primal.rounding import best_label
from mapinterop_solvers._runtime.vectors import (
    Span,
    convert,
    get,
    padded,
    prefetch,
    roundoff,
    span,
    vector_span,
    where_finite,
    width,
)
from mapinterop_solvers._schedules.factors import TASK

_SHORTEST_ITERATION, _FEWEST_ENTRIES = 500_000, 128  # nanoseconds; of an average table
_FIRST_FULL_ITERATIONS = 2
_MOST_SHORT_ITERATIONS = 4  # in a row; a bound that rests for more counts as stalled
_LARGEST_SHARE = 0.5  # of the work, for a short iteration
_WORK_PER_EDGE = 150  # in table entries
_ROUNDINGS = 16  # that a settled edge's cost may be away from 0


class _Tables(NamedTuple):
    """What the kernels here need of a packed model of pairwise tables alone, with wide vectors."""

    lanes: Annotated[tuple[bool, ...], Width(16)]
    nodes: Annotated[Array, NODE]
    edges: Annotated[Array, EDGE]
    tables: Reals
    long_row: int
    beliefs: Reals
    messages: Reals
    slack: float
    has_distances: None


def is_worth_shortening(p: Packed, time: float) -> bool:
    """Looking at an edge must cost far less than updating it. `time` is an iteration's, in nanoseconds."""
    if len(p.lanes) != 16 or p.has_distances or time < _SHORTEST_ITERATION:
        return False
    labels = p.nodes["labels"].astype(np.float32)
    return len(p.edges) > 0 and float((labels[p.edges["u"]] * labels[p.edges["v"]]).mean()) >= _FEWEST_ENTRIES


class Agenda:
    """Its arrays are those of `FactorWork`. They change in place, as threads keep them from iteration to iteration."""

    def __init__(self, p: Packed, tasks: Array, may_leave_out: bool) -> None:
        self._p, self._all_tasks = p, tasks
        self.tasks, self.edges = tasks.copy(), np.zeros(len(p.edges) + EDGES_AHEAD, np.int32)
        self.is_awake, self.totals = np.empty(len(p.nodes) - 1, np.uint8), aligned_empty(len(p.unaries), DOUBLE)
        self.bases = aligned_empty(len(p.unaries), DOUBLE) if may_leave_out else p.unaries
        self._take_all()
        self._full_to_come: float = _FIRST_FULL_ITERATIONS if may_leave_out else inf
        self._short_to_come, self._patience = 0, 1

    def advance(self) -> None:
        """Get ready for the next iteration."""
        if self._short_to_come == self._full_to_come == 0:
            self._shorten()
        if self._short_to_come:
            self._short_to_come -= 1
            return
        self._full_to_come -= 1
        if self.share < 1:
            self._take_all()

    def _take_all(self) -> None:
        self.count, self.share = len(self._p.edges), 1.0  # of the edges, and of the work
        self.tasks[:], self.edges[: self.count] = self._all_tasks, np.arange(self.count, dtype=np.int32)
        self.is_awake[:] = 1
        self.bases[:] = self.totals[:] = self._p.unaries

    def _shorten(self) -> None:
        p, is_unsettled = _Tables(*(getattr(self._p, name) for name in _Tables._fields)), np.zeros_like(self.is_awake)
        share = _find_unsettled(p, np.empty(len(is_unsettled), np.int32), is_unsettled)
        if not 0 < share <= _LARGEST_SHARE:  # looking costs time too, and a frustrated model never settles
            self._full_to_come, self._patience = self._patience, (8 if share > 0.95 else 2) * self._patience
            return
        self.is_awake[:] = 0
        self.count = _keep_unsettled(p, is_unsettled, self.tasks, self.edges, self.is_awake, self.bases)
        self.totals[:], self.share = self.bases, share
        self._short_to_come, self._full_to_come = min(_MOST_SHORT_ITERATIONS, round(1 / share)), 1
        self._patience = 1


@stored_kernel
def _find_unsettled(p: _Tables, best: Int32s, is_unsettled: Bytes) -> float:
    """Mark the nodes of unsettled edges, and return the share of the work that their edges take."""
    for index in range(len(best)):
        best[index] = best_label(span(p.beliefs, p.nodes[index].at, p.lanes), p.nodes[index].labels)
    _mark_unsettled(p, best, is_unsettled)
    work, whole = 0, 1
    for index in range(len(p.edges)):
        record = p.edges[index]
        size = _WORK_PER_EDGE + p.nodes[record.u].labels * p.nodes[record.v].labels
        work, whole = work + size * (is_unsettled[record.u] | is_unsettled[record.v]), whole + size
    return work / whole


@inline
def _mark_unsettled(p: _Tables, best: Array, is_unsettled: Array) -> None:
    for index in range(len(p.edges)):
        record, upcoming = p.edges[index], p.edges[minimum(index + 2 * EDGES_AHEAD, len(p.edges) - 1)]
        if is_unsettled[record.u] & is_unsettled[record.v] & is_unsettled[upcoming.u] & is_unsettled[upcoming.v]:
            continue  # in a frustrated model, that soon holds for nearly all
        edge, to_u = edge_of(p, upcoming), vector_span(p.messages, upcoming.message, p.lanes)
        prefetch(edge.table, best[upcoming.v] * edge.stride + best[upcoming.u])
        prefetch(to_u, best[upcoming.u])
        prefetch(to_u, padded(edge.columns, to_u) + best[upcoming.v])
        edge, to_u = edge_of(p, record), vector_span(p.messages, record.message, p.lanes)
        s, t = best[record.u], best[record.v]
        first, second = 1.0 * get(to_u, s), 1.0 * get(to_u, padded(edge.columns, to_u) + t)
        is_above = get(edge.table, t * edge.stride + s) - first - second > _ROUNDINGS * roundoff(to_u) * (
            abs(first) + abs(second)
        )
        is_unsettled[record.u] |= is_above
        is_unsettled[record.v] |= is_above


@stored_kernel
def _keep_unsettled(
    p: _Tables, is_unsettled: Bytes, tasks: Annotated[Array, TASK], agenda: Int32s, is_awake: Bytes, bases: Float64s
) -> int:
    """A belief is the last total, rounded. Without the kept edges' messages, that is what the others have given."""
    count = 0
    for k in range(len(tasks)):
        task, first = tasks[k], count
        for index in range(task.edges, task.edges_end):
            record = p.edges[index]
            if is_unsettled[record.u] | is_unsettled[record.v]:
                agenda[count], count, message = index, count + 1, vector_span(p.messages, record.message, p.lanes)
                for end in range(2):
                    message = _take_out(p, record.v if end else record.u, message, is_awake, bases)
        task.edges, task.edges_end = first, count
    return count


@inline
def _take_out(p: _Tables, index: int, message: Span, is_awake: Array, bases: Array) -> Span:
    """Subtract the message from the node's base, with the most that rounding could lose. Returns the next message."""
    node, j = p.nodes[index], 0
    belief, base = span(p.beliefs, node.at, p.lanes), span(bases, node.at, p.lanes)
    while j < node.labels:
        if not is_awake[index]:
            total = convert(belief[j], base)
            base[j] = where_finite(total, total - (roundoff(belief) + p.slack) * abs(total), inf)
        given = convert(message[j], base)
        base[j], j = base[j] - (given + p.slack * abs(given)), j + width(base)
    is_awake[index] = 1
    return message + j
