"""Local search on other threads, beside whichever method the main thread runs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import TYPE_CHECKING

from mapinterop.plugin import Array
from mapinterop_solvers._auto.reductions import moved
from mapinterop_solvers._auto.searcher import Searcher
from mapinterop_solvers._moves.move import SearchSpace
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._primal.slices import Work
from mapinterop_solvers._runtime.helpers import Helpers

if TYPE_CHECKING:
    from mapinterop_solvers._auto.context import Context

# On a large model message passing uses every thread, so the searcher works for only this share of each slice.
_SHARE_IF_LARGE = 0.3
# The main thread waits for the searchers after each slice. While they find nothing, they work for only this share of
# it, so that the wait is shorter.
_SHARE_IF_STALLED = 0.5


class SearchThreads:
    """Searchers that work on copies, and meet the main thread only between slices. So timing changes no result."""

    def __init__(self, context: Context, reduced: ReducedModel, count: int) -> None:
        self._context = context
        self.reduced = reduced
        self._searchers = [self._new_searcher() for _ in range(count)]
        self._threads = Helpers(count)
        self._main_searcher: Searcher | None = None
        self._hint: tuple[Array, ReducedModel] | None = None
        self._handed_out_energy = context.incumbent.energy
        self._slices = 0
        self._slices_at_last_gain = 1  # The first slice is always a whole one.

    @contextmanager
    def beside(self, slice_ns: float, gives_way: bool) -> Iterator[None]:
        """Let each searcher work for about this long while the block runs; or with one thread, after it.

        With `gives_way`, searchers that have stalled get a shorter slice, so that they delay the block less.
        """
        self._slices += 1
        if self._context.is_large:
            slice_ns *= _SHARE_IF_LARGE
        elif gives_way and self._has_stalled:
            slice_ns *= _SHARE_IF_STALLED
        if self._context.settings.threads == 1:
            yield
            for searcher in self._searchers:
                searcher.advance(slice_ns)
            return
        jobs = [self._threads.submit(searcher.advance, slice_ns) for searcher in self._searchers]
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

    def search_on_this_thread(self, budget_ns: float) -> Work:
        """Run one more searcher, which goes on from one such turn to the next."""
        if self._main_searcher is None:
            self._main_searcher = self._new_searcher()
        searcher = self._main_searcher
        searcher.suggest(self.reduced.labeling)
        for slice_ns in searcher.work:
            yield slice_ns
            budget_ns -= slice_ns
            if budget_ns <= 0:
                break
        self._context.reductions.offer(searcher.best, self.reduced)

    def collect(self) -> None:
        """Offer each searcher's best labeling."""
        for searcher in (*self._searchers, self._main_searcher):
            if searcher is not None:
                self._context.reductions.offer(searcher.best, self.reduced)

    def hand_out_labelings(self) -> None:
        """Give the best labeling to all searchers if it is new, and any hint to the first of them."""
        if self._hint is not None:
            self._searchers[0].hint = moved(*self._hint, self.reduced)
            self._hint = None
        energy = self._context.incumbent.energy
        if energy < self._handed_out_energy or energy == inf:
            self._handed_out_energy = energy
            self._slices_at_last_gain = self._slices
            for searcher in self._searchers:
                searcher.suggest(self.reduced.labeling)

    def hint(self, labeling: Array, reduced: ReducedModel) -> None:
        """Note a labeling that was rounded from a relaxation, and so may be near a good one."""
        self._hint = (labeling, reduced)

    def close(self) -> None:
        self._threads.close()

    def _new_searcher(self) -> Searcher:
        tables = self._context.reductions.table_budget
        return Searcher(SearchSpace(self.reduced.model, self.reduced.labeling, tables, self._context.new_rng()))
