"""Shrinking the core, and trying to finish it exactly."""

from __future__ import annotations

import copy
from collections.abc import Generator, Iterator
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from mapinterop_solvers._auto import tuning
from mapinterop_solvers._auto.shared import Shared
from mapinterop_solvers._exact.proof import ProofAttempt
from mapinterop_solvers._models.budget import may_unshare
from mapinterop_solvers._models.tabular import (
    expanded_sizes,
    fits_tabular,
    least_degree,
    origins_of,
    tabular_of,
    tabulated,
)
from mapinterop_solvers._presolve.pruning import NewCosts
from mapinterop_solvers._presolve.reduced import Reduced
from mapinterop_solvers._primal.anytime import OPTIMAL_GAP

if TYPE_CHECKING:
    from mapinterop_solvers._auto.dual_phase import DualPhase


class ProofPhase:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._bound = -inf  # the best of all attempts
        self._pruned_by = inf  # the gap at the last time
        self._hopeless: Reduced | None = None  # a core that is too wide to try again

    @property
    def leads(self) -> bool:
        return self._bound >= self._shared.incumbent.bound

    def presolve(self, must_pay: bool) -> Iterator[float]:
        """Make the first core, and eliminate it if that is cheap.

        With `must_pay`, a presolve that gains little is undone, so that the dual phase can keep its messages.
        """
        shared = self._shared
        if shared.lowered is None or not fits_tabular(shared.lowered):
            return
        core, shared.origins = (
            Reduced(tabular_of(shared.lowered), shared.incumbent.labeling),
            origins_of(shared.lowered),
        )
        whole = copy.copy(core) if must_pay else None
        yield from core.presolve(shared.rng)
        if core.is_infeasible:
            shared.incumbent.raise_bound(inf)
            return
        core = core if whole is None or _has_shrunk(core, whole) else whole
        shared.adopt(core)
        if least_degree(core.model) < tuning.HIGH_DEGREE:
            budget = max(tuning.QUICK_ELIMINATION, tuning.QUICK_TIME_PER_ENTRY * shared.entries)
            yield from self._attempt(core, budget, may_search=False)
        if not shared.is_exhausted and core.model.labels.max(initial=0) == 2 == np.diff(core.model.scope_at).max():
            trial = copy.copy(core)
            shared.incumbent.raise_bound(trial.fix_persistent())
            yield tuning.CUT_TIME_PER_SLOT * len(core.model.variables)
            if trial.depth > core.depth:
                yield from trial.presolve(shared.rng)
            if not trial.is_infeasible and _has_shrunk(trial, core):
                shared.adopt(trial)
                yield from self._attempt(trial, tuning.QUICK_ELIMINATION, may_search=False)

    def prune_by(self, stage: Reduced, tightened: NewCosts, length: float) -> Iterator[float]:
        """`tightened` has the core's energies, with clusters. They stay in what is left, for the methods to come."""
        shared, trial = self._shared, copy.copy(stage)
        if not shared.incumbent.gap < tuning.WORTH_PRUNING * self._pruned_by:
            return
        if tightened.error > shared.rounding_tolerance(stage):
            return
        self._pruned_by = shared.incumbent.gap
        model = tightened.model
        trial.apply(tightened)
        trial.prune(np.zeros(model.labels[model.variables].sum()))
        yield 40.0 * len(model.values)
        yield from trial.presolve(shared.rng)
        if not trial.is_infeasible:
            yield from self._attempt(trial, length, may_search=True)
            if trial.model.label_at[-1] <= tuning.WORTH_LOSING_A_LEAD * stage.model.label_at[-1]:
                shared.adopt(trial)

    def run(self, dual: DualPhase, length: float) -> Iterator[float]:
        """Prune the core by the gap and try to finish what is left. If that is much smaller, it becomes the core."""
        shared, core, self._pruned_by = self._shared, self._shared.core, self._shared.incumbent.gap
        if core is None or (trial := (yield from self._pruned(core, dual))) is None:
            return
        shrank = _has_shrunk(trial, core)
        if shrank or self._hopeless is not core:
            budget = tuning.PROOF_SHARE * (1 + self.leads) * length if dual.is_slow else tuning.QUICK_ELIMINATION
            is_hopeless = yield from self._attempt(trial, budget, may_search=dual.is_slow)
            self._hopeless = core if is_hopeless and dual.is_slow else None
        if shrank:
            shared.adopt(trial)
        else:
            shared.offer(trial, trial.labeling)

    def _pruned(self, core: Reduced, dual: DualPhase) -> Generator[float, None, Reduced | None]:
        """A copy of the core with the messages moved into its costs, and all that the gap rules out gone.

        Only this copy has its formulas as tables, since each factor's messages change its costs in another way.
        """
        shared, incumbent, model = self._shared, self._shared.incumbent, core.model
        entries = expanded_sizes(model).sum()
        if not may_unshare(entries, len(model.values)) or (entries >= tuning.LARGE and not _is_promising(dual)):
            return None
        if (tables := tabulated(model, shared.tables)) is None:
            return None
        trial = copy.copy(core)
        trial.apply(NewCosts(tables))
        trial.prune(dual.messages())
        yield 40.0 * entries
        yield from trial.presolve(shared.rng)
        if trial.is_infeasible and incumbent.energy == inf:
            incumbent.raise_bound(inf)
        return None if trial.is_infeasible else trial

    def _attempt(self, stage: Reduced, budget: float, may_search: bool) -> Generator[float, None, bool]:
        """Says whether the stage is too wide to try again."""
        shared = self._shared
        attempt = ProofAttempt(stage.model, stage.labeling, shared.tables, shared.rng)
        margin = tuning.TIE_MARGIN * shared.allowed_gap(OPTIMAL_GAP) if may_search else None
        try:
            yield from attempt.run(min(budget, max(1e6, 5e8 * shared.settings.seconds_left)), margin)
        finally:
            if attempt.bound > -inf:
                shared.offer(stage, attempt.labeling)
                self._bound = max(self._bound, attempt.bound)
                if attempt.is_complete:
                    shared.incumbent.prove(attempt.bound - stage.error)
                    # The margin went by the energy before the search, and may be too wide for the one that it found.
                    shared.is_exhausted = margin is None or margin + stage.error <= shared.allowed_gap(OPTIMAL_GAP)
                else:
                    shared.incumbent.raise_bound(attempt.bound - stage.error)
        return attempt.is_hopeless


def _has_shrunk(later: Reduced, earlier: Reduced) -> bool:
    return bool(later.model.label_at[-1] <= tuning.WORTH_A_RESTART * earlier.model.label_at[-1])


def _is_promising(dual: DualPhase) -> bool:
    """Whether the unaries alone rule out a fair share of the labels."""
    unaries, labels = dual.solver.unaries(), dual.solver.problem.arrays.label_counts
    assert unaries is not None
    excess = unaries - np.repeat(np.minimum.reduceat(unaries, np.cumsum(labels) - labels), labels)
    return bool(np.mean(excess > dual.solver.incumbent.gap) > tuning.PROMISING)
