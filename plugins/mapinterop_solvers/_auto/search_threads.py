"""Local search on the tabular form, on other threads."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mapinterop.plugin import Array
from mapinterop_solvers._auto.reductions import moved
from mapinterop_solvers._auto.searcher import Searcher
from mapinterop_solvers._auto.side_threads import SideThreads
from mapinterop_solvers._moves.move import SearchSpace
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._primal.slices import Work, within

if TYPE_CHECKING:
    from mapinterop_solvers._auto.context import Context


class SearchThreads(SideThreads):
    """Local search on a reduced model."""

    def __init__(self, context: Context, reduced: ReducedModel, count: int) -> None:
        self._context = context
        self.reduced = reduced
        self._searchers = [self._new_searcher() for _ in range(count)]
        self._main_searcher: Searcher | None = None
        self._hint: tuple[Array, ReducedModel] | None = None
        super().__init__(context, [searcher.advance for searcher in self._searchers])

    def _shares_its_threads(self, method: str) -> bool:
        return self._context.is_large

    def search_on_this_thread(self, budget_ns: float) -> Work:
        """Run one more searcher, which goes on from one such turn to the next."""
        if self._main_searcher is None:
            self._main_searcher = self._new_searcher()
        searcher = self._main_searcher
        searcher.suggest(self.reduced.labeling)
        yield from within(searcher.work, budget_ns)
        self._context.reductions.offer(searcher.best, self.reduced)

    def collect(self) -> None:
        for searcher in (*self._searchers, self._main_searcher):
            if searcher is not None:
                self._context.reductions.offer(searcher.best, self.reduced)

    def hand_out_labelings(self) -> None:
        """Give the best labeling to all searchers if it is new, and any hint to the first of them."""
        if self._hint is not None:
            self._searchers[0].hint = moved(*self._hint, self.reduced)
            self._hint = None
        if self._note_gain():
            for searcher in self._searchers:
                searcher.suggest(self.reduced.labeling)

    def hint(self, labeling: Array, reduced: ReducedModel) -> None:
        """Note a labeling that was rounded from a relaxation, and so may be near a good one."""
        self._hint = (labeling, reduced)

    def _new_searcher(self) -> Searcher:
        tables = self._context.reductions.table_budget
        return Searcher(SearchSpace(self.reduced.model, self.reduced.labeling, tables, self._context.new_rng()))
