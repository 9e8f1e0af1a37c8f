"""The order in which factors are updated, and how threads share it."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.scalars import greater
from _mapinterop_runtime.signatures import Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop import OptionError
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.indices import ragged_range
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packing import Arrangement, lanes_for
from mapinterop_solvers._schedules.cost_model import (
    SHORTEST_TASK,
    SHORTEST_THREADED_ROUND,
    clique_pass_times,
    edge_pass_times,
    node_times,
)
from mapinterop_solvers._schedules.stages import cut_levels, even_blocks, team_size

TASK = np.dtype([(name, "i8") for name in ("edges", "edges_end", "cliques", "cliques_end", "nodes", "nodes_end")])

_MOST_BLOCKS = 64  # a task's blocks are the bits of one word
_WORDS = 8  # of a bit for each matching that one pass of the greedy method makes


class FactorSchedule(NamedTuple):
    arrangement: Arrangement
    tasks: Array
    waits: list[list[int]]
    threads: int
    time: float  # of an iteration on one thread
    levels: Array  # of the factors as arranged, if they come in matchings


class _Times(NamedTuple):
    factors: Array  # edges, then cliques
    nodes: Array

    @property
    def total(self) -> float:
        return float(self.factors.sum(dtype=np.float64) + self.nodes.sum())


def check_schedule(name: str) -> str:
    if name not in ("blocks", *_LEVELS):
        raise OptionError(f"schedule must be one of blocks, {', '.join(_LEVELS)}, not {name!r}")
    return name


def factor_schedule(lowered: LoweredModel, name: str, threads: int) -> FactorSchedule:
    lanes = lanes_for(lowered)
    cliques = 2 * np.diff(lowered.cliques.scope_at) * clique_pass_times(lowered)
    factors = np.concatenate([3 * edge_pass_times(lowered, lanes), cliques], dtype=np.float32)
    times = _Times(factors, node_times(lowered.label_counts, lanes))
    if name == "blocks":
        return _by_blocks(lowered, times, lanes, threads)
    return _by_levels(lowered, factor_levels(lowered, name), times, threads)


def scopes_of(lowered: LoweredModel) -> tuple[Array, Array]:
    """The order of each edge and then each clique, and all their variables in turn."""
    edges, cliques = lowered.edges, lowered.cliques
    orders = np.concatenate([np.full(len(edges.first), 2), np.diff(cliques.scope_at)])
    return orders, np.concatenate([np.column_stack([edges.first, edges.second]).ravel(), cliques.variables])


def factor_levels(lowered: LoweredModel, name: str) -> Array:
    """For each edge and then each clique, its matching: factors of one level share no variable."""
    edges, cliques = lowered.edges, lowered.cliques
    orders, variables = scopes_of(lowered)
    sequence = np.argsort(np.concatenate([edges.factors, cliques.factors]), kind="stable")
    return _LEVELS[name](sequence, offsets_of(orders), variables, len(lowered.label_counts))


def _by_blocks(lowered: LoweredModel, times: _Times, lanes: int, threads: int) -> FactorSchedule:
    """Cut the nodes into blocks, and make a task of the factors between each pair of blocks.

    Threads then wait a few dozen times per iteration, not once per matching, and a task's beliefs stay in cache.
    """
    edges, cliques, counts = lowered.edges, lowered.cliques, lowered.label_counts
    edge_times = times.factors[: len(edges.first)]
    load = times.nodes + sum(np.bincount(ends, edge_times, len(counts)) for ends in (edges.first, edges.second))
    load += np.bincount(
        cliques.variables, np.repeat(times.factors[len(edge_times) :], np.diff(cliques.scope_at)), len(counts)
    )
    # One thread gets the blocks of two, and so the same result.
    count = min(4 * max(2, threads), _MOST_BLOCKS, max(4, int(np.sqrt(times.total / SHORTEST_TASK))))
    count = count if times.total >= SHORTEST_THREADED_ROUND else 1
    block = even_blocks(load, count)
    checkpoint()
    bits = np.uint64(1) << block.astype(np.uint64)
    masks = np.concatenate([bits[edges.first] | bits[edges.second], _clique_masks(lowered, block, count)])
    task_masks = np.unique(masks)
    task_of = np.searchsorted(task_masks, masks)
    order, span = _simulate(task_masks, np.bincount(task_of, times.factors, len(task_masks)), max(2, threads))
    task_of = np.argsort(order)[task_of]

    checkpoint()
    # Labels of the larger node go along the lanes: that fills the vectors, and also converges faster.
    first, second = counts[edges.first].astype(np.int32), counts[edges.second].astype(np.int32)
    first_is_u = (first > second) | ((first == second) & (edges.first < edges.second))
    # Edges of one shape follow each other, so that the processor predicts the kernels' branches.
    shapes = np.minimum(np.minimum(first, second), 1023) * 64 + np.minimum((np.maximum(first, second) - 1) // lanes, 63)
    edge_tasks, clique_tasks = task_of[: len(first)], task_of[len(first) :]
    # Small ones go diagonal by diagonal: one edge then need not wait for the last, as it would on a common node.
    diagonals = np.where(np.maximum(first, second) <= lanes, np.abs(edges.first - edges.second), 0)
    edge_order = np.argsort((edge_tasks << 16 | shapes) << 31 | diagonals, kind="stable")
    arrangement = Arrangement(np.arange(len(counts)), edge_order, np.argsort(clique_tasks, kind="stable"), first_is_u)

    checkpoint()
    cuts = [offsets_of(np.bincount(of, minlength=len(order))) for of in (edge_tasks, clique_tasks)]
    waits, last = [], dict[int, int]()
    for task, mask in enumerate([*task_masks[order].tolist(), *(1 << index for index in range(count))]):
        touched = [index for index in range(count) if mask >> index & 1]
        waits.append(sorted({last[index] for index in touched if index in last}))
        last.update(dict.fromkeys(touched, task))
    tasks = _tasks(cuts[0], cuts[1], offsets_of(np.bincount(block, minlength=count)))
    return FactorSchedule(
        arrangement, tasks, waits, team_size(times.total, span, min(threads, count)), times.total, np.empty(0)
    )


def _clique_masks(lowered: LoweredModel, block: Array, count: int) -> Array:
    """Cliques claim whole eighths of the nodes, or there could be a task for every set of blocks."""
    eighth = np.arange(count) * 8 // count
    wide_bits = np.array([sum(1 << int(b) for b in np.flatnonzero(eighth == part)) for part in eighth], np.uint64)
    return np.bitwise_or.reduceat(wide_bits[block[lowered.cliques.variables]], lowered.cliques.scope_at[:-1])


def _simulate(masks: Array, times: Array, threads: int) -> tuple[Array, float]:
    """The order in which tasks start if a free thread always takes the longest whose blocks are free, and the end."""
    waiting = np.argsort(-times, kind="stable")
    running: list[tuple[float, int]] = []
    order, busy, now = [], 0, 0.0
    while len(waiting) or running:
        free: Any = np.flatnonzero(masks[waiting] & np.uint64(busy) == 0) if len(running) < threads else []
        if len(free):
            task, waiting = int(waiting[free[0]]), np.delete(waiting, free[0])
            order.append(task)
            busy |= int(masks[task])
            heapq.heappush(running, (now + times[task], int(masks[task])))
        else:
            now, mask = heapq.heappop(running)
            busy &= ~mask
    return np.array(order, np.int64), now


def _by_levels(lowered: LoweredModel, levels: Array, times: _Times, threads: int) -> FactorSchedule:
    """Each edge keeps the paper's roles: its first variable is u."""
    num_edges, num_nodes = len(lowered.edges.first), len(times.nodes)
    order = np.argsort(levels, kind="stable")
    stages = cut_levels(levels[order], times.factors[order], threads)
    size = team_size(times.total, stages.span + times.nodes.sum() / threads, threads)
    # Within a task edges come before cliques, so a task of several levels must be cut at each.
    cuts = np.array(stages.cuts)
    waits = stages.waits
    if 0 < num_edges < len(levels):
        cuts, size = np.append(np.flatnonzero(np.diff(levels[order], prepend=-1)), len(levels)), 1
        waits = [[] for _ in cuts[1:]]
    edge_cuts = offsets_of(order < num_edges)[cuts]
    node_cuts = np.linspace(0, num_nodes, size + 1).astype(np.int64)
    last_stage = [task for task in range(len(waits)) if waits[task] is waits[-1]]
    arrangement = Arrangement(
        np.arange(num_nodes), order[order < num_edges], order[order >= num_edges] - num_edges, np.ones(num_edges, bool)
    )
    tasks = _tasks(edge_cuts, cuts - edge_cuts, node_cuts)
    return FactorSchedule(arrangement, tasks, waits + [last_stage] * size, size, times.total, levels[order])


