"""The visits of the rules that update nodes, cut into tasks that give exactly the sequential result."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.scalars import greater
from _mapinterop_runtime.signatures import Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop import OptionError
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.indices import inverse, order_by
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packed import Packed
from mapinterop_solvers._models.packing import Arrangement, turned
from mapinterop_solvers._schedules.cost_model import SHORTEST_TASK, clique_pass_times, edge_pass_times, node_times
from mapinterop_solvers._schedules.matchings import greedy_levels, scopes_of
from mapinterop_solvers._schedules.sends import NOTHING_MORE, SHARE, SHARE_AND_BOUND, VISIT, list_sends
from mapinterop_solvers._schedules.stages import cut_levels, even_blocks, team_size

_STAGE_TIME, _FEWEST_STAGES, _MOST_STAGES = 4 * SHORTEST_TASK, 16, 1024


class LinkRanges(NamedTuple):
    """By node. Its links to factors that reach an earlier node end at `after_earlier`; those that reach a later one
    start at `first_later`. A clique can do both.
    """

    first: Array
    first_later: Array
    after_earlier: Array
    end: Array


class Sweep(NamedTuple):
    """A pass in which each node collects over its links from `first` to `end`, and shares its belief out in `parts`."""

    first: Array
    end: Array
    parts: Array
    is_backward: bool = False
    gives_bound: bool = True


class NodeSchedule(NamedTuple):
    visits: Array
    sends: Array
    tasks: Array
    waits: list[list[int]]
    threads: int
    time: float  # of an iteration on one thread
    turn: int  # the visit at which the first pass ends


class _Tasks(NamedTuple):
    """One pass over the nodes, in tasks. `span` is its time on the threads."""

    visits: Array
    cuts: list[int]
    waits: list[list[int]]
    span: float


def check_schedule(name: str) -> str:
    if name not in ("input", "greedy"):
        raise OptionError(f"this solver visits nodes, in input order or by greedy colours; it has no schedule {name!r}")
    return name


def wavefronts(lowered: LoweredModel, levels: Array) -> tuple[Arrangement, Array]:
    """Nodes sorted by their variables' levels, and those levels. The nodes of a level must be independent."""
    edges, cliques, counts = lowered.edges, lowered.cliques, lowered.label_counts
    variables = order_by(levels, len(counts))
    node_of = inverse(variables)
    first, second = node_of[edges.first], node_of[edges.second]
    checkpoint()
    # Tables lie in the order of the backward pass, which has the more arithmetic to do beside its reading.
    edge_order = order_by(np.maximum(first, second), len(counts))
    edge_order = edge_order[order_by(np.minimum(first, second)[edge_order], len(counts))]
    checkpoint()
    clique_order = np.argsort(np.maximum.reduceat(node_of[cliques.variables], cliques.scope_at[:-1]), kind="stable")
    # The larger node goes along the lanes, or else the later one, whose costs rounding then finds in one row.
    longer = counts[edges.first] - counts[edges.second]
    first_is_u = turned(lowered, (longer > 0) | ((longer == 0) & (first > second)))
    return Arrangement(variables, edge_order, clique_order, first_is_u, messages_by_node=True), levels[variables]


def input_levels(lowered: LoweredModel) -> Array:
    """A variable's is above that of its neighbours of lower index, which gives the result of the model's order."""
    edges, cliques = lowered.edges, lowered.cliques
    owner = np.repeat(np.arange(len(cliques.at)), np.diff(cliques.scope_at))
    chained, within = cliques.variables[np.lexsort((cliques.variables, owner))], np.diff(owner) == 0
    earlier = np.concatenate([np.minimum(edges.first, edges.second), chained[:-1][within]])
    later = np.concatenate([np.maximum(edges.first, edges.second), chained[1:][within]])
    order, levels = order_by(later, len(lowered.label_counts)), np.zeros(len(lowered.label_counts), np.int64)
    _raise_levels(earlier[order], later[order], levels)
    return levels


