"""Shrinking the model by the gap: no better labeling can use an entry whose reduced cost is larger than that."""

from __future__ import annotations

import copy
from collections.abc import Generator
from math import inf

import numpy as np

from mapinterop_solvers._auto.context import LARGE_ENTRIES, Context
from mapinterop_solvers._auto.dual import Dual
from mapinterop_solvers._auto.method import RegularMethod
from mapinterop_solvers._auto.methods.presolve import QUICK_ELIMINATION_NS
from mapinterop_solvers._auto.reductions import Candidate, has_shrunk
from mapinterop_solvers._auto.schedule import FAST_PROGRESS, Schedule
from mapinterop_solvers._models.budget import may_unshare
from mapinterop_solvers._models.tabular import expanded_sizes, tabulated
from mapinterop_solvers._presolve.pruning import NewCosts
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._primal.slices import Work

# Branch and bound gets so many rounds for a pruned model, and twice that while it holds the best bound.
_SEARCH_ROUNDS = 4
# Pruning a large model is costly, so the unaries alone must first rule out this share of the labels.
_PROMISING_SHARE = 0.15

# An estimate of time.
PRUNING_NS_PER_ENTRY = 40.0


class Pruning(RegularMethod):
    """Prunes a copy of the current model, and leaves that for the exact methods. A much smaller one is kept.

    Attributes:
        last_gap: The gap that any model was last pruned by.
    """

    name = "pruning"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.last_gap = inf
        self._last_pruned: ReducedModel | None = None

    def suits(self) -> bool:
        return self.context.reductions.current is not None and self.context.current_dual is not None

    def budget_ns(self, schedule: Schedule) -> float:
        """Return the budget of the search that may follow. Pruning itself takes as long as it takes."""
        if schedule.has_had_turn(self) and self._last_pruned is self.context.reductions.current:
            return 0.0
        leader = schedule.leader
        if leader is not None and schedule.recent_progress(leader) >= FAST_PROGRESS:
            return 0.0
        search_ns = _SEARCH_ROUNDS * schedule.round_ns
        return 2 * search_ns if schedule.regular_method_leads else search_ns

    def run(self, budget_ns: float) -> Work:
        reductions = self.context.reductions
        current = reductions.current
        dual = self.context.current_dual
        assert current is not None
        assert dual is not None
        self._last_pruned = current
        self.last_gap = self.context.incumbent.gap
        trial = yield from self._pruned(current, dual)
        if trial is None:
            return
        if has_shrunk(trial, current):
            reductions.push(trial)
            pruned_from = None
        else:
            reductions.offer(trial.labeling, trial)
            pruned_from = current
        # While the bound still rises fast, the next pruning will make a search much easier.
        attempt_ns = budget_ns if dual.is_slow else QUICK_ELIMINATION_NS
        reductions.candidate = Candidate(trial, attempt_ns, may_search=dual.is_slow, pruned_from=pruned_from)

    def _pruned(self, current: ReducedModel, dual: Dual) -> Generator[float, None, ReducedModel | None]:
        """Copy the model with the messages moved into its costs, and without all that the gap rules out.

        Only this copy has its formulas as tables, since each factor's messages change its costs in another way.
        """
        context = self.context
        entries = expanded_sizes(current.model).sum()
        if not may_unshare(entries, len(current.model.values)):
            return None
        if entries >= LARGE_ENTRIES and not _is_promising(dual):
            return None
        tables = tabulated(current.model, context.reductions.table_budget)
        if tables is None:
            return None
        trial = copy.copy(current)
        trial.apply(NewCosts(tables))
        trial.prune(dual.messages())
        yield PRUNING_NS_PER_ENTRY * entries
        yield from trial.presolve(context.rng)
        if not trial.is_infeasible:
            return trial
        if context.incumbent.energy == inf:
            context.incumbent.raise_bound(inf)
        return None


def _is_promising(dual: Dual) -> bool:
    """Tell whether the reparametrised unaries alone rule out a fair share of the labels."""
    unaries = dual.solver.unaries()
    assert unaries is not None
    label_counts = dual.solver.problem.arrays.label_counts
    least = np.minimum.reduceat(unaries, np.cumsum(label_counts) - label_counts)
    is_ruled_out = unaries - np.repeat(least, label_counts) > dual.solver.incumbent.gap
    return bool(is_ruled_out.mean() > _PROMISING_SHARE)
