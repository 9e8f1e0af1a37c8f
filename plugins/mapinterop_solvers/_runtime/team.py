"""Threads that share out a fixed list of tasks, each of which waits for some earlier ones.

Whichever thread is free takes the next task once it is ready. So the result never depends on who ran what, a waiting
thread holds nothing, and a thread that has lost its core to another process delays only the task in its hands.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.debugging import IS_DEBUGGING
from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Int64s
from mapinterop.plugin import offsets_of
from mapinterop_solvers._runtime.atomics import advance_from, increase, observe, pause, yield_core
from mapinterop_solvers._runtime.helpers import Helpers, Job

# Counters, a cache line apart. They run on across rounds: ticket i is task i % tasks of round i // tasks.
_NEXT = 0
_OPEN = 8
_FINISHED = 16
_CLOSED = 24
# A thread that waits spins so many times, and then gives its core away at each further look.
_SPINS_BEFORE_YIELDING = 500
_WORK_PER_YIELD = 2**9  # in table entries, towards the next checkpoint
# After about a millisecond without a new round, a helper returns to Python and sleeps.
_IDLE_SPINS = 3000


class TaskQueue(NamedTuple):
    """The state that all threads of a team share. `waits` lists, for each task, those that must come before it."""

    counters: Int64s
    rounds_done: Int64s  # by task
    waits_at: Int64s
    waits: Int64s


@inline
def begin(queue: TaskQueue, leads: bool) -> None:
    """Open the next round, if this thread is the leader."""
    if leads:
        increase(queue.counters, _OPEN, len(queue.rounds_done))


@inline
def claim(queue: TaskQueue, leads: bool) -> int:
    """Wait for the next task, and take it. Returns -1 to the leader after the round, and to a helper that is idle."""
    counters = queue.counters
    spins = 0
    waited = 0
    while leads or not observe(counters, _CLOSED):
        ticket = observe(counters, _NEXT)
        if ticket < observe(counters, _OPEN):
            this_round = ticket // len(queue.rounds_done)
            task = ticket - this_round * len(queue.rounds_done)
            ready = True
            for k in range(queue.waits_at[task], queue.waits_at[task + 1]):
                ready &= observe(queue.rounds_done, queue.waits[k]) > this_round
            if ready and advance_from(counters, _NEXT, ticket):
                return task  # type: ignore[no-any-return]
        elif leads:
            if observe(counters, _FINISHED) == observe(counters, _OPEN):
                return -1
        elif spins > _IDLE_SPINS and observe(counters, _FINISHED) == ticket:
            return -1
        spins += 1
        if spins < _SPINS_BEFORE_YIELDING:
            pause()
        else:
            yield_core()
            waited = paced(waited + _WORK_PER_YIELD)  # the task that it waits for may have been stopped
    return -1


@inline
def complete(queue: TaskQueue, task: int) -> None:
    """Mark a task as done in this round, which releases those that wait for it."""
    increase(queue.rounds_done, task, 1)
    increase(queue.counters, _FINISHED, 1)


def new_queue(waits: Sequence[Sequence[int]]) -> TaskQueue:
    """Make a queue in which `waits[task]` lists the earlier tasks that must be complete before it starts."""
    return TaskQueue(
        counters=np.zeros(32, np.int64),
        rounds_done=np.zeros(len(waits), np.int64),
        waits_at=offsets_of(np.array([len(earlier) for earlier in waits], np.int64)),
        waits=np.array([task for earlier in waits for task in earlier], np.int64),
    )


class Team:
    """Runs rounds of `work(queue, member)`, a kernel that claims and completes tasks; member 0 leads."""

    def __init__(self, work: Callable[[TaskQueue, int], None], waits: Sequence[Sequence[int]], size: int) -> None:
        if IS_DEBUGGING:
            size = 1  # The leader would wait for ever for a task in which a helper's check has failed.
        self._work = work
        self._queue = new_queue(waits)
        self._helping: list[Job[None] | None] = [None] * (size - 1)
        self._helpers = Helpers(size - 1)
        work(new_queue([]), 0)  # loads the kernel now, as part of the set-up

    def run_round(self) -> None:
        """Run every task once, on this thread and on any helpers that join in time."""
        for index, helping in enumerate(self._helping):
            if helping is None or helping.has_ended:
                self._helping[index] = self._helpers.submit(self._work, self._queue, index + 1)
        try:
            self._work(self._queue, 0)
        except BaseException:
            self.close()  # the round can never be complete
            raise

    def close(self) -> None:
        self._queue.counters[_CLOSED] = 1
        self._helpers.close()