def colours(lowered: LoweredModel) -> Array:
    """Greedy matchings with the roles swapped: nodes of one colour share no factor."""
    orders, variables = scopes_of(lowered)
    factors = np.repeat(np.arange(len(orders)), orders)[order_by(variables, len(lowered.label_counts))]
    count = len(lowered.label_counts)
    return greedy_levels(np.arange(count), offsets_of(np.bincount(variables, minlength=count)), factors, len(orders))


@stored_kernel
def _raise_levels(earlier: Int64s, later: Int64s, levels: Int64s) -> None:
    for k in range(len(later)):
        levels[later[k]] = greater(levels[later[k]], levels[earlier[k]] + 1)


def node_schedule(
    lowered: LoweredModel,
    arrangement: Arrangement,
    levels: Array,
    p: Packed,
    sweeps_for: Callable[[LinkRanges], list[Sweep]],
    threads: int,
) -> NodeSchedule:
    count, clock = len(levels), _clock(lowered, arrangement, p)
    nodes, first, end = np.arange(count), p.nodes["links"][:-1], p.nodes["links"][1:]
    links = LinkRanges(first, clock.link_from(nodes, nodes), clock.link_from(nodes, nodes + 1), end)
    passes = [(_visits(sweep), sweep.is_backward) for sweep in sweeps_for(links)]
    checkpoint()

    times = [clock.times(visits) for visits, _ in passes]
    total, choices = sum(float(some.sum()) for some in times), [list[_Tasks]()]
    for (visits, is_backward), some in zip(passes, times, strict=True):
        checkpoint()
        choices[0].append(_Tasks(visits, *cut_levels(levels[::-1] if is_backward else levels, some, threads)))
    if threads > 1 and len(lowered.cliques.at) == 0 and len(p.links) > 16 * count:
        choices.append([_by_blocks(visits, backward, clock, total, threads) for visits, backward in passes])
    elif threads > 1 and len(lowered.cliques.at) == 0 and _is_long_and_narrow(total, choices[0]):
        choices.append([_by_lag(visits, backward, clock, threads) for visits, backward in passes])
    sweeps = min(choices, key=lambda sweeps: sum(sweep.span for sweep in sweeps))
    size = team_size(total, sum(sweep.span for sweep in sweeps), threads)
    if size == 1:
        sweeps = [_Tasks(visits, [0, count], [[]], 0.0) for visits, _ in passes]

    cuts: list[int] = [0]
    waits: list[list[int]] = []
    for sweep in sweeps:
        base, first_visit = len(waits), cuts[-1]
        unawaited = sorted(set(range(base)) - {task for earlier in waits for task in earlier})
        waits += [[base + task for task in earlier] or unawaited for earlier in sweep.waits]
        cuts += [first_visit + cut for cut in sweep.cuts[1:]]
    del clock, times
    visits, turn = _joined([sweep.visits for sweep in sweeps]), len(sweeps[0].visits)
    del passes, choices, sweeps, sweep
    checkpoint()
    return NodeSchedule(visits, list_sends(p, visits), np.array(cuts), waits, size, total, turn)


def _clock(lowered: LoweredModel, arrangement: Arrangement, p: Packed) -> _Clock:
    lanes, degrees = len(p.lanes), np.diff(p.nodes["links"])
    slot_times = np.repeat(clique_pass_times(lowered), np.diff(lowered.cliques.scope_at))
    times = np.append(edge_pass_times(lowered, lanes)[arrangement.edges], slot_times.mean() if len(slot_times) else 0)
    elapsed = np.zeros(len(p.links) + 1)
    np.cumsum(times[np.maximum(p.links["end"] >> 1, -1)], dtype=np.float64, out=elapsed[1:])
    checkpoint()
    own_times = node_times(lowered.label_counts[arrangement.variables], lanes) * (1 + degrees / 4)
    count = len(degrees)
    keys: Array = np.repeat(np.arange(count, dtype=np.int32 if count < 2**15 else np.int64) * count, degrees)
    keys += p.links["other"]
    return _Clock(keys, elapsed, own_times, count)


