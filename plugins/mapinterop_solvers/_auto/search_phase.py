"""Looking for better labelings, on other threads beside whichever phase the main thread runs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import inf

from mapinterop.plugin import Array
from mapinterop_solvers._auto import tuning
from mapinterop_solvers._auto.searcher import Searcher
from mapinterop_solvers._auto.shared import Shared
from mapinterop_solvers._moves.move import SearchSpace
from mapinterop_solvers._presolve.reduced import Reduced
from mapinterop_solvers._runtime.helpers import Helpers


class SearchPhase:
    """Searchers work on copies, and meet the other phases only between steps. So timing never changes the result."""

    def __init__(self, shared: Shared, stage: Reduced, threads: int) -> None:
        self._shared, self.stage = shared, stage
        self._searchers = [self._new_searcher() for _ in range(threads)]
        self._threads = Helpers(threads)
        self._helper: Searcher | None = None
        self._hint: tuple[Reduced, Array] | None = None
        self._suggested_energy = shared.incumbent.energy

    @contextmanager
    def beside(self, length: float) -> Iterator[None]:
        """Each searcher works for about this long while the block runs; or with one thread, after it."""
        length *= tuning.SEARCH_SHARE_IF_LARGE if self._shared.is_large else 1.0
        jobs = [partial(searcher.advance, length) for searcher in self._searchers]
        is_threaded = self._shared.settings.threads > 1
        running = [self._threads.submit(job) for job in jobs] if is_threaded else []
        try:
            yield
        finally:
            for started in running:
                started.wait()
        for started in running:
            started.result()
        for job in [] if is_threaded else jobs:
            job()

    def run(self, length: float) -> Iterator[float]:
        """One more searcher, on the main thread."""
        self._helper = searcher = self._helper or self._new_searcher()
        searcher.suggest(self.stage.labeling)
        for time in searcher.work:
            yield time
            if (length := length - time) <= 0:
                break
        self._shared.offer(self.stage, searcher.best)

    def collect(self) -> None:
        for searcher in filter(None, [*self._searchers, self._helper]):
            self._shared.offer(self.stage, searcher.best)

    def suggest_best(self) -> None:
        if self._hint is not None:
            (stage, labeling), self._hint = self._hint, None
            self._searchers[0].hint = self._shared.moved(labeling, stage, self.stage)
        if (energy := self._shared.incumbent.energy) < self._suggested_energy or energy == inf:
            self._suggested_energy = energy
            for searcher in self._searchers:
                searcher.suggest(self.stage.labeling)

    def hint(self, stage: Reduced, labeling: Array) -> None:
        """A labeling from a relaxation. One searcher gets it at the end of this step."""
        self._hint = stage, labeling

    def close(self) -> None:
        self._threads.close()

    def _new_searcher(self) -> Searcher:
        return Searcher(SearchSpace(self.stage.model, self.stage.labeling, self._shared.tables, self._shared.new_rng()))
