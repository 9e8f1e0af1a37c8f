"""Ways to cut a pass over the nodes into tasks, which give exactly the sequential result on any number of threads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import inverse, joined, order_by
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packed import Packed
from mapinterop_solvers._models.packing import Arrangement
from mapinterop_solvers._schedules.cost_model import SHORTEST_TASK_NS, clique_pass_times, edge_pass_times, node_times
from mapinterop_solvers._schedules.sends import NOTHING_MORE
from mapinterop_solvers._schedules.stages import even_blocks

_STAGE_NS = 4 * SHORTEST_TASK_NS
# Planning takes time and memory for each two tasks.
_MOST_TASKS = 1024


class Tasks(NamedTuple):
    """One pass over the nodes, in tasks. `span` is its time on the threads."""

    visits: Array
    cuts: list[int]
    waits: list[list[int]]
    span: float


def link_times_of(lowered: LoweredModel, arrangement: Arrangement, packed: Packed) -> LinkTimes:
    """Estimate the time of each link and each node."""
    lanes = len(packed.lanes)
    degrees = np.diff(packed.nodes["links"])
    slot_times = np.repeat(clique_pass_times(lowered), np.diff(lowered.cliques.scope_at))
    times = np.append(edge_pass_times(lowered, lanes)[arrangement.edges], slot_times.mean() if len(slot_times) else 0)
    elapsed = np.zeros(len(packed.links) + 1)
    np.cumsum(times[np.maximum(packed.links["end"] >> 1, -1)], dtype=np.float64, out=elapsed[1:])
    checkpoint()
    own_times = node_times(lowered.label_counts[arrangement.variables], lanes) * (1 + degrees / 4)
    count = len(degrees)
    keys: Array = np.repeat(np.arange(count, dtype=np.int32 if count < 2**15 else np.int64) * count, degrees)
    keys += packed.links["other"]
    return LinkTimes(keys, elapsed, own_times, count)


class LinkTimes(NamedTuple):
    """The estimated times of a packed model's links, summed up so that any range of them is one subtraction."""

    keys: Array  # node * count + other, for each link
    elapsed: Array
    own_times: Array
    nodes: int

    def link_from(self, nodes: Array, other: Array | int) -> Array:
        """Find each node's first link whose `other` is at least this."""
        return np.searchsorted(self.keys, (nodes.astype(np.int64) * self.nodes + other).astype(self.keys.dtype))

    def times(self, visits: Array) -> Array:
        """Estimate the time of each visit."""
        sharing = np.where(visits["then"] == NOTHING_MORE, 0.0, self.own_times[visits["node"]])
        return np.asarray(self.elapsed[visits["end"]] - self.elapsed[visits["first"]] + sharing)


