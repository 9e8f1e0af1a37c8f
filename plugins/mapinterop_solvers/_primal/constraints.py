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

# The outcomes of a search.
FOUND, GAVE_UP, IMPOSSIBLE = range(3)
# A search gives up after so many failures at first. Each one that does so raises that by the factor, up to the most.
_FIRST_FAILURES = 100
_FAILURES_FACTOR = 1.3
_MOST_FAILURES = 20_000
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


def has_constraints(packed: Packed) -> bool:
    """Tell whether some edge or clique forbids an entry."""
    return bool(packed.edges["hard"].any() or (packed.cliques is not None and packed.cliques["hard"].any()))


class Constraints:
    """Rounding that maintains arc consistency (MAC), with a limit on its failures that grows from try to try."""

    def __init__(self, packed: Packed, workspace: Workspace) -> None:
        """Forbid, in the unaries, each label that some factor rules out. After that no message is ever infinite."""
        count = len(packed.nodes) - 1
        sizes = np.add.reduceat(packed.unaries < inf, packed.nodes["at"][:-1], dtype=np.int64)
        self._domains = Domains(
            allowed=np.where(packed.unaries < inf, 0, inf).astype(packed.tables.dtype),
            sizes=sizes,
            trail=np.empty(sizes.sum(), _REMOVAL),
            queue=np.arange(count),
            queued=np.ones(count, bool),
            conflicts=np.zeros(count),
            counters=np.array([0, count, 0]),
        )
        self._decisions = np.empty(count + 1, _DECISION)
        self._failures_allowed = _FIRST_FAILURES
        self.infeasible = (
            self._search(packed, np.empty(0, np.int64), np.empty(count, np.int64), workspace) == IMPOSSIBLE
        )
        packed.unaries[:] += self._domains.allowed
        packed.beliefs[:] = packed.unaries
        packed.shares[:] += self._domains.allowed[: len(packed.shares)]

    def round(self, packed: Packed, order: Array, labeling: Array, workspace: Workspace) -> tuple[int, int]:
        """Try once for a finite labeling. Returns the outcome, and how many messages it took."""
        self._domains = self._domains._replace(allowed=self._domains.allowed.astype(packed.tables.dtype, copy=False))
        domains = self._domains
        domains.counters[_REVISIONS] = 0
        outcome = self._search(packed, order[np.argsort(-domains.conflicts[order], kind="stable")], labeling, workspace)
        if outcome == GAVE_UP:
            # The next try starts where the trouble was, and may go on for longer.
            self._failures_allowed = min(int(_FAILURES_FACTOR * self._failures_allowed), _MOST_FAILURES)
        else:
            domains.conflicts[:] = np.floor(domains.conflicts / 2)
        self.infeasible = outcome == IMPOSSIBLE
        return outcome, int(domains.counters[_REVISIONS])

    def _search(self, packed: Packed, order: Array, labeling: Array, workspace: Workspace) -> int:
        return _search(packed, self._domains, order, labeling, self._decisions, self._failures_allowed, workspace)


