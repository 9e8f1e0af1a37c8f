"""Running searchers on other threads, beside whichever method the main thread runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from typing import TYPE_CHECKING

from mapinterop_solvers._auto.methods import LOCAL_SEARCH, MESSAGE_PASSING
from mapinterop_solvers._primal.slices import Resumable, advance
from mapinterop_solvers._runtime.helpers import Helpers

if TYPE_CHECKING:
    from mapinterop_solvers._auto.context import Context

# On a large model message passing uses every thread, so the searcher works for only this share of each slice.
_SHARE_IF_LARGE = 0.3
# The main thread waits for the searchers after each slice. While they find nothing, they work for only this share of
# it, so that the wait is shorter.
_SHARE_IF_STALLED = 0.5


class SideThreads(ABC):
    """Searchers that work on copies, and meet the main thread only between slices. So timing changes no result.

    Attributes:
        name: What the log and the statistics call them.
    """

    name = LOCAL_SEARCH

    def __init__(self, context: Context, workers: list[Callable[[float], object]]) -> None:
        """Each worker has a thread, and searches for about as many nanoseconds as it is called with."""
        self._context = context
        self._workers = workers
        self._threads = Helpers(len(workers))
        self._handed_out_energy = context.incumbent.energy
        self._slices = 0
        self._slices_at_last_gain = 1  # The first slice is always a whole one.

    @contextmanager
    def beside(self, slice_ns: float, method: str) -> Iterator[None]:
        """Let each searcher work for about this long while the block runs this method; or with one thread, after it.

        Beside another method, searchers that have stalled get a shorter slice, so that they delay the block less.
        """
        self._slices += 1
        workers = self._workers
        if method == MESSAGE_PASSING and self._context.dual is not None:
            workers = workers[: self._context.search_threads]
        if self._shares_its_threads(method):
            slice_ns *= _SHARE_IF_LARGE
        elif method != self.name and self._has_stalled:
            slice_ns *= _SHARE_IF_STALLED
        if self._context.settings.threads == 1:
            yield
            for worker in workers:
                worker(slice_ns)
            return
        jobs = [self._threads.submit(worker, slice_ns) for worker in workers]
        try:
            yield
        finally:
            for job in jobs:
                job.wait()
        for job in jobs:
            job.result()

    @property
    def _has_stalled(self) -> bool:
        """Whether there is a finite labeling, and the second half of the slices so far has not improved it."""
        return self._handed_out_energy < inf and self._slices > 2 * self._slices_at_last_gain

    def _shares_its_threads(self, method: str) -> bool:
        """Tell whether the main thread's method uses every thread too."""
        return False

    def _note_gain(self) -> bool:
        """Tell whether the searchers should get the best labeling, since it is new or none is finite."""
        energy = self._context.incumbent.energy
        if not (energy < self._handed_out_energy or energy == inf):
            return False
        self._handed_out_energy = energy
        self._slices_at_last_gain = self._slices
        return True

    @abstractmethod
    def collect(self) -> None:
        """Offer each searcher's best labeling."""

    @abstractmethod
    def hand_out_labelings(self) -> None:
        """Give the best labeling to all searchers."""

    def close(self) -> None:
        self._threads.close()


def worker_for(work: Resumable) -> Callable[[float], object]:
    """Make a worker that runs a search a slice at a time. What one slice overruns comes off the next."""
    return lambda slice_ns: advance(work.run(slice_ns), inf)
