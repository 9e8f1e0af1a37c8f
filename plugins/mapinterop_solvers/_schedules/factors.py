"""The order in which factors are updated, and how threads share it."""

from __future__ import annotations

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import distinct
from _mapinterop_runtime.stopping import checkpoint
from mapinterop import OptionError
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packing import Arrangement, lanes_for, with_affordable_transposes
from mapinterop_solvers._schedules.cost_model import (
    SHORTEST_TASK_NS,
    SHORTEST_THREADED_ROUND_NS,
    clique_pass_times,
    edge_pass_times,
    node_times,
)
from mapinterop_solvers._schedules.matchings import MATCHINGS, factor_levels
from mapinterop_solvers._schedules.stages import cut_levels, even_blocks, team_size

TASK = np.dtype([(name, "i8") for name in ("edges", "edges_end", "cliques", "cliques_end", "nodes", "nodes_end")])

# From so many edges for each node on, a graph counts as dense, and its tables are visited in bands of so many rows.
_DENSE_DEGREE = 32
_BAND_ROWS = 4
_MOST_BLOCKS = 64  # a task's blocks are the bits of one word


class FactorSchedule(NamedTuple):
    """The order of the factors in memory, and the tasks that update them, with those that each must wait for."""

    arrangement: Arrangement
    tasks: Array
    waits: list[list[int]]
    threads: int
    iteration_ns: float  # on one thread, by the cost model
    levels: Array  # of the factors as arranged, if they come in matchings


class _Times(NamedTuple):
    factors: Array  # edges, then cliques
    nodes: Array

    @property
    def total(self) -> float:
        return float(self.factors.sum(dtype=np.float64) + self.nodes.sum())


def check_schedule(name: str) -> str:
    if name not in ("blocks", *MATCHINGS):
        raise OptionError(f"schedule must be one of blocks, {', '.join(MATCHINGS)}, not {name!r}")
    return name


def factor_schedule(lowered: LoweredModel, name: str, threads: int) -> FactorSchedule:
    """Plan an iteration by the schedule of this name."""
    lanes = lanes_for(lowered)
    cliques = 2 * np.diff(lowered.cliques.scope_at) * clique_pass_times(lowered)
    factors = np.concatenate([3 * edge_pass_times(lowered, lanes), cliques], dtype=np.float32)
    times = _Times(factors, node_times(lowered.label_counts, lanes))
    if name == "blocks":
        return _by_blocks(lowered, times, lanes, threads)
    return _by_levels(lowered, factor_levels(lowered, name), times, threads)