@stored_kernel
def _search(
    packed: Packed,
    domains: Domains,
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
    depth = 0
    place = 0
    culprit = -1
    failures = 0
    outcome = FOUND
    while True:
        if not _propagate(packed, domains, workspace):
            failures += 1
            if depth == 0 or failures > failures_allowed:
                outcome = GAVE_UP if depth else IMPOSSIBLE
                break
            depth -= 1
            node = decisions[depth].node
            place = decisions[depth].place
            if culprit < 0:
                culprit = node
            _undo(packed, domains, decisions[depth].trail_end)
            _remove(packed, domains, node, labeling[node])
            labeling[node] = UNLABELED
            continue
        if culprit >= 0 and labeling[culprit] != UNLABELED:
            culprit = -1
        while place < len(order) and labeling[order[place]] != UNLABELED:
            place += 1
        if place == len(order):
            break
        node = order[place] if culprit < 0 else culprit
        decisions[depth].node = node
        decisions[depth].trail_end = domains.counters[_TRAIL_END]
        decisions[depth].place = place
        depth += 1
        labeling[node] = _best_allowed(packed, domains, node, labeling, workspace)
        for label in range(packed.nodes[node].labels):
            if label != labeling[node] and domains.allowed[packed.nodes[node].at + label] < inf:
                _remove(packed, domains, node, label)
    if depth:
        _undo(packed, domains, decisions[0].trail_end)
    return outcome


@inline
def _best_allowed(packed: Packed, domains: Domains, node: int, labeling: Array, workspace: Workspace) -> int:
    """Find the node's cheapest label among those that are still possible."""
    costs = label_costs(packed, node, labeling, workspace)
    best = -1
    for label in range(packed.nodes[node].labels):
        if domains.allowed[packed.nodes[node].at + label] < inf and (best < 0 or get(costs, label) < get(costs, best)):
            best = label
    return best


@inline
def _remove(packed: Packed, domains: Domains, node: int, label: int) -> None:
    """Take a label out of a node's domain, note that on the trail, and queue the node."""
    domains.allowed[packed.nodes[node].at + label] = inf
    domains.sizes[node] -= 1
    domains.trail[domains.counters[_TRAIL_END]].node = node
    domains.trail[domains.counters[_TRAIL_END]].label = label
    domains.counters[_TRAIL_END] += 1
    if not domains.queued[node]:
        domains.queued[node] = True
        domains.queue[domains.counters[_QUEUE_END]] = node
        domains.counters[_QUEUE_END] += 1


@inline
def _undo(packed: Packed, domains: Domains, length: int) -> None:
    """Put back the labels that were removed since the trail had this length."""
    for k in range(length, domains.counters[_TRAIL_END]):
        domains.allowed[packed.nodes[domains.trail[k].node].at + domains.trail[k].label] = 0
        domains.sizes[domains.trail[k].node] += 1
    domains.counters[_TRAIL_END] = length


@inline
def _propagate(packed: Packed, domains: Domains, workspace: Workspace) -> bool:
    """Empty the queue, and say whether every node still has a label."""
    possible = True
    while domains.counters[_QUEUE_END]:
        domains.counters[_QUEUE_END] -= 1
        node = domains.queue[domains.counters[_QUEUE_END]]
        domains.queued[node] = False
        possible &= domains.sizes[node] > 0
        spend(workspace, 32 * (1 + packed.nodes[node + 1].links - packed.nodes[node].links))
        for k in range(packed.nodes[node].links, packed.nodes[node + 1].links):
            if possible:
                link = packed.links[k]
                if link.end < 0:
                    possible = _revise_clique(packed, domains, ~int(link.end), workspace)
                else:
                    possible = _revise_edge(packed, domains, link, workspace)
                domains.conflicts[node] += not possible
    return possible


@inline
def _keep_supported(packed: Packed, domains: Domains, node: int, minima: Span) -> bool:
    """Remove the node's labels at which a message is infinite, and tell whether any is left."""
    domains.counters[_REVISIONS] += 1
    for label in range(packed.nodes[node].labels):
        if get(minima, label) == inf and domains.allowed[packed.nodes[node].at + label] < inf:
            _remove(packed, domains, node, label)
    domains.conflicts[node] += domains.sizes[node] == 0
    return domains.sizes[node] > 0  # type: ignore[no-any-return]


@inline
def _revise_edge(packed: Packed, domains: Domains, link: Any, workspace: Workspace) -> bool:
    """Revise the neighbour's domain through this link, and tell whether it still has a label."""
    record = packed.edges[link.end >> 1]
    if not record.hard:
        return True
    edge = edge_of(packed, record)
    out = buffer_of(workspace, 0, edge.table)
    nothing = Prefetch(edge.table, 0)
    if link.end & 1:
        send_to_u(edge, span(domains.allowed, packed.nodes[record.v].at, packed.lanes), out, nothing, workspace)
    else:
        send_to_v(edge, span(domains.allowed, packed.nodes[record.u].at, packed.lanes), out, nothing, workspace)
    return _keep_supported(packed, domains, int(link.other), out)


@only_with("cliques", otherwise=True)
def _revise_clique(packed: Packed, domains: Domains, changed: int, workspace: Workspace) -> bool:
    """Revise the domains of a clique's other nodes, and tell whether each still has a label."""
    clique = packed.cliques[packed.slots[changed].clique]
    if not clique.hard:
        return True
    for slot in range(clique.slots, clique.slots + clique.order):
        node = packed.nodes[packed.slots[slot].node]
        buffer = slot_buffer(packed, clique, slot, INPUTS, workspace)
        for j in range(0, node.labels, len(packed.lanes)):
            buffer[j] = convert(span(domains.allowed, node.at, packed.lanes)[j], buffer)
    possible = True
    forget_sums(packed, clique)
    for slot in range(clique.slots, clique.slots + clique.order):
        if slot != changed and possible:
            possible = _keep_supported(
                packed, domains, int(packed.slots[slot].node), clique_minima(packed, clique, slot, INPUTS, workspace)
            )
    forget_sums(packed, clique)
    return possible