def by_blocks(visits: Array, backward: bool, link_times: LinkTimes, total: float, threads: int) -> Tasks:
    """Split each node's edges by the block of nodes that they come from, as a blocked triangular solve does.

    Only the edges within a block, and its nodes' sums, must wait for each other; those tasks form a chain.
    """
    count = int(np.clip(np.sqrt(total / SHORTEST_TASK_NS / 2), 2, min(8 * threads, link_times.nodes)))
    bounds = np.linspace(0, link_times.nodes, count + 1).astype(np.int64)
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
            piece[field] = link_times.link_from(piece["node"], other).clip(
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
    return Tasks(
        joined(pieces), cuts, waits, _span([link_times.times(piece).sum() for piece in pieces], waits, threads)
    )


def by_strips(
    visits: Array, backward: bool, times: Array, variables: Array, pairs: tuple[Array, Array], threads: int
) -> Tasks:
    """Make a pipeline for narrow wavefronts: the variables are cut into strips, and each trails the one before it.

    `variables` is by node. `pairs` has the earlier and the later variable of each pair that must keep its order.
    """
    count = int(min(_MOST_TASKS, 32 * threads**2, times.sum() / SHORTEST_TASK_NS))
    strips = max(2, int(np.sqrt(count / 2)))
    stages = max(1, count // strips)
    variables = variables[:: -1 if backward else 1]
    count = strips * stages
    visit_of = inverse(variables)
    strip = even_blocks(times[visit_of], strips)[variables]
    if backward:
        strip = strips - 1 - strip
    by_strip = order_by(strip, strips)
    task = even_blocks(times[by_strip], count)[inverse(by_strip)].clip(strip * stages, strip * stages + stages - 1)
    checkpoint()
    awaited, waiting = (task[visit_of][some] for some in (pairs[::-1] if backward else pairs))
    waits = _waits(awaited, waiting, strips, stages)
    lengths = np.bincount(task, times, count).tolist()
    starts: list[float] = []
    for earlier in waits:
        starts.append(max((starts[other] + lengths[other] for other in earlier), default=0.0))
    order = np.argsort(starts, kind="stable")
    place = inverse(order)
    waits = [place[waits[index]].tolist() for index in order]
    cuts = offsets_of(np.bincount(task, minlength=count)[order]).tolist()
    span = _span([lengths[index] for index in order], waits, threads)
    return Tasks(visits.take(order_by(place[task], count)), cuts, waits, span)


def _waits(awaited: Array, waiting: Array, strips: int, stages: int) -> list[list[int]]:
    """List what each task waits for: the one before it in its strip, and the last that it needs of each other strip."""
    tasks = np.arange(strips * stages, dtype=np.int16)
    needs = np.eye(len(tasks), k=-1, dtype=bool) & (tasks % stages > 0)[:, None]
    needs[waiting, awaited] = True
    np.fill_diagonal(needs, False)
    last = np.where(needs, tasks, -1).reshape(-1, strips, stages).max(axis=2)
    return [[task for task in row if task >= 0] for row in last.tolist()]


def by_lag(visits: Array, backward: bool, link_times: LinkTimes, threads: int) -> Tasks:
    """Plan for long chains: while one thread visits a stage of nodes, another collects for the next from afar."""
    times = link_times.times(visits)
    stage = even_blocks(times, int(min(_MOST_TASKS, 1 + times.sum() / _STAGE_NS)))
    starts = np.append(np.flatnonzero(np.diff(stage, prepend=-1)), len(visits))
    count = len(starts) - 1
    # Near are a node's own stage and the one before it.
    done = np.repeat(starts[np.maximum(np.arange(count) - 1, 0)], np.diff(starts))
    border = link_times.link_from(visits["node"], link_times.nodes - done if backward else done)
    near = visits.copy()
    far = visits.copy()
    border = border.clip(visits["first"], visits["end"])
    near["end" if backward else "first"] = far["first" if backward else "end"] = border
    far["then"] = NOTHING_MORE
    pieces = [near[: starts[1]]]
    waits = [list[int]()]
    for later in range(1, count):
        piece = far[starts[later] : starts[later + 1]]
        last = len(pieces) - 1
        pieces += [piece[piece["end"] > piece["first"]], near[starts[later] : starts[later + 1]]]
        waits += [[last - 2] if later > 1 else [], [last, last + 1]]
    cuts = np.cumsum([0, *map(len, pieces)]).tolist()
    visits = joined(pieces)
    elapsed = np.append(0, np.cumsum(link_times.times(visits)))
    return Tasks(visits, cuts, waits, _span(np.diff(elapsed[cuts]).tolist(), waits, threads))


def _span(times: list[float], waits: list[list[int]], threads: int) -> float:
    """Work out when the last task ends, if threads take them in order."""
    free = [0.0] * threads
    ends = list[float]()
    started = 0.0
    for task_ns, earlier in zip(times, waits, strict=True):
        started = max(started, free.pop(free.index(min(free))), *(ends[task] for task in earlier))
        ends.append(started + task_ns + SHORTEST_TASK_NS / 4)
        free.append(ends[-1])
    return max(free)
