"""The visits of TRW-S and min-sum diffusion, cut into tasks that give exactly the sequential result."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import kernel
from _mapinterop_runtime.scalars import greater
from _mapinterop_runtime.signatures import Int64s
from mapinterop import OptionError
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._dual.edge_schedules import greedy_levels, scopes_of
from mapinterop_solvers._dual.layout import TABLE, Packed
from mapinterop_solvers._dual.node_kernels import (
    CLIQUE_FORM,
    NOTHING_MORE,
    SEND,
    SENDS_AHEAD,
    SHARE,
    SHARE_AND_BOUND,
    TILE_FORM,
    VISIT,
)
from mapinterop_solvers._dual.packing import Arrangement, inverse, lanes_for
from mapinterop_solvers._dual.problem import Problem, ragged_range
from mapinterop_solvers._dual.stages import cut_levels, team_size
from mapinterop_solvers._dual.work import SHORTEST_TASK, clique_pass_times, edge_pass_times, node_times


class NodeSchedule(NamedTuple):
    visits: Array
    sends: Array
    tasks: Array
    waits: list[list[int]]
    threads: int
    time: float  # of an iteration on one thread
    turn: int  # the visit at which the first pass ends


class _Sweep(NamedTuple):
    """One pass over the nodes, in tasks. `span` is its time on the threads."""

    visits: Array
    cuts: list[int]
    waits: list[list[int]]
    span: float


def wavefronts(problem: Problem, schedule: str) -> tuple[Arrangement, Array]:
    """Nodes sorted by level, and those levels. A node's level is above that of its neighbours of lower index.

    Visiting them in this order gives the same result as in the model's, and the nodes of a level are independent.
    With the schedule "greedy", the levels are instead the few colours of a greedy colouring.
    """
    edges, cliques, counts = problem.edges, problem.cliques, problem.label_counts
    if schedule not in ("input", "greedy"):
        raise OptionError(
            f"this solver visits nodes, in input order or by greedy colours; it has no schedule {schedule!r}"
        )
    levels = _input_levels(problem) if schedule == "input" else _colours(problem)
    variables = np.argsort(levels, kind="stable")
    node_of = inverse(variables)
    first, second = node_of[edges.first], node_of[edges.second]
    edge_order = np.argsort(np.maximum(first, second).astype(np.int64) << 32 | np.minimum(first, second), kind="stable")
    clique_order = np.argsort(np.maximum.reduceat(node_of[cliques.variables], cliques.scope_at[:-1]), kind="stable")
    # The larger node goes along the lanes, or else the later one, whose costs rounding then finds in one row.
    longer = counts[edges.first] - counts[edges.second]
    first_is_u = (longer > 0) | ((longer == 0) & (first > second))
    return Arrangement(variables, edge_order, clique_order, first_is_u, messages_by_node=True), levels[variables]


def _input_levels(problem: Problem) -> Array:
    edges, cliques = problem.edges, problem.cliques
    owner = np.repeat(np.arange(len(cliques.at)), np.diff(cliques.scope_at))
    chained, within = cliques.variables[np.lexsort((cliques.variables, owner))], np.diff(owner) == 0
    earlier = np.concatenate([np.minimum(edges.first, edges.second), chained[:-1][within]])
    later = np.concatenate([np.maximum(edges.first, edges.second), chained[1:][within]])
    order, levels = np.argsort(later, kind="stable"), np.zeros(len(problem.label_counts), np.int64)
    _raise_levels(earlier[order], later[order], levels)
    return levels


def _colours(problem: Problem) -> Array:
    """Greedy matchings with the roles swapped: nodes of one colour share no factor."""
    orders, variables = scopes_of(problem)
    factors = np.repeat(np.arange(len(orders)), orders)[np.argsort(variables, kind="stable")]
    count = len(problem.label_counts)
    return greedy_levels(np.arange(count), offsets_of(np.bincount(variables, minlength=count)), factors, len(orders))


@kernel
def _raise_levels(earlier: Int64s, later: Int64s, levels: Int64s) -> None:
    for k in range(len(later)):
        levels[later[k]] = greater(levels[later[k]], levels[earlier[k]] + 1)


def node_schedule(
    problem: Problem, arrangement: Arrangement, levels: Array, p: Packed, diffuses: bool, threads: int
) -> NodeSchedule:
    count, ends = len(levels), p.links["end"]
    first, end = p.nodes["links"][:-1], p.nodes["links"][1:]
    lanes = lanes_for(problem)
    pass_times = edge_pass_times(problem, lanes)[arrangement.edges]
    slot_times = np.repeat(clique_pass_times(problem), np.diff(problem.cliques.scope_at))
    link_times = np.append(pass_times, slot_times.mean() if len(slot_times) else 0)[np.maximum(ends >> 1, -1)]
    elapsed = np.concatenate([[0.0], np.cumsum(link_times, dtype=np.float64)])
    own_times = node_times(problem.label_counts[arrangement.variables], lanes) * (1 + (end - first) / 4)
    keys = np.repeat(np.arange(count), end - first) * count + p.links["other"]
    clock = _Clock(keys, elapsed, own_times, count)

    nodes = np.arange(count)
    after_earlier, first_later = clock.link_from(nodes, nodes + 1), clock.link_from(nodes, nodes)
    if diffuses:
        passes = [(_visits(nodes, first, end, SHARE_AND_BOUND, end - first), False)]
    else:
        # Kolmogorov's weights: 1 / max(factors that the node gives to, its other factors).
        forward = _visits(nodes, first, after_earlier, SHARE, np.maximum(end - first_later, first_later - first))
        backward = _visits(
            nodes, first_later, end, SHARE_AND_BOUND, np.maximum(after_earlier - first, end - after_earlier)
        )
        passes = [(forward, False), (backward[::-1], True)]

    total = sum(float(clock.times(visits).sum()) for visits, _ in passes)
    choices = [[_by_levels(visits, levels, clock, threads) for visits, _ in passes]]
    if threads > 1 and len(slot_times) == 0 and len(ends) > 16 * count:
        choices.append([_by_blocks(visits, backward, clock, total, threads) for visits, backward in passes])
    sweeps = min(choices, key=lambda sweeps: sum(sweep.span for sweep in sweeps))
    size = team_size(total, sum(sweep.span for sweep in sweeps), threads)
    if size == 1:
        sweeps = [_Sweep(visits, [0, count], [[]], 0.0) for visits, _ in passes]

    cuts: list[int] = [0]
    waits: list[list[int]] = []
    for sweep in sweeps:
        base, first_visit = len(waits), cuts[-1]
        unawaited = sorted(set(range(base)) - {task for earlier in waits for task in earlier})
        waits += [[base + task for task in earlier] or unawaited for earlier in sweep.waits]
        cuts += [first_visit + cut for cut in sweep.cuts[1:]]
    visits = np.concatenate([sweep.visits for sweep in sweeps])
    return NodeSchedule(visits, _list_sends(p, visits), np.array(cuts), waits, size, total, len(sweeps[0].visits))


def _list_sends(p: Packed, visits: Array) -> Array:
    """The sends in the order of the visits, whose ranges of links become ranges of sends."""
    counts = visits["end"] - visits["first"]
    links = p.links[ragged_range(visits["first"], counts)]
    if len(p.links):
        visits["messages"] = p.links["message"][p.nodes["links"][visits["node"]].clip(max=len(p.links) - 1)]
    send_at = offsets_of(counts)
    visits["first"], visits["end"] = send_at[:-1], send_at[1:]

    sends = np.zeros(len(links) + SENDS_AHEAD, SEND)
    sends["message"][: len(links)], sends["table"][: len(links)], sends["form"] = (
        links["message"],
        ~links["end"],
        CLIQUE_FORM,
    )
    message_of, of_edges = np.empty(2 * len(p.edges), np.uint32), p.links["end"] >= 0
    message_of[p.links["end"][of_edges]] = p.links["message"][of_edges]
    at = np.flatnonzero(links["end"] >= 0)
    ends, senders = links["end"][at], p.nodes[links["other"][at]]
    edges = p.edges[ends >> 1]
    sends["table"][at], sends["form"][at], sends["back"][at] = edges["table"], edges["form"], message_of[ends ^ 1]
    sends["share"][at], sends["senders"][at] = senders["at"] // len(p.lanes), senders["labels"]
    # Minima along columns need no shuffles, and for a symmetric table they are those along rows.
    sends["to_v"][at] = (ends & 1 == 1) & ~edges["symmetric"]
    receivers = np.repeat(p.nodes["labels"][visits["node"]], counts)[at]
    sends["form"][at[(edges["form"] == TABLE) & (np.maximum(receivers, senders["labels"]) <= len(p.lanes))]] = TILE_FORM
    return sends


class _Clock(NamedTuple):
    keys: Array  # node * count + other, for each link
    elapsed: Array
    own_times: Array
    nodes: int

    def link_from(self, nodes: Array, other: Array | int) -> Array:
        """Each node's first link whose `other` is at least this."""
        return np.searchsorted(self.keys, nodes.astype(np.int64) * self.nodes + other)

    def times(self, visits: Array) -> Array:
        sharing = np.where(visits["then"] == NOTHING_MORE, 0.0, self.own_times[visits["node"]])
        return np.asarray(self.elapsed[visits["end"]] - self.elapsed[visits["first"]] + sharing)


