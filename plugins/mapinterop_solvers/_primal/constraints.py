"""Hard constraints: removing labels that no finite entry supports, and rounding that backtracks out of dead ends."""

from __future__ import annotations

from math import inf
from typing import Annotated, Any, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, only_with, stored_kernel
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._factors.clique import clique_minima
from mapinterop_solvers._factors.edge import edge_of, send_to_u, send_to_v
from mapinterop_solvers._factors.potts_clique import forget_sums
from mapinterop_solvers._factors.table import Prefetch
from mapinterop_solvers._models.packed import INPUTS, Packed, Reals, Workspace, buffer_of, slot_buffer, spend
from mapinterop_solvers._primal.rounding import UNLABELED, label_costs
from mapinterop_solvers._runtime.vectors import Span, convert, get, span

FOUND, GAVE_UP, IMPOSSIBLE = range(3)
_TRAIL_END, _QUEUE_END, _REVISIONS = range(3)
_REMOVAL = np.dtype([("node", "i4"), ("label", "i4")])
_DECISION = np.dtype([("node", "i8"), ("trail_end", "i8"), ("place", "i8")])


class Domains(NamedTuple):
    """The labels still possible, and what is needed to take removals back."""

    allowed: Reals  # lies like the beliefs: 0 or +inf
    sizes: Int64s
    trail: Annotated[Array, _REMOVAL]
    queue: Int64s  # nodes that have lost a label since their factors last looked
    queued: Bools
    conflicts: Float64s  # how often each node has been in a dead end
    counters: Int64s


def has_constraints(p: Packed) -> bool:
    return bool(p.edges["hard"].any() or (p.cliques is not None and p.cliques["hard"].any()))


class Constraints:
    def __init__(self, p: Packed, workspace: Workspace) -> None:
        """Forbid, in the unaries, each label that some factor rules out. After that no message is ever infinite."""
        count = len(p.nodes) - 1
        sizes = np.add.reduceat(p.unaries < inf, p.nodes["at"][:-1], dtype=np.int64)
        self._domains = Domains(
            allowed=np.where(p.unaries < inf, 0, inf).astype(p.tables.dtype),
            sizes=sizes,
            trail=np.empty(sizes.sum(), _REMOVAL),
            queue=np.arange(count),
            queued=np.ones(count, bool),
            conflicts=np.zeros(count),
            counters=np.array([0, count, 0]),
        )
        self._decisions = np.empty(count + 1, _DECISION)
        self._failures_allowed = 100
        self.infeasible = self._search(p, np.empty(0, np.int64), np.empty(count, np.int64), workspace) == IMPOSSIBLE
        p.unaries[:] += self._domains.allowed
        p.beliefs[:] = p.unaries
        p.shares[:] += self._domains.allowed[: len(p.shares)]

    def round(self, p: Packed, order: Array, labeling: Array, workspace: Workspace) -> tuple[int, int]:
        """One try at a finite labeling. Returns the outcome, and how many messages it took."""
        domains = self._domains = self._domains._replace(
            allowed=self._domains.allowed.astype(p.tables.dtype, copy=False)
        )
        domains.counters[_REVISIONS] = 0
        outcome = self._search(p, order[np.argsort(-domains.conflicts[order], kind="stable")], labeling, workspace)
        if outcome == GAVE_UP:
            # The next try starts where the trouble was, and may go on for longer.
            self._failures_allowed = min(int(1.3 * self._failures_allowed), 20_000)
        else:
            domains.conflicts[:] = np.floor(domains.conflicts / 2)
        self.infeasible = outcome == IMPOSSIBLE
        return outcome, int(domains.counters[_REVISIONS])

    def _search(self, p: Packed, order: Array, labeling: Array, workspace: Workspace) -> int:
        return _search(p, self._domains, order, labeling, self._decisions, self._failures_allowed, workspace)


@stored_kernel
def _search(
    p: Packed,
    d: Domains,
    order: Int64s,
    labeling: Int64s,
    decisions: Annotated[Array, _DECISION],
    failures_allowed: int,
    workspace: Workspace,
) -> int:
    """Depth-first search that keeps every factor arc consistent. Only removals that hold without any decision stay.

    When a decision fails its label is removed, and its node goes first until it has a label
    (Lecoutre's last-conflict rule).
    """
    for node in range(len(labeling)):
        labeling[node] = UNLABELED
    depth, place, culprit, failures, outcome = 0, 0, -1, 0, FOUND
    while True:
        if not _propagate(p, d, workspace):
            failures += 1
            if depth == 0 or failures > failures_allowed:
                outcome = GAVE_UP if depth else IMPOSSIBLE
                break
            depth -= 1
            node, place = decisions[depth].node, decisions[depth].place
            culprit = node if culprit < 0 else culprit
            _undo(p, d, decisions[depth].trail_end)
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
        decisions[depth].node, decisions[depth].trail_end, decisions[depth].place = node, d.counters[_TRAIL_END], place
        depth += 1
        labeling[node] = _best_allowed(p, d, node, labeling, workspace)
        for label in range(p.nodes[node].labels):
            if label != labeling[node] and d.allowed[p.nodes[node].at + label] < inf:
                _remove(p, d, node, label)
    if depth:
        _undo(p, d, decisions[0].trail_end)
    return outcome


