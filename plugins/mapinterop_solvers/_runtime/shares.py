"""Sharing one pass over many tables among threads."""

from __future__ import annotations

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from mapinterop.plugin import Array

Outcome = TypeVar("Outcome")

_ENTRIES_PER_THREAD = 2**20  # fewer are done before a thread has started


def useful_threads(entries: int, threads: int) -> int:
    return min(threads, entries // _ENTRIES_PER_THREAD)


def in_shares(work: Callable[[slice], Outcome], entries: Array, threads: int) -> list[Outcome]:
    """Call `work` on slices that cover the items and have about equally many entries, each on a thread of its own."""
    threads = useful_threads(int(entries.sum()), threads)
    if threads <= 1:
        return [work(slice(0, len(entries)))]
    elapsed = np.cumsum(entries)
    cuts = np.searchsorted(elapsed, np.arange(1, threads) * (elapsed[-1] // threads)).tolist()
    own, *others = (slice(*ends) for ends in pairwise([0, *cuts, len(entries)]))
    with ThreadPoolExecutor(len(others), thread_name_prefix="mapinterop") as pool:
        # A copy of the context carries the deadline.
        helpers = [pool.submit(contextvars.copy_context().run, work, share) for share in others]
        return [work(own), *(helper.result() for helper in helpers)]
