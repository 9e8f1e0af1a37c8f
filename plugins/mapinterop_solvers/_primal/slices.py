"""Work that comes in slices: a generator yields the nanoseconds that each took, by estimate and not by a clock."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import TypeAlias, TypeVar

from _mapinterop_runtime.stopping import checkpoint

Work: TypeAlias = Iterator[float]
Outcome = TypeVar("Outcome")

# A solver's step is about this long. Between two steps, the driver looks at the limits and calls the callback.
STEP_NS = 2e7


def advance(work: Work, budget_ns: float) -> float:
    """Run the work for about this long, and return for how long it ran. That is less only if it has ended."""
    spent_ns = 0.0
    for slice_ns in work:
        checkpoint()
        spent_ns += slice_ns
        if spent_ns >= budget_ns:
            break
    return spent_ns


def within(work: Work, budget_ns: float) -> Generator[float, None, bool]:
    """Yield the work's slices until they have used up the budget, and tell whether the work has ended before that."""
    for slice_ns in work:
        yield slice_ns
        budget_ns -= slice_ns
        if budget_ns <= 0:
            return False
    return True


def timed(work: Generator[float, None, Outcome]) -> Generator[float, None, tuple[Outcome, float]]:
    """Yield the work's slices, and return its outcome with their sum."""
    spent_ns = 0.0
    while True:
        try:
            slice_ns = next(work)
        except StopIteration as end:
            return end.value, spent_ns
        spent_ns += slice_ns
        yield slice_ns


class Resumable:
    """Work that is done in turns. A slice that overruns one turn shortens the next."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._credit_ns = 0.0
        self.has_ended = False

    def run(self, budget_ns: float) -> Work:
        """Go on for about this long."""
        self._credit_ns += budget_ns
        while self._credit_ns > 0 and not self.has_ended:
            slice_ns = next(self._work, None)
            if slice_ns is None:
                self.has_ended = True
                slice_ns = 0.0
            self._credit_ns -= slice_ns
            yield slice_ns
