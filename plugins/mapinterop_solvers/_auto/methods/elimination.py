"""Finishing a reduced model exactly: by bucket elimination, or else by AND/OR branch and bound."""

from __future__ import annotations

from math import inf

from mapinterop_solvers._auto.context import Context
from mapinterop_solvers._auto.method import RegularMethod
from mapinterop_solvers._auto.schedule import Schedule
from mapinterop_solvers._exact.proof import ProofAttempt
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._primal.anytime import OPTIMAL_GAP
from mapinterop_solvers._primal.slices import Work

# Labelings that are better by less than this share of the gap that counts as optimal need no search.
_TIE_SHARE = 1e-3
# However little time is left, an attempt gets this long, which is enough for a tiny model.
_SHORTEST_ATTEMPT_NS = 1e6


class Elimination(RegularMethod):
    """Eliminates all variables of the candidate, if its treewidth is low enough for the budget."""

    name = "elimination"
    _searches = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._bound = -inf
        self._too_wide: ReducedModel | None = None

    def suits(self) -> bool:
        candidate = self.context.reductions.candidate
        return candidate is not None and candidate.may_search == self._searches

    @property
    def bound(self) -> float:
        return self._bound

    def budget_ns(self, schedule: Schedule) -> float:
        candidate = self.context.reductions.candidate
        assert candidate is not None
        return candidate.budget_ns

    def run(self, budget_ns: float) -> Work:
        context = self.context
        candidate = context.reductions.candidate
        assert candidate is not None
        context.reductions.candidate = None
        if candidate.pruned_from is not None and candidate.pruned_from is self._too_wide:
            return

        reduced = candidate.reduced
        attempt = ProofAttempt(reduced.model, reduced.labeling, context.reductions.table_budget, context.rng)
        margin = _TIE_SHARE * context.allowed_gap(OPTIMAL_GAP) if self._searches else None
        half_of_time_left_ns = 0.5e9 * context.settings.seconds_left
        try:
            yield from attempt.run(min(budget_ns, max(_SHORTEST_ATTEMPT_NS, half_of_time_left_ns)), margin)
        finally:
            if attempt.bound > -inf:
                self._take_over(attempt, reduced, margin)
        if self._searches:
            self._too_wide = candidate.pruned_from if attempt.is_hopeless else None

    def _take_over(self, attempt: ProofAttempt, reduced: ReducedModel, margin: float | None) -> None:
        """Offer the labeling and the bound of an attempt, even of one that was stopped."""
        context = self.context
        context.reductions.offer(attempt.labeling, reduced)
        self._bound = max(self._bound, attempt.bound)
        if not attempt.is_complete:
            context.incumbent.raise_bound(attempt.bound - reduced.error)
            return
        context.incumbent.prove(attempt.bound - reduced.error)
        # The margin went by the energy before the search, and may be too wide for the one that it found.
        context.is_finished = margin is None or margin + reduced.error <= context.allowed_gap(OPTIMAL_GAP)


class BranchAndBound(Elimination):
    """Searches the candidate with a mini-bucket heuristic, whose tables are as large as the budget allows."""

    name = "branch and bound"
    _searches = True
