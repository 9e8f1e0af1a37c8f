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

# A step may end by itself within the grace. The last rounding gets as much again.
_GRACE_SECONDS, _GRACE_SHARE = 0.08, 0.05


class Stopped(Exception):
    """The time is up, or the user has pressed Ctrl-C."""


class Deadline:
    def __init__(self, began: float, seconds: float) -> None:
        self._end, self._grace = began + seconds, _GRACE_SECONDS + _GRACE_SHARE * seconds
        self.is_interrupted = False

    @property
    def seconds_left(self) -> float:
        return self._end - working_clock()

    @property
    def is_overrun(self) -> bool:
        return self.seconds_left < -self._grace

    def interrupt(self) -> None:
        self._end, self._grace, self.is_interrupted = min(self._end, working_clock()), 2 * _GRACE_SECONDS, True

    def abandon(self) -> None:
        """Interrupt with no grace, so that the very next checkpoint raises."""
        self._end = -math.inf
        self.is_interrupted = True

    @contextmanager
    def finishing(self) -> Iterator[None]:
        self._grace *= 2
        yield
        self._grace /= 2

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """For this thread, and for any that runs in a copy of its context."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def seconds_left() -> float:
    deadline = _current.get()
    return math.inf if deadline is None else deadline.seconds_left


def checkpoint() -> None:
    deadline = _current.get()
    if deadline is not None and deadline.is_overrun:
        raise Stopped
