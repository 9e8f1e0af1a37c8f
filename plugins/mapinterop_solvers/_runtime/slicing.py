"""Splitting one pass over many tables among threads."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._runtime.helpers import Helpers

Outcome = TypeVar("Outcome")

_ENTRIES_PER_THREAD = 2**20  # fewer are done before a thread has started


def useful_threads(entries: int, threads: int) -> int:
    """Count the threads that a pass over so many entries can keep busy."""
    return min(threads, entries // _ENTRIES_PER_THREAD)


def in_slices(work: Callable[[slice], Outcome], entries: Array, threads: int) -> list[Outcome]:
    """Call `work` on slices that cover the items and have about equally many entries, each on a thread of its own."""
    threads = useful_threads(int(entries.sum()), threads)
    if threads <= 1:
        return [work(slice(0, len(entries)))]
    elapsed = np.cumsum(entries)
    cuts = np.searchsorted(elapsed, np.arange(1, threads) * (elapsed[-1] // threads)).tolist()
    own, *others = (slice(*ends) for ends in pairwise([0, *cuts, len(entries)]))
    with Helpers(len(others)) as helpers:
        jobs = [helpers.submit(work, some) for some in others]
        return [work(own), *(job.result() for job in jobs)]
