"""The active set: which edges an iteration updates. Most of a model can settle long before the rest.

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

# Looking for settled edges pays only if an iteration takes this long, and the average table has so many entries.
_SHORTEST_ITERATION_NS = 500_000
_FEWEST_ENTRIES = 128
# No edge settles within the first iterations.
_FIRST_FULL_ITERATIONS = 2
# At most so many short iterations follow each other, since a bound that rests for more counts as stalled.
_MOST_SHORT_ITERATIONS = 4
# A short iteration has at most this share of a full one's work.
_LARGEST_WORK_SHARE = 0.5
# With more than this share unsettled, the model is frustrated, and the next look comes much later.
_FRUSTRATED_WORK_SHARE = 0.95
# Beside its table, an edge takes as long as so many entries.
_WORK_PER_EDGE = 150
# A settled edge's cost may be so many roundoffs away from 0.
_ROUNDOFFS = 16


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


def is_worth_shortening(packed: Packed, iteration_ns: float) -> bool:
    """Tell whether looking at an edge costs far less than updating it."""
    if len(packed.lanes) != 16 or packed.has_distances or iteration_ns < _SHORTEST_ITERATION_NS:
        return False
    labels = packed.nodes["labels"].astype(np.float32)
    return (
        len(packed.edges) > 0
        and float((labels[packed.edges["u"]] * labels[packed.edges["v"]]).mean()) >= _FEWEST_ENTRIES
    )


class ActiveSet:
    """The edges of the next iteration, in the arrays of `FactorWork`. Those change in place, as threads keep them.

    Attributes:
        count: How many edges are active.
        work_share: Their share of a full iteration's work.
    """

    def __init__(self, packed: Packed, tasks: Array, may_leave_out: bool) -> None:
        self._packed = packed
        self._all_tasks = tasks
        self.tasks = tasks.copy()
        self.edges = np.zeros(len(packed.edges) + EDGES_AHEAD, np.int32)
        self.is_active = np.empty(len(packed.nodes) - 1, np.uint8)
        self.totals = aligned_empty(len(packed.unaries), DOUBLE)
        self.bases = aligned_empty(len(packed.unaries), DOUBLE) if may_leave_out else packed.unaries
        self._take_all()
        self._full_to_come: float = _FIRST_FULL_ITERATIONS if may_leave_out else inf
        self._short_to_come = 0
        self._patience = 1

    def advance(self) -> None:
        """Get ready for the next iteration."""
        if self._short_to_come == self._full_to_come == 0:
            self._shorten()
        if self._short_to_come:
            self._short_to_come -= 1
            return
        self._full_to_come -= 1
        if self.work_share < 1:
            self._take_all()

    def _take_all(self) -> None:
        """Make every edge active."""
        self.count = len(self._packed.edges)
        self.work_share = 1.0
        self.tasks[:] = self._all_tasks
        self.edges[: self.count] = np.arange(self.count, dtype=np.int32)
        self.is_active[:] = 1
        self.bases[:] = self._packed.unaries
        self.totals[:] = self._packed.unaries

    def _shorten(self) -> None:
        """Keep only the edges at unsettled ones for some iterations; or if those are too many, wait longer to look."""
        tables = _Tables(*(getattr(self._packed, name) for name in _Tables._fields))
        is_unsettled = np.zeros_like(self.is_active)
        work_share = _find_unsettled(tables, np.empty(len(is_unsettled), np.int32), is_unsettled)
        if not 0 < work_share <= _LARGEST_WORK_SHARE:
            self._full_to_come = self._patience
            self._patience *= 8 if work_share > _FRUSTRATED_WORK_SHARE else 2
            return
        self.is_active[:] = 0
        self.count = _keep_unsettled(tables, is_unsettled, self.tasks, self.edges, self.is_active, self.bases)
        self.totals[:] = self.bases
        self.work_share = work_share
        self._short_to_come = min(_MOST_SHORT_ITERATIONS, round(1 / work_share))
        self._full_to_come = 1
        self._patience = 1


@stored_kernel
def _find_unsettled(packed: _Tables, best: Int32s, is_unsettled: Bytes) -> float:
    """Mark the nodes of unsettled edges, and return the share of the work that their edges take."""
    for index in range(len(best)):
        best[index] = best_label(span(packed.beliefs, packed.nodes[index].at, packed.lanes), packed.nodes[index].labels)
    _mark_unsettled(packed, best, is_unsettled)
    work = 0
    whole = 1
    for index in range(len(packed.edges)):
        record = packed.edges[index]
        size = _WORK_PER_EDGE + packed.nodes[record.u].labels * packed.nodes[record.v].labels
        work += size * (is_unsettled[record.u] | is_unsettled[record.v])
        whole += size
    return work / whole


@inline
def _mark_unsettled(packed: _Tables, best: Array, is_unsettled: Array) -> None:
    """Mark both nodes of each edge whose reparametrised cost at their best labels is above 0."""
    for index in range(len(packed.edges)):
        record = packed.edges[index]
        upcoming = packed.edges[minimum(index + 2 * EDGES_AHEAD, len(packed.edges) - 1)]
        if is_unsettled[record.u] & is_unsettled[record.v] & is_unsettled[upcoming.u] & is_unsettled[upcoming.v]:
            continue  # in a frustrated model, that soon holds for nearly all
        edge = edge_of(packed, upcoming)
        to_u = vector_span(packed.messages, upcoming.message, packed.lanes)
        prefetch(edge.table, best[upcoming.v] * edge.stride + best[upcoming.u])
        prefetch(to_u, best[upcoming.u])
        prefetch(to_u, padded(edge.columns, to_u) + best[upcoming.v])
        edge = edge_of(packed, record)
        to_u = vector_span(packed.messages, record.message, packed.lanes)
        s = best[record.u]
        t = best[record.v]
        first = 1.0 * get(to_u, s)
        second = 1.0 * get(to_u, padded(edge.columns, to_u) + t)
        cost = get(edge.table, t * edge.stride + s) - first - second
        is_above = cost > _ROUNDOFFS * roundoff(to_u) * (abs(first) + abs(second))
        is_unsettled[record.u] |= is_above
        is_unsettled[record.v] |= is_above


@stored_kernel
def _keep_unsettled(
    packed: _Tables,
    is_unsettled: Bytes,
    tasks: Annotated[Array, TASK],
    active_set: Int32s,
    is_active: Bytes,
    bases: Float64s,
) -> int:
    """List the edges at unsettled nodes, task by task, and return their count.

    A node's base becomes what the other edges have given it: its belief, less the messages of the listed ones.
    """
    count = 0
    for k in range(len(tasks)):
        task = tasks[k]
        first = count
        for index in range(task.edges, task.edges_end):
            record = packed.edges[index]
            if is_unsettled[record.u] | is_unsettled[record.v]:
                active_set[count] = index
                count += 1
                message = vector_span(packed.messages, record.message, packed.lanes)
                for end in range(2):
                    message = _take_out(packed, record.v if end else record.u, message, is_active, bases)
        task.edges = first
        task.edges_end = count
    return count


@inline
def _take_out(packed: _Tables, index: int, message: Span, is_active: Array, bases: Array) -> Span:
    """Subtract the message from the node's base, with the most that rounding could lose. Returns the next message."""
    node = packed.nodes[index]
    j = 0
    belief = span(packed.beliefs, node.at, packed.lanes)
    base = span(bases, node.at, packed.lanes)
    while j < node.labels:
        if not is_active[index]:
            total = convert(belief[j], base)
            base[j] = where_finite(total, total - (roundoff(belief) + packed.slack) * abs(total), inf)
        given = convert(message[j], base)
        base[j] -= given + packed.slack * abs(given)
        j += width(base)
    is_active[index] = 1
    return message + j