def _by_blocks(lowered: LoweredModel, times: _Times, lanes: int, threads: int) -> FactorSchedule:
    """Cut the nodes into blocks, and make a task of the factors between each pair of blocks.

    Threads then wait a few dozen times per iteration, not once per matching, and a task's beliefs stay in cache.
    """
    edges = lowered.edges
    cliques = lowered.cliques
    counts = lowered.label_counts
    edge_times = times.factors[: len(edges.first)]
    load = times.nodes + sum(np.bincount(ends, edge_times, len(counts)) for ends in (edges.first, edges.second))
    load += np.bincount(
        cliques.variables, np.repeat(times.factors[len(edge_times) :], np.diff(cliques.scope_at)), len(counts)
    )
    # One thread gets the blocks of two, and so the same result.
    count = min(4 * max(2, threads), _MOST_BLOCKS, max(4, int(np.sqrt(times.total / SHORTEST_TASK_NS))))
    count = count if times.total >= SHORTEST_THREADED_ROUND_NS else 1
    block = even_blocks(load, count)
    checkpoint()
    bits = np.uint64(1) << block.astype(np.uint64)
    masks = np.concatenate([bits[edges.first] | bits[edges.second], _clique_masks(lowered, block, count)])
    task_masks = distinct(masks)
    task_of = np.searchsorted(task_masks, masks)
    order, span = _simulate(task_masks, np.bincount(task_of, times.factors, len(task_masks)), max(2, threads))
    task_of = np.argsort(order)[task_of]

    checkpoint()
    # Labels of the larger node go along the lanes: that fills the vectors, and also converges faster.
    first = counts[edges.first].astype(np.int32)
    second = counts[edges.second].astype(np.int32)
    # Between equals, the earlier node is u, as the next edge of a chain then waits less. A dense graph has no chains,
    # and its tables are copied sooner as they lie.
    is_dense = lanes > 4 and len(first) >= _DENSE_DEGREE * len(counts) / 2
    first_is_u = with_affordable_transposes(
        lowered, (first > second) | ((first == second) & ((edges.first < edges.second) != is_dense))
    )
    # Edges of one shape follow each other, so that the processor predicts the kernels' branches.
    rows = np.where(first_is_u, second, first)
    columns = np.where(first_is_u, first, second)
    shapes = np.minimum(rows, 1023) * 64 + np.minimum((columns - 1) // lanes, 63)
    edge_tasks = task_of[: len(first)]
    clique_tasks = task_of[len(first) :]
    # Small ones go diagonal by diagonal: one edge then need not wait for the last, as it would on a common node.
    diagonals = np.where(np.maximum(first, second) <= lanes, np.abs(edges.first - edges.second), np.int64(0))
    if is_dense:
        # A band of a few rows at a time, so that tables that are used where they lie are read in a few long streams.
        diagonals += (diagonals > 0) * (np.minimum(edges.first, edges.second) // _BAND_ROWS * np.int64(len(counts)))
    edge_order = np.argsort((edge_tasks << 16 | shapes) << 31 | diagonals, kind="stable")
    arrangement = Arrangement(np.arange(len(counts)), edge_order, np.argsort(clique_tasks, kind="stable"), first_is_u)

    checkpoint()
    cuts = [offsets_of(np.bincount(of, minlength=len(order))) for of in (edge_tasks, clique_tasks)]
    waits = []
    last = dict[int, int]()
    for task, mask in enumerate([*task_masks[order].tolist(), *(1 << index for index in range(count))]):
        touched = [index for index in range(count) if mask >> index & 1]
        waits.append(sorted({last[index] for index in touched if index in last}))
        last.update(dict.fromkeys(touched, task))
    tasks = _tasks(cuts[0], cuts[1], offsets_of(np.bincount(block, minlength=count)))
    return FactorSchedule(
        arrangement, tasks, waits, team_size(times.total, span, min(threads, count)), times.total, np.empty(0)
    )


def _clique_masks(lowered: LoweredModel, block: Array, count: int) -> Array:
    """Give each clique the mask of its blocks, in whole eighths, or there could be a task for every set of blocks."""
    eighth = np.arange(count) * 8 // count
    wide_bits = ((eighth[:, None] == eighth) << np.arange(count, dtype=np.uint64)).sum(axis=1)
    return np.bitwise_or.reduceat(wide_bits[block[lowered.cliques.variables]], lowered.cliques.scope_at[:-1])


def _simulate(masks: Array, times: Array, threads: int) -> tuple[Array, float]:
    """Simulate threads that always take the longest task whose blocks are free. Returns that order, and the end."""
    waiting = np.argsort(-times, kind="stable").tolist()
    blocks = masks.tolist()
    lengths = times.tolist()
    running: list[tuple[float, int]] = []
    order = []
    busy = 0
    now = 0.0
    while waiting or running:
        task = next((task for task in waiting if not blocks[task] & busy), None) if len(running) < threads else None
        if task is None:
            now, mask = heapq.heappop(running)
            busy &= ~mask
        else:
            waiting.remove(task)
            order.append(task)
            busy |= blocks[task]
            heapq.heappush(running, (now + lengths[task], blocks[task]))
    return np.array(order, np.int64), now


def _by_levels(lowered: LoweredModel, levels: Array, times: _Times, threads: int) -> FactorSchedule:
    """Plan one matching after the other. Each edge keeps the paper's roles: its first variable is u."""
    num_edges = len(lowered.edges.first)
    num_nodes = len(times.nodes)
    order = np.argsort(levels, kind="stable")
    stages = cut_levels(levels[order], times.factors[order], threads)
    size = team_size(times.total, stages.span + times.nodes.sum() / threads, threads)
    # Within a task edges come before cliques, so a task of several levels must be cut at each.
    cuts = np.array(stages.cuts)
    waits = stages.waits
    if 0 < num_edges < len(levels):
        cuts = np.append(np.flatnonzero(np.diff(levels[order], prepend=-1)), len(levels))
        size = 1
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
    """Make the tasks that update factors, and then those that sum up nodes."""
    updates = [(*e, *c, 0, 0) for e, c in zip(pairwise(edge_cuts), pairwise(clique_cuts), strict=True)]
    return np.array(updates + [(0, 0, 0, 0, *nodes) for nodes in pairwise(node_cuts)], TASK)
