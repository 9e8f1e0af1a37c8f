"""What the methods for rules share within one solve: the workbench, any matching, and the searchers."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from mapinterop_solvers._auto.side_threads import SideThreads, worker_for
from mapinterop_solvers._matching.instance import Matching, matching_in
from mapinterop_solvers._primal.slices import Resumable
from mapinterop_solvers._rules.model import formulated
from mapinterop_solvers._rules.searcher import LocalSearcher
from mapinterop_solvers._rules.workbench import Workbench

if TYPE_CHECKING:
    from mapinterop_solvers._auto.context import Context
    from mapinterop_solvers._matching.tabu import TabuTables


class Rules:
    """The problem as tables and sums.

    Attributes:
        bench: That form, with its best labeling and its dual.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        form = formulated(context.problem, context.structure.recognised)
        self.bench = Workbench(context.problem, context.incumbent, form, context.margin)
        self._shared_labeling = context.incumbent.labeling
        self.report()

    @cached_property
    def matching(self) -> Matching | None:
        return matching_in(self.bench.formulated)

    @cached_property
    def tabu_tables(self) -> TabuTables | None:
        """The tables for tabu search, if the model is a quadratic matching that is not too large for those."""
        if self.matching is None or self.matching.is_linear:
            return None
        from mapinterop_solvers._matching.tabu import tabu_tables

        return tabu_tables(self.matching, self.bench.formulated.model, self._context.problem.ceiling())

    def report(self) -> None:
        """Exchange labelings and bounds with the incumbent, and with any reduced model of the other methods."""
        self.bench.report()
        context = self._context
        if context.reductions.current is not None and context.incumbent.labeling is not self._shared_labeling:
            context.reductions.offer(context.incumbent.labeling)
        self._shared_labeling = context.incumbent.labeling

    def new_searcher(self) -> LocalSearcher:
        """Make the best kind of searcher for this model."""
        bench = self.bench
        if self.tabu_tables is None:
            return bench.new_searcher(self._context.new_rng())
        from mapinterop_solvers._matching.searcher import MatchingSearcher

        searcher = MatchingSearcher(
            self.tabu_tables, bench.formulated.model, bench.typical_cost, self._context.new_rng()
        )
        bench.exchange_with(searcher)
        return searcher


class RuleSearchThreads(SideThreads):
    """Local search on the tables and sums."""

    def __init__(self, context: Context, rules: Rules, count: int) -> None:
        self._rules = rules
        self._searchers = [rules.new_searcher() for _ in range(count)]
        super().__init__(context, [worker_for(Resumable(searcher.run())) for searcher in self._searchers])

    def collect(self) -> None:
        for searcher in self._searchers:
            self._rules.bench.exchange_with(searcher)
        self._rules.report()

    def hand_out_labelings(self) -> None:
        if self._note_gain():
            self.collect()