def _tasks(edge_cuts: Array, clique_cuts: Array, node_cuts: Array) -> Array:
    """Tasks that update factors, and then tasks that sum up nodes."""
    updates = [(*e, *c, 0, 0) for e, c in zip(pairwise(edge_cuts), pairwise(clique_cuts), strict=True)]
    return np.array(updates + [(0, 0, 0, 0, *nodes) for nodes in pairwise(node_cuts)], TASK)


def _input_levels(sequence: Array, scope_at: Array, variables: Array, num_variables: int) -> Array:
    """The earliest level for each factor that keeps the result of updating them one by one."""
    levels = np.empty(len(sequence), np.int64)
    _stack(sequence, scope_at, variables, np.zeros(num_variables, np.int64), levels)
    return levels


@stored_kernel
def _stack(sequence: Int64s, scope_at: Int64s, variables: Int64s, heights: Int64s, levels: Int64s) -> None:
    for place in range(len(sequence)):
        factor = sequence[place]
        level = 0
        for k in range(scope_at[factor], scope_at[factor + 1]):
            level = greater(level, heights[variables[k]])
        for k in range(scope_at[factor], scope_at[factor + 1]):
            heights[variables[k]] = level + 1
        levels[factor] = level


def greedy_levels(sequence: Array, scope_at: Array, variables: Array, num_variables: int) -> Array:
    """Repeated greedy matchings, which is the same as giving each factor in turn the first level that is free."""
    levels, first_level = np.full(len(sequence), -1), 0
    while len(sequence):
        checkpoint()
        taken = np.zeros((num_variables, _WORDS), np.int64)
        _take_first_free(sequence, scope_at, variables, taken, first_level, levels)
        sequence, first_level = sequence[levels[sequence] < 0], first_level + 64 * _WORDS
    return levels


