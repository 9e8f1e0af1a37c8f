"""Work that comes in slices: a generator yields the nanoseconds that each took, by estimate and not by a clock."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

from _mapinterop_runtime.stopping import checkpoint

Work: TypeAlias = Iterator[float]

STEP_NS = 2e7  # of work between two looks at the limits


def advance(phase: Work, length: float) -> float:
    """Run it for about this long, and return for how long it ran. That is less only if it has ended."""
    spent = 0.0
    for time in phase:
        checkpoint()
        if (spent := spent + time) >= length:
            break
    return spent


class Resumable:
    """Work that is done in turns. A slice that overruns one turn shortens the next."""

    def __init__(self, work: Work) -> None:
        self._work, self._credit, self.has_ended = work, 0.0, False

    def run(self, length: float) -> Iterator[float]:
        self._credit += length
        while self._credit > 0 and not self.has_ended:
            time = next(self._work, None)
            self._credit, self.has_ended = self._credit - (time or 0), time is None
            yield time or 0.0
