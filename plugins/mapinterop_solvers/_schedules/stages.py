"""Running a sequence on several threads with the sequential result: items of one level are independent."""

from __future__ import annotations

from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array
from mapinterop_solvers._schedules.cost_model import SHORTEST_TASK, SHORTEST_THREADED_ROUND


class Stages(NamedTuple):
    """Task i has the items from `cuts[i]` to `cuts[i + 1]`. `span` is the time that all take on the threads."""

    cuts: list[int]
    waits: list[list[int]]
    span: float


def cut_levels(levels: Array, times: Array, threads: int) -> Stages:
    """Share each long level among the threads, and join runs of short ones. Items come sorted by level."""
    elapsed = np.concatenate([[0.0], np.cumsum(times, dtype=np.float64)])
    starts = np.append(np.flatnonzero(np.diff(levels, prepend=-1)), len(levels))
    parts = np.minimum(np.minimum(np.diff(elapsed[starts]) // SHORTEST_TASK, np.diff(starts)), threads).astype(int)
    cuts: list[int] = [0]
    waits: list[list[int]] = []
    previous: list[int] = []
    span = 0.0

    def add_stage(ends: list[int]) -> None:
        nonlocal previous, span
        bounds = sorted({cuts[-1], *ends})
        if len(bounds) > 1:
            span += max(elapsed[end] - elapsed[first] for first, end in pairwise(bounds)) + SHORTEST_TASK / 4
            waits.extend([previous] * (len(bounds) - 1))
            previous = list(range(len(cuts) - 1, len(waits)))
            cuts.extend(bounds[1:])

    for level in np.flatnonzero(parts > 1):
        first, end = int(starts[level]), int(starts[level + 1])
        add_stage([first])
        low, high, count = float(elapsed[first]), float(elapsed[end]), int(parts[level])
        marks = [low + part * ((high - low) / count) for part in range(1, count)]
        add_stage([*(bisect_left(elapsed, mark, first, end) for mark in marks), end])
        checkpoint()
    add_stage([len(levels)])
    return Stages(cuts, waits, span)


def team_size(total: float, span: float, threads: int) -> int:
    """All threads, or one where they would gain too little to be sure of."""
    return threads if total >= SHORTEST_THREADED_ROUND and total >= 1.25 * span else 1


def even_blocks(times: Array, count: int) -> Array:
    """For each item, which of `count` runs of about equal time it is in."""
    elapsed = np.cumsum(times, dtype=np.float64)
    return np.asarray((elapsed - times / 2) * count / max(float(times.sum()), 1.0), np.int64).clip(0, count - 1)
