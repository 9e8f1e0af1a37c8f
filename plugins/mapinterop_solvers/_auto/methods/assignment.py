"""Assignment and graph matching: the Hungarian method, a first tabu search, and the bound for pairwise costs."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING

from mapinterop_solvers._auto.method import Method, OpeningMethod
from mapinterop_solvers._auto.schedule import Schedule
from mapinterop_solvers._primal.slices import Work, within

if TYPE_CHECKING:
    from mapinterop_solvers._matching.bound import QuadraticBound

# Tabu search first runs by itself for this long per entry of the pairwise costs, but no longer than the most.
_TABU_NS_PER_ENTRY = 500.0
_MOST_TABU_NS = 4e8

# The first pass of the bound is made at once if it takes at most this share of the time limit.
_SHARE_OF_TIME_LIMIT = 0.3


class Assignment(OpeningMethod):
    """Solves a linear assignment outright. A quadratic one gets a good labeling before anything else is tried."""

    name = "assignment"
    needs_tables = False

    def suits(self) -> bool:
        return self.context.structure.rules_lead and self.context.rules.matching is not None

    def run(self, budget_ns: float) -> Work:
        from mapinterop_solvers._matching.hungarian import solve_linear

        rules = self.context.rules
        matching = rules.matching
        assert matching is not None
        bench = rules.bench
        model = bench.formulated.model
        labeling, bound, spent_ns = solve_linear(matching, model.unaries().copy())
        if labeling is not None:
            bench.best.offer(labeling)
        if labeling is None or matching.is_linear:
            bench.best.raise_bound(bound + model.constant())
        rules.report()
        yield spent_ns
        if labeling is None or rules.tabu_tables is None:
            return
        searcher = rules.new_searcher()
        tabu_ns = min(_TABU_NS_PER_ENTRY * matching.entries, _MOST_TABU_NS)
        for slice_ns in within(searcher.run(), tabu_ns):
            bench.exchange_with(searcher)
            rules.report()
            yield slice_ns


class QuadraticAscent(Method):
    """Raises the bound of Gilmore and Lawler. On dense costs that is far above the bound of message passing."""

    name = "quadratic assignment"
    needs_tables = False
    _ascent: QuadraticBound | None = None

    def suits(self) -> bool:
        if not self.context.structure.rules_lead:
            return False
        from mapinterop_solvers._matching.bound import MOST_ENTRIES

        matching = self.context.rules.matching
        return matching is not None and 0 < matching.entries <= MOST_ENTRIES

    def shortest_turn_ns(self) -> float:
        from mapinterop_solvers._matching.bound import FIRST_PASS_NS_PER_ENTRY

        matching = self.context.rules.matching
        assert matching is not None
        return FIRST_PASS_NS_PER_ENTRY * matching.entries

    def budget_ns(self, schedule: Schedule) -> float:
        if (
            self.record.turns == 0
            and self.shortest_turn_ns() < _SHARE_OF_TIME_LIMIT * 1e9 * self.context.settings.time_limit
        ):
            return 1.0  # A turn always ends its pass.
        return schedule.earned_ns(self)

    @property
    def bound(self) -> float:
        return -inf if self._ascent is None else self._ascent.bound

    def run(self, budget_ns: float) -> Work:
        from mapinterop_solvers._matching.bound import QuadraticBound

        rules = self.context.rules
        if self._ascent is None:
            assert rules.matching is not None
            self._ascent = QuadraticBound(rules.matching, rules.bench.formulated.model, self.context.problem.ceiling())
        while budget_ns > 0 and self._ascent.bound < inf:
            for slice_ns in self._ascent.ascend():
                budget_ns -= slice_ns
                yield slice_ns
            rules.bench.best.raise_bound(self._ascent.bound)
            rules.report()