def _visits(nodes: Array, first: Array, end: Array, then: int, parts: Array) -> Array:
    visits = np.empty(len(nodes), VISIT)
    visits["node"], visits["first"], visits["end"], visits["then"] = nodes, first, end, then
    visits["weight"] = 1.0 / np.maximum(parts, 1)
    return visits


def _by_levels(visits: Array, levels: Array, clock: _Clock, threads: int) -> _Sweep:
    return _Sweep(visits, *cut_levels(levels[visits["node"]], clock.times(visits), threads))


def _by_blocks(visits: Array, backward: bool, clock: _Clock, total: float, threads: int) -> _Sweep:
    """Split each node's edges by the block of nodes that they come from, as a blocked triangular solve does.

    Only the edges within a block, and its nodes' sums, must wait for each other; those tasks form a chain.
    """
    count = int(np.clip(np.sqrt(total / SHORTEST_TASK / 2), 2, min(8 * threads, clock.nodes)))
    bounds = np.linspace(0, clock.nodes, count + 1).astype(np.int64)
    ranges = [(bounds[block], bounds[block + 1]) for block in range(count)][:: -1 if backward else 1]
    of_block = [visits[(visits["node"] >= low) & (visits["node"] < high)] for low, high in ranges]

    # A task (source, target) may start once the source's nodes are done, if they come first. The next block's turn
    # comes as soon as it can, and the tasks for later blocks keep the other threads busy meanwhile.
    pairs = [(source, 0) for source in range(1, count)] + [(0, 0)]
    for source in range(count - 1):
        ahead = [(source, target) for target in range(source + 1, count)]
        unvisited = [(later, source + 1) for later in range(source + 2, count)]
        pairs += [*unvisited, *ahead[:threads], (source + 1, source + 1), *ahead[threads:]]

    pieces: list[Array] = []
    waits: list[list[int]] = []
    into: list[list[int]] = [[] for _ in range(count)]
    own_task: dict[int, int] = {}
    for source, target in pairs:
        piece = of_block[target].copy()
        for field, other in zip(("first", "end"), ranges[source], strict=True):
            piece[field] = clock.link_from(piece["node"], other).clip(
                of_block[target]["first"], of_block[target]["end"]
            )
        if source == target:
            own_task[target] = len(pieces)
            waits.append(into[target] + ([own_task[target - 1]] if target else []))
        else:
            piece = piece[piece["end"] > piece["first"]]
            if len(piece) == 0:
                continue
            piece["then"] = NOTHING_MORE
            into[target].append(len(pieces))
            waits.append([own_task[source]] if source < target else [])
        pieces.append(piece)
    cuts = np.cumsum([0, *map(len, pieces)]).tolist()
    return _Sweep(
        np.concatenate(pieces), cuts, waits, _span([clock.times(piece).sum() for piece in pieces], waits, threads)
    )


def _span(times: list[float], waits: list[list[int]], threads: int) -> float:
    """When the last task ends, if threads take them in order."""
    free, ends, started = [0.0] * threads, list[float](), 0.0
    for time, earlier in zip(times, waits, strict=True):
        started = max(started, free.pop(free.index(min(free))), *(ends[task] for task in earlier))
        ends.append(started + time + SHORTEST_TASK / 4)
        free.append(ends[-1])
    return max(free)
