"""Running a sequence on several threads with the sequential result: items of one level are independent."""

from __future__ import annotations

from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array
from mapinterop_solvers._schedules.cost_model import SHORTEST_TASK_NS, SHORTEST_THREADED_ROUND_NS


class Stages(NamedTuple):
    """Tasks over a sequence. Task i has the items from `cuts[i]` to `cuts[i + 1]`. All together take `span`."""

    cuts: list[int]
    waits: list[list[int]]
    span: float


def cut_levels(levels: Array, times: Array, threads: int) -> Stages:
    """Share each long level among the threads, and join runs of short ones. Items come sorted by level."""
    elapsed = np.concatenate([[0.0], np.cumsum(times, dtype=np.float64)])
    starts = np.append(np.flatnonzero(np.diff(levels, prepend=-1)), len(levels))
    parts = np.minimum(np.minimum(np.diff(elapsed[starts]) // SHORTEST_TASK_NS, np.diff(starts)), threads).astype(int)
    cuts: list[int] = [0]
    waits: list[list[int]] = []
    previous: list[int] = []
    span = 0.0

    def add_stage(ends: list[int]) -> None:
        nonlocal previous, span
        bounds = sorted({cuts[-1], *ends})
        if len(bounds) > 1:
            span += max(elapsed[end] - elapsed[first] for first, end in pairwise(bounds)) + SHORTEST_TASK_NS / 4
            waits.extend([previous] * (len(bounds) - 1))
            previous = list(range(len(cuts) - 1, len(waits)))
            cuts.extend(bounds[1:])

    for level in np.flatnonzero(parts > 1):
        first = int(starts[level])
        end = int(starts[level + 1])
        add_stage([first])
        low = float(elapsed[first])
        high = float(elapsed[end])
        count = int(parts[level])
        marks = [low + part * ((high - low) / count) for part in range(1, count)]
        add_stage([*(bisect_left(elapsed, mark, first, end) for mark in marks), end])
        checkpoint()
    add_stage([len(levels)])
    return Stages(cuts, waits, span)


def team_size(total: float, span: float, threads: int) -> int:
    """Choose all threads, or one where they would gain too little to be sure of."""
    return threads if total >= SHORTEST_THREADED_ROUND_NS and total >= 1.25 * span else 1


def even_blocks(times: Array, count: int) -> Array:
    """Cut the items into `count` runs of about equal time, and give each item's run."""
    elapsed = np.cumsum(times, dtype=np.float64)
    return np.asarray((elapsed - times / 2) * count / max(float(times.sum()), 1.0), np.int64).clip(0, count - 1)
