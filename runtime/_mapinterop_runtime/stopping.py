"""Ending long work at the deadline or at Ctrl-C.

A solve normally ends between two steps. Work that could take longer calls `checkpoint`, or `paced` in a kernel, which
raise `Stopped` a little after the deadline. The work is abandoned, and the best answer so far stands.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from _mapinterop_runtime.clock import working_clock

# A step may end by itself within the grace, which is so many seconds and this share of the limit. The last rounding
# gets as much again.
_GRACE_SECONDS = 0.08
_GRACE_SHARE = 0.05


class Stopped(Exception):
    """The time is up, or the user has pressed Ctrl-C."""


class Deadline:
    """The end of a solve's time, on the working clock. Work is stopped once it has overrun that by a grace."""

    def __init__(self, began: float, seconds: float) -> None:
        self._end = began + seconds
        self._grace = _GRACE_SECONDS + _GRACE_SHARE * seconds
        self.is_interrupted = False

    @property
    def seconds_left(self) -> float:
        return self._end - working_clock()

    @property
    def is_overrun(self) -> bool:
        return self.seconds_left < -self._grace

    def interrupt(self) -> None:
        """End the time now, as Ctrl-C does."""
        self._end = min(self._end, working_clock())
        self._grace = 2 * _GRACE_SECONDS
        self.is_interrupted = True

    def abandon(self) -> None:
        """Interrupt with no grace, so that the very next checkpoint raises."""
        self._end = -math.inf
        self.is_interrupted = True

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """Double the grace while the block runs."""
        self._grace *= 2
        yield
        self._grace /= 2

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Make checkpoints look at this deadline, in this thread and in any that runs in a copy of its context."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def seconds_left() -> float:
    """Return the time until the present solve's deadline. It is infinite outside a solve."""
    deadline = _current.get()
    return math.inf if deadline is None else deadline.seconds_left


def checkpoint() -> None:
    """Raise `Stopped` if the present solve has overrun its time limit, or the user has pressed Ctrl-C.

    A solver calls this every few milliseconds within a long step. It costs less than a microsecond.
    """
    deadline = _current.get()
    if deadline is not None and deadline.is_overrun:
        raise Stopped