@stored_kernel
def _take_first_free(
    sequence: Int64s, scope_at: Int64s, variables: Int64s, taken: Int64s, base: int, levels: Int64s
) -> None:
    for place in range(len(sequence)):
        factor = sequence[place]
        for word in range(_WORDS):
            used = 0
            for k in range(scope_at[factor], scope_at[factor + 1]):
                used |= taken[variables[k] * _WORDS + word]
            if used != -1:
                bit = 0
                while used >> bit & 1:
                    bit += 1
                for k in range(scope_at[factor], scope_at[factor + 1]):
                    taken[variables[k] * _WORDS + word] |= 1 << bit
                levels[factor] = base + 64 * word + bit
                break


def _exact_levels(sequence: Array, scope_at: Array, variables: Array, num_variables: int) -> Array:
    """Repeated maximum matchings. Cliques, and second edges on a pair, follow in greedy ones."""
    import networkx as nx

    graph, levels, level = nx.Graph(), np.full(len(sequence), -1), 0
    pairs = sequence[np.diff(scope_at)[sequence] == 2]
    ends = variables[ragged_range(scope_at[pairs], np.full(len(pairs), 2))].reshape(-1, 2).tolist()
    graph.add_edges_from((u, v, {"factor": factor}) for (u, v), factor in zip(ends, pairs, strict=True))
    while graph.number_of_edges():
        checkpoint()
        matching = nx.max_weight_matching(graph, maxcardinality=True)
        levels[[graph.edges[pair]["factor"] for pair in matching]] = level
        graph.remove_edges_from(matching)
        level += 1
    rest = sequence[levels[sequence] < 0]
    compact = greedy_levels(np.arange(len(rest)), *_subset(scope_at, variables, rest), num_variables)
    levels[rest] = level + compact
    return levels


def _subset(scope_at: Array, variables: Array, factors: Array) -> tuple[Array, Array]:
    orders = np.diff(scope_at)[factors]
    return offsets_of(orders), variables[ragged_range(scope_at[factors], orders)]


_LEVELS: dict[str, Callable[[Array, Array, Array, int], Array]] = {
    "greedy": greedy_levels,
    "exact": _exact_levels,
    "input": _input_levels,
}
