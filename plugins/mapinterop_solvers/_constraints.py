"""Hard constraints: removing labels that no finite entry supports, and rounding that backtracks out of dead ends."""

from __future__ import annotations

from math import inf
from typing import Any, NamedTuple

import numpy as np

from mapinterop.plugin import Array, inline, kernel
from mapinterop_solvers._cliques import clique_minima, slot_room
from mapinterop_solvers._edges import send_to_u, send_to_v
from mapinterop_solvers._layout import Extras, Packed, Scratch, item, scratch_span
from mapinterop_solvers._rounding import UNLABELED, label_costs
from mapinterop_solvers._vectors import Span, convert, get, span

FOUND, GAVE_UP, IMPOSSIBLE = range(3)
_TRAIL_END, _QUEUE_END, _REVISIONS = range(3)


class Domains(NamedTuple):
    """The labels still possible, and what is needed to take removals back."""

    allowed: Array  # lies like the beliefs: 0 or +inf
    sizes: Array
    trail: Array  # node and label of each removal
    queue: Array  # nodes that have lost a label since their factors last looked
    queued: Array
    conflicts: Array  # how often each node has been in a dead end
    counters: Array


def has_constraints(p: Packed, extras: Extras | None) -> bool:
    return bool(p.edges["hard"].any() or (extras is not None and extras.cliques["hard"].any()))


class Constraints:
    def __init__(self, p: Packed, extras: Extras | None, scratch: Scratch) -> None:
        """Forbid, in the unaries, each label that some factor rules out. After that no message is ever infinite."""
        count = len(p.nodes) - 1
        sizes = np.add.reduceat(p.unaries < inf, p.nodes["at"][:-1], dtype=np.int64)
        self._domains = Domains(
            allowed=np.where(p.unaries < inf, 0, inf).astype(p.tables.dtype),
            sizes=sizes,
            trail=np.empty((sizes.sum(), 2), np.int32),
            queue=np.arange(count),
            queued=np.ones(count, bool),
            conflicts=np.zeros(count),
            counters=np.array([0, count, 0]),
        )
        self._decisions = np.empty((count + 1, 3), np.int64)
        self._failures_allowed = 100
        self.infeasible = self._search(p, extras, np.empty(0, np.int64), np.empty(count, np.int64), scratch) == IMPOSSIBLE
        p.unaries[:] += self._domains.allowed
        p.beliefs[:] = p.unaries

    def round(self, p: Packed, extras: Extras | None, order: Array, labeling: Array, scratch: Scratch) -> tuple[int, int]:
        """One try at a finite labeling. Returns the outcome, and how many messages it took."""
        domains = self._domains = self._domains._replace(allowed=self._domains.allowed.astype(p.tables.dtype, copy=False))
        domains.counters[_REVISIONS] = 0
        outcome = self._search(p, extras, order[np.argsort(-domains.conflicts[order], kind="stable")], labeling, scratch)
        if outcome == GAVE_UP:
            # The next try starts where the trouble was, and may go on for longer.
            self._failures_allowed = min(int(1.3 * self._failures_allowed), 20_000)
        else:
            domains.conflicts[:] = np.floor(domains.conflicts / 2)
        self.infeasible = outcome == IMPOSSIBLE
        return outcome, int(domains.counters[_REVISIONS])

    def _search(self, p: Packed, extras: Extras | None, order: Array, labeling: Array, scratch: Scratch) -> int:
        return _search(p, extras, self._domains, order, labeling, self._decisions, self._failures_allowed, scratch)


@kernel
def _search(
    p: Packed,
    extras: Extras | None,
    d: Domains,
    order: Array,
    labeling: Array,
    decisions: Array,
    failures_allowed: int,
    scratch: Scratch,
) -> int:
    """Depth-first search that keeps every factor arc consistent. Only removals that hold without any decision stay.

    A decision is a node, the length of the trail before it, and the place in `order`. When one fails its label is
    removed, and its node goes first until it has a label (Lecoutre's last-conflict rule).
    """
    for node in range(len(labeling)):
        labeling[node] = UNLABELED
    depth, place, culprit, failures, outcome = 0, 0, -1, 0, FOUND
    while True:
        if not _propagate(p, extras, d, scratch):
            failures += 1
            if depth == 0 or failures > failures_allowed:
                outcome = GAVE_UP if depth else IMPOSSIBLE
                break
            depth -= 1
            node, place = decisions[depth, 0], decisions[depth, 2]
            culprit = node if culprit < 0 else culprit
            _undo(p, d, decisions[depth, 1])
            _remove(p, d, node, labeling[node])
            labeling[node] = UNLABELED
            continue
        if culprit >= 0 and labeling[culprit] != UNLABELED:
            culprit = -1
        while place < len(order) and labeling[order[place]] != UNLABELED:
            place += 1
        if place == len(order):
            break
        node = order[place] if culprit < 0 else culprit
        decisions[depth, 0], decisions[depth, 1], decisions[depth, 2] = node, d.counters[_TRAIL_END], place
        depth += 1
        labeling[node] = _best_allowed(p, extras, d, node, labeling, scratch)
        for label in range(item(p.nodes, node).labels):
            if label != labeling[node] and d.allowed[item(p.nodes, node).at + label] < inf:
                _remove(p, d, node, label)
    if depth:
        _undo(p, d, decisions[0, 1])
    return outcome


