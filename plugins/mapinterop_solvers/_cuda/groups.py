"""Dividing a level's edges among the blocks of one launch.

A team is the threads that work on one edge together: a tile of a warp, or a whole block. Each block takes a group of
edges that suit the same kind of team.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import ragged_range
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._cuda.program import BLOCK_TEAM, GROUP, THREADS, TILE_WIDTHS

SHARED_BYTES = 48 * 1024  # what any GPU gives a block without being asked for more
WARPS = THREADS // 32
_TEAMS_PER_BLOCK = np.array([*(THREADS // width for width in TILE_WIDTHS), 1])


class Level(NamedTuple):
    """The launch for items that are independent of each other: a matching's edges, or a wavefront's messages."""

    groups: slice
    buffer_size: int  # labels, for each of a whole block's four vectors
    on_chip: int  # entries of the largest table that is copied to shared memory
    shared_bytes: int


class Grouping(NamedTuple):
    """The groups of all levels."""

    chosen: Array  # the items in the order that the groups count them in
    groups: Array
    levels: dict[int, Level]  # in rising order, and only those that have items
    teams: int  # a bit for each kind that is used


def grouped(levels: Array, directions: Array | int, widest: Array, entries: Array, itemsize: int) -> Grouping:
    """Sort items into levels, and each level's items into groups of one block each.

    Args:
        levels: Each item's level.
        directions: 0 or 1 for each item. A group's items must agree on it.
        widest: Each item's largest number of labels.
        entries: The size of the table that each item would like in shared memory.
        itemsize: The bytes of one cost.
    """
    teams = np.searchsorted(TILE_WIDTHS, widest)
    # The largest tables start first, so that a launch does not end on them.
    keys = (levels.astype(np.int64) * (BLOCK_TEAM + 1) + BLOCK_TEAM - teams) * 2 + directions
    chosen = np.argsort(keys, kind="stable").astype(np.int32)
    runs = _starts(keys[chosen])
    run_teams = teams[chosen[runs[:-1]]]
    lengths = np.diff(runs)
    blocks = -(-lengths // _TEAMS_PER_BLOCK[run_teams])

    groups = np.empty(blocks.sum(), GROUP)
    groups["team"] = np.repeat(run_teams, blocks)
    sizes = _TEAMS_PER_BLOCK[groups["team"]]
    groups["first"] = np.repeat(runs[:-1], blocks) + sizes * ragged_range(np.zeros_like(blocks), blocks)
    groups["count"] = np.minimum(sizes, np.repeat(runs[1:], blocks) - groups["first"])

    by_level = {}
    item_at = offsets_of(groups["count"])
    for first, end in pairwise(_starts(levels[chosen[groups["first"]]]).tolist()):
        items = chosen[item_at[first] : item_at[end]]
        large = items[teams[items] == BLOCK_TEAM]
        buffer_size = int(widest[large].max(initial=0))
        reals = WARPS + 4 * buffer_size
        on_chip = int(entries[large].max(initial=0, where=entries[large] <= SHARED_BYTES // itemsize - reals))
        shared_bytes = itemsize * max(reals + on_chip, 4 * THREADS)
        by_level[int(levels[items[0]])] = Level(slice(first, end), buffer_size, on_chip, shared_bytes)
    return Grouping(chosen, groups, by_level, sum(1 << team for team in set(run_teams.tolist())))


def _starts(ordered: Array) -> Array:
    """Return where each run of equal numbers starts, and where the last ends. No number is negative."""
    return np.append(np.flatnonzero(np.diff(ordered, prepend=-1)), len(ordered))