class _Clock(NamedTuple):
    keys: Array  # node * count + other, for each link
    elapsed: Array
    own_times: Array
    nodes: int

    def link_from(self, nodes: Array, other: Array | int) -> Array:
        """Each node's first link whose `other` is at least this."""
        return np.searchsorted(self.keys, (nodes.astype(np.int64) * self.nodes + other).astype(self.keys.dtype))

    def times(self, visits: Array) -> Array:
        sharing = np.where(visits["then"] == NOTHING_MORE, 0.0, self.own_times[visits["node"]])
        return np.asarray(self.elapsed[visits["end"]] - self.elapsed[visits["first"]] + sharing)


def _visits(sweep: Sweep) -> Array:
    visits = np.empty(len(sweep.first), VISIT)
    by_node = visits[::-1] if sweep.is_backward else visits
    by_node["node"], by_node["first"], by_node["end"] = np.arange(len(visits)), sweep.first, sweep.end
    by_node["then"], by_node["weight"] = (
        SHARE_AND_BOUND if sweep.gives_bound else SHARE,
        1.0 / np.maximum(sweep.parts, 1),
    )
    return visits


def _joined(visits: list[Array]) -> Array:
    """NumPy copies records field by field, and plain bytes several times faster."""
    return np.concatenate([some.view(np.uint8) for some in visits]).view(VISIT)


def _by_blocks(visits: Array, backward: bool, clock: _Clock, total: float, threads: int) -> _Tasks:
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
    return _Tasks(_joined(pieces), cuts, waits, _span([clock.times(piece).sum() for piece in pieces], waits, threads))


def _is_long_and_narrow(total: float, wavefronts: list[_Tasks]) -> bool:
    return total > _FEWEST_STAGES * _STAGE_TIME and sum(sweep.span for sweep in wavefronts) > 0.75 * total


def _by_lag(visits: Array, backward: bool, clock: _Clock, threads: int) -> _Tasks:
    """For narrow wavefronts: while one thread visits a stage of nodes, another collects for the next from afar."""
    times = clock.times(visits)
    stage = even_blocks(times, int(min(_MOST_STAGES, 1 + times.sum() / _STAGE_TIME)))
    starts = np.append(np.flatnonzero(np.diff(stage, prepend=-1)), len(visits))
    count = len(starts) - 1
    # Near are a node's own stage and the one before it.
    done = np.repeat(starts[np.maximum(np.arange(count) - 1, 0)], np.diff(starts))
    border = clock.link_from(visits["node"], clock.nodes - done if backward else done)
    near, far = visits.copy(), visits.copy()
    border = border.clip(visits["first"], visits["end"])
    near["end" if backward else "first"] = far["first" if backward else "end"] = border
    far["then"] = NOTHING_MORE
    pieces, waits = [near[: starts[1]]], [list[int]()]
    for later in range(1, count):
        piece, last = far[starts[later] : starts[later + 1]], len(pieces) - 1
        pieces += [piece[piece["end"] > piece["first"]], near[starts[later] : starts[later + 1]]]
        waits += [[last - 2] if later > 1 else [], [last, last + 1]]
    cuts = np.cumsum([0, *map(len, pieces)]).tolist()
    visits = _joined(pieces)
    elapsed = np.append(0, np.cumsum(clock.times(visits)))
    return _Tasks(visits, cuts, waits, _span(np.diff(elapsed[cuts]).tolist(), waits, threads))


def _span(times: list[float], waits: list[list[int]], threads: int) -> float:
    """When the last task ends, if threads take them in order."""
    free, ends, started = [0.0] * threads, list[float](), 0.0
    for time, earlier in zip(times, waits, strict=True):
        started = max(started, free.pop(free.index(min(free))), *(ends[task] for task in earlier))
        ends.append(started + time + SHORTEST_TASK / 4)
        free.append(ends[-1])
    return max(free)