@inline
def _best_allowed(p: Packed, d: Domains, node: int, labeling: Array, workspace: Workspace) -> int:
    costs, best = label_costs(p, node, labeling, workspace), -1
    for label in range(p.nodes[node].labels):
        if d.allowed[p.nodes[node].at + label] < inf and (best < 0 or get(costs, label) < get(costs, best)):
            best = label
    return best


@inline
def _remove(p: Packed, d: Domains, node: int, label: int) -> None:
    d.allowed[p.nodes[node].at + label] = inf
    d.sizes[node] -= 1
    d.trail[d.counters[_TRAIL_END]].node, d.trail[d.counters[_TRAIL_END]].label = node, label
    d.counters[_TRAIL_END] += 1
    if not d.queued[node]:
        d.queued[node], d.queue[d.counters[_QUEUE_END]] = True, node
        d.counters[_QUEUE_END] += 1


@inline
def _undo(p: Packed, d: Domains, length: int) -> None:
    for k in range(length, d.counters[_TRAIL_END]):
        d.allowed[p.nodes[d.trail[k].node].at + d.trail[k].label] = 0
        d.sizes[d.trail[k].node] += 1
    d.counters[_TRAIL_END] = length


@inline
def _propagate(p: Packed, d: Domains, workspace: Workspace) -> bool:
    """Empty the queue, and say whether every node still has a label."""
    possible = True
    while d.counters[_QUEUE_END]:
        d.counters[_QUEUE_END] -= 1
        node = d.queue[d.counters[_QUEUE_END]]
        d.queued[node] = False
        possible &= d.sizes[node] > 0
        spend(workspace, 32 * (1 + p.nodes[node + 1].links - p.nodes[node].links))
        for k in range(p.nodes[node].links, p.nodes[node + 1].links):
            if possible:
                link = p.links[k]
                if link.end < 0:
                    possible = _revise_clique(p, d, ~int(link.end), workspace)
                else:
                    possible = _revise_edge(p, d, link, workspace)
                d.conflicts[node] += not possible
    return possible


@inline
def _keep_supported(p: Packed, d: Domains, node: int, minima: Span) -> bool:
    d.counters[_REVISIONS] += 1
    for label in range(p.nodes[node].labels):
        if get(minima, label) == inf and d.allowed[p.nodes[node].at + label] < inf:
            _remove(p, d, node, label)
    d.conflicts[node] += d.sizes[node] == 0
    return d.sizes[node] > 0  # type: ignore[no-any-return]


@inline
def _revise_edge(p: Packed, d: Domains, link: Any, workspace: Workspace) -> bool:
    record = p.edges[link.end >> 1]
    if not record.hard:
        return True
    edge = edge_of(p, record)
    out, nothing = buffer_of(workspace, 0, edge.table), Prefetch(edge.table, 0)
    if link.end & 1:
        send_to_u(edge, span(d.allowed, p.nodes[record.v].at, p.lanes), out, nothing, workspace)
    else:
        send_to_v(edge, span(d.allowed, p.nodes[record.u].at, p.lanes), out, nothing, workspace)
    return _keep_supported(p, d, int(link.other), out)


@only_with("cliques", otherwise=True)
def _revise_clique(p: Packed, d: Domains, changed: int, workspace: Workspace) -> bool:
    clique = p.cliques[p.slots[changed].clique]
    if not clique.hard:
        return True
    for slot in range(clique.slots, clique.slots + clique.order):
        node, buffer = p.nodes[p.slots[slot].node], slot_buffer(p, clique, slot, INPUTS, workspace)
        for j in range(0, node.labels, len(p.lanes)):
            buffer[j] = convert(span(d.allowed, node.at, p.lanes)[j], buffer)
    possible = True
    forget_sums(p, clique)
    for slot in range(clique.slots, clique.slots + clique.order):
        if slot != changed and possible:
            possible = _keep_supported(p, d, int(p.slots[slot].node), clique_minima(p, clique, slot, INPUTS, workspace))
    forget_sums(p, clique)
    return possible