@inline
def _best_allowed(p: Packed, extras: Extras | None, d: Domains, node: int, labeling: Array, scratch: Scratch) -> int:
    costs, best = label_costs(p, extras, node, labeling, scratch), -1
    for label in range(item(p.nodes, node).labels):
        if d.allowed[item(p.nodes, node).at + label] < inf and (best < 0 or get(costs, label) < get(costs, best)):
            best = label
    return best


@inline
def _remove(p: Packed, d: Domains, node: int, label: int) -> None:
    d.allowed[item(p.nodes, node).at + label] = inf
    d.sizes[node] -= 1
    d.trail[d.counters[_TRAIL_END], 0], d.trail[d.counters[_TRAIL_END], 1] = node, label
    d.counters[_TRAIL_END] += 1
    if not d.queued[node]:
        d.queued[node], d.queue[d.counters[_QUEUE_END]] = True, node
        d.counters[_QUEUE_END] += 1


@inline
def _undo(p: Packed, d: Domains, length: int) -> None:
    for k in range(length, d.counters[_TRAIL_END]):
        d.allowed[item(p.nodes, d.trail[k, 0]).at + d.trail[k, 1]] = 0
        d.sizes[d.trail[k, 0]] += 1
    d.counters[_TRAIL_END] = length


@inline
def _propagate(p: Packed, extras: Extras | None, d: Domains, scratch: Scratch) -> bool:
    """Empty the queue, and say whether every node still has a label."""
    possible = True
    while d.counters[_QUEUE_END]:
        d.counters[_QUEUE_END] -= 1
        node = d.queue[d.counters[_QUEUE_END]]
        d.queued[node] = False
        possible &= d.sizes[node] > 0
        for k in range(item(p.nodes, node).links, item(p.nodes, node + 1).links):
            if possible:
                link = item(p.links, k)
                if extras is not None and link.end < 0:
                    possible = _revise_clique(p, extras, d, ~int(link.end), scratch.reals)
                else:
                    possible = _revise_edge(p, extras, d, link, scratch)
                d.conflicts[node] += not possible
    return possible


@inline
def _keep_supported(p: Packed, d: Domains, node: int, minima: Span) -> bool:
    d.counters[_REVISIONS] += 1
    for label in range(item(p.nodes, node).labels):
        if get(minima, label) == inf and d.allowed[item(p.nodes, node).at + label] < inf:
            _remove(p, d, node, label)
    d.conflicts[node] += d.sizes[node] == 0
    return d.sizes[node] > 0  # type: ignore[no-any-return]


@inline
def _revise_edge(p: Packed, extras: Extras | None, d: Domains, link: Any, scratch: Scratch) -> bool:
    edge = item(p.edges, link.end >> 1)
    if not edge.hard:
        return True
    u, v, table = item(p.nodes, edge.u), item(p.nodes, edge.v), span(p.tables, edge.table, p.lanes)
    rows, columns, out = int(v.labels), int(u.labels), scratch_span(scratch, 0, table)
    if link.end & 1:
        send_to_u(edge.form, table, rows, columns, span(d.allowed, v.at, p.lanes), out, table, extras, scratch)
    else:
        send_to_v(edge.form, table, rows, columns, span(d.allowed, u.at, p.lanes), out, table, extras, scratch)
    return _keep_supported(p, d, int(link.other), out)


@inline
def _revise_clique(p: Packed, extras: Extras, d: Domains, changed: int, reals: Array) -> bool:
    clique = item(extras.cliques, item(extras.slots, changed).clique)
    if not clique.hard:
        return True
    for slot in range(clique.slots, clique.slots + clique.order):
        node, room = item(p.nodes, item(extras.slots, slot).node), slot_room(p, extras, clique, slot, reals)
        for j in range(0, node.labels, len(p.lanes)):
            room[j] = convert(span(d.allowed, node.at, p.lanes)[j], room)
    for slot in range(clique.slots, clique.slots + clique.order):
        if slot != changed:
            minima = clique_minima(p, extras, clique, slot, reals)
            if not _keep_supported(p, d, int(item(extras.slots, slot).node), minima):
                return False
    return True
