"""The methods on a model's tables and sums. Their common state is in `_auto/rules.py`."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from mapinterop_solvers._auto.context import Context
from mapinterop_solvers._auto.method import Method, RegularMethod
from mapinterop_solvers._auto.methods import LOCAL_SEARCH, MESSAGE_PASSING
from mapinterop_solvers._auto.schedule import SLOW_PROGRESS, Schedule
from mapinterop_solvers._models.budget import CLAUSE_ENTRIES, PROGRAM_ENTRIES
from mapinterop_solvers._models.tabular import expanded_sizes
from mapinterop_solvers._primal.slices import Resumable, Work

if TYPE_CHECKING:
    from mapinterop_solvers._rules.searcher import LocalSearcher
    from mapinterop_solvers._rules.workbench import RuleIncumbent

# Rounding may run into so many dead ends. Branch and bound goes on from there.
_ROUNDING_FAILURES = 100

# On a large model a turn has at least so many iterations, since the other methods start from the messages.
_LEAST_ITERATIONS = 20

# In a model of tables, rules are looked for from this round on, or from the second if a sample of the factors suggests
# many. Most small models are proved before.
_ROUND_OF_RECOGNITION = 3

# They get turns if they replace this share of the factors, and if looking for them can be afforded.
_WORTHWHILE_SHARE = 0.5
_RECOGNITION_NS_PER_SLOT = 2000.0
_RECOGNITION_NS_PER_ENTRY = 20.0

# Estimates of the time to encode a model as clauses, and to find its first cores.
_NS_PER_TABLE_ENTRY = 100.0
_NS_PER_SUM_ENTRY = 300.0
_NS_PER_ADDED_TERM = 5e4  # in a sum that needs a totaliser or adders

# The simplex method can be cut short with a true bound, so this share of the root's estimated time is useful already.
_SHARE_OF_ROOT = 0.2


class RuleMessages(RegularMethod):
    """Raises the bound of the linear relaxation, and rounds its messages with propagation."""

    name = MESSAGE_PASSING
    needs_tables = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._work = Resumable(self._iterate_for_ever())
        self._share = 1.0  # of a round

    def suits(self) -> bool:
        return self.context.structure.rules_lead

    def budget_ns(self, schedule: Schedule) -> float:
        if schedule.has_had_turn(self):
            return 0.0
        least_ns = _LEAST_ITERATIONS * self.context.rules.bench.dual.iteration_ns
        return self._share * max(schedule.round_ns, least_ns)

    def run(self, budget_ns: float) -> Work:
        return self._work.run(budget_ns)

    def _iterate_for_ever(self) -> Work:
        """Iterate, and round after the first iteration and after each run. A run that gains little halves the turns."""
        rules = self.context.rules
        bench = rules.bench
        is_first = True
        while True:
            iteration_ns = bench.iterate()
            self.context.oracle_calls += len(bench.formulated.model.sums.records)
            rules.report()
            yield iteration_ns
            if is_first or bench.dual.has_ended_run:
                yield from bench.descend(_ROUNDING_FAILURES)
                rules.report()
            is_gaining = bench.dual.last_gain > SLOW_PROGRESS * (bench.best.energy - bench.dual.bound)
            if bench.dual.has_ended_run and not is_gaining:
                self._share /= 2
            is_first = False


class _ExactMethod(Method):
    """One long search with a bound of its own, a turn at a time. It also suits tables that hide many rules."""

    needs_tables = False
    _own: RuleIncumbent | None = None

    @abstractmethod
    def _begin(self, own: RuleIncumbent) -> Work:
        """Set up the search, which reports to `own` and ends when it can do no more."""

    def suits(self) -> bool:
        structure = self.context.structure
        return structure.rules_lead or (structure.forbids_entries and not structure.has_many_labels)

    def budget_ns(self, schedule: Schedule) -> float:
        context = self.context
        if not context.structure.rules_lead and self._own is None:
            arrays = context.problem.arrays
            recognition_ns = _RECOGNITION_NS_PER_SLOT * len(arrays.variables)
            recognition_ns += _RECOGNITION_NS_PER_ENTRY * context.reductions.entries
            if schedule.round == 0 or recognition_ns > schedule.affordable_ns:
                return 0.0
            if schedule.round < _ROUND_OF_RECOGNITION and not context.structure.recognised.is_mostly_conflicts:
                return 0.0
            if context.rules.bench.formulated.replaced_share < _WORTHWHILE_SHARE:
                self.has_ended = True
                return 0.0
        return schedule.earned_ns(self)

    @property
    def bound(self) -> float:
        return -inf if self._own is None else max(self._own.bound, self.context.problem.scale.floor)

    def run(self, budget_ns: float) -> Work:
        rules = self.context.rules
        if self._own is None:
            self._own = rules.bench.new_incumbent()
            self._work = self._begin(self._own)
        rules.bench.share_with(self._own)
        for slice_ns in self._one_turn_of(self._work, budget_ns):
            rules.bench.share_with(self._own)
            yield slice_ns
        rules.bench.share_with(self._own)
        rules.report()


class RuleMaxSAT(_ExactMethod):
    """Core-guided search, with clauses for the sums."""

    name = "maxsat"

    def shortest_turn_ns(self) -> float:
        return self._encoding_ns

    @cached_property
    def _encoding_ns(self) -> float:
        tables, sums = self.context.rules.bench.formulated.model
        entries = float(expanded_sizes(tables).sum())
        if entries + len(sums.entry_cells) > CLAUSE_ENTRIES:
            return inf
        records = sums.records
        unit = records["widest"]
        is_clause = (records["low"] - records["least"] <= unit) & (records["most"] - records["high"] <= unit)
        is_at_most_one = (records["high"] - records["least"] <= unit) & (records["slope"] == inf)
        added_terms = float(np.diff(sums.term_at)[~(is_clause | is_at_most_one)].sum())
        sums_ns = _NS_PER_SUM_ENTRY * len(sums.entry_cells) + _NS_PER_ADDED_TERM * added_terms
        return _NS_PER_TABLE_ENTRY * entries + sums_ns

    def _begin(self, own: RuleIncumbent) -> Work:
        from mapinterop_solvers._clauses.rule_cores import RuleCoreSearch

        return RuleCoreSearch(own).run()


class RuleBranchAndCut(_ExactMethod):
    """Branch and cut, with rows for the sums."""

    name = "branch and cut"

    def shortest_turn_ns(self) -> float:
        return self._root_ns

    @cached_property
    def _root_ns(self) -> float:
        from mapinterop_solvers._ilp.sum_rows import first_program_ns, program_entries

        model = self.context.rules.bench.formulated.model
        return _SHARE_OF_ROOT * first_program_ns(model) if program_entries(model) <= PROGRAM_ENTRIES else inf

    def _begin(self, own: RuleIncumbent) -> Work:
        from mapinterop_solvers._ilp.branch_and_cut import BranchAndCut
        from mapinterop_solvers._ilp.sum_rows import RulePolytope

        return BranchAndCut(RulePolytope(own, self.context.new_rng()), own).run()


class RuleBranchAndBound(Method):
    """Depth-first search with propagation. Each turn starts it afresh, on the best messages."""

    name = "branch and bound"
    needs_tables = False

    def suits(self) -> bool:
        return self.context.structure.rules_lead

    def run(self, budget_ns: float) -> Work:
        rules = self.context.rules
        yield from self._one_turn_of(rules.bench.descend(inf), budget_ns)
        rules.report()


class RuleLocalSearch(Method):
    """Local search on the main thread, in addition to the threads that always do that."""

    name = LOCAL_SEARCH
    needs_tables = False

    def suits(self) -> bool:
        return self.context.searches_rules

    @cached_property
    def _searcher(self) -> LocalSearcher:
        return self.context.rules.new_searcher()

    @cached_property
    def _work(self) -> Resumable:
        return Resumable(self._searcher.run())

    def run(self, budget_ns: float) -> Work:
        rules = self.context.rules
        for slice_ns in self._work.run(budget_ns):
            rules.bench.exchange_with(self._searcher)
            rules.report()
            yield slice_ns
