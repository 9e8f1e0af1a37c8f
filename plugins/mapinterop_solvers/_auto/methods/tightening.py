"""Tightening the relaxation with clusters, as in the solver `tighten`, and pruning by that stronger bound."""

from __future__ import annotations

import copy
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from mapinterop_solvers._auto.dual import Dual
from mapinterop_solvers._auto.method import RegularMethod
from mapinterop_solvers._auto.methods.bounding import WORTH_LOSING_A_LEAD, BoundingMethod
from mapinterop_solvers._auto.methods.pruning import PRUNING_NS_PER_ENTRY, Pruning
from mapinterop_solvers._auto.reductions import Candidate, has_shrunk
from mapinterop_solvers._auto.schedule import Schedule
from mapinterop_solvers._models.budget import CLUSTER_ENTRIES
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.tabular import expanded_sizes
from mapinterop_solvers._primal.slices import Work

if TYPE_CHECKING:
    from mapinterop_solvers._tightening import ascent

# An exact method is about to start if its shortest turn is below so many times what can be afforded now, and below
# this time. Tightening waits for it, since a proof would make a better bound useless.
_SOON_FACTOR = 4
_LATEST_SOON_NS = 2e8
# Tightening starts from the messages. If their gap is over this multiple of the best gap, it waits longer too.
_FAR_BEHIND_FACTOR = 1.1
# Pruning again is worth it once the gap is below this share of what it was the last time.
_WORTH_PRUNING = 0.5

# An estimate of the time to find the first clusters, and to raise the bound with them.
_NS_PER_ENTRY = 1500.0


class Tightening(BoundingMethod):
    """Adds clusters on frustrated cycles to the dual. It runs only while no exact method is getting anywhere.

    Attributes:
        clusters: The tightened dual, from its first turn on.
    """

    name = "tightening"
    is_exact = False
    clusters: ascent.Tightening | None = None

    def _shortest_turn_ns_on(self, model: TabularModel) -> float:
        entries = float(expanded_sizes(model).sum())
        return _NS_PER_ENTRY * entries if 2 * entries <= CLUSTER_ENTRIES else inf

    @property
    def bound(self) -> float:
        dual = self.context.current_dual
        return dual.bound if self.clusters is None and dual is not None else super().bound

    def budget_ns(self, schedule: Schedule) -> float:
        if not schedule.has_had_turn(self) and self._should_wait(schedule):
            return 0.0
        return schedule.earned_ns(self)

    def _should_wait(self, schedule: Schedule) -> bool:
        soon_ns = min(_SOON_FACTOR * schedule.affordable_ns, _LATEST_SOON_NS)
        for method in schedule.methods(BoundingMethod):  # type: ignore[type-abstract]
            is_about_to_start = method.record.turns == 0 and method.shortest_turn_ns() < soon_ns
            if method.is_exact and (schedule.is_gaining(method) or is_about_to_start):
                return True
        incumbent = self.context.incumbent
        is_far_behind = self.record.turns == 0 and incumbent.energy - self.bound > _FAR_BEHIND_FACTOR * incumbent.gap
        return is_far_behind and _SOON_FACTOR * self.shortest_turn_ns() > schedule.affordable_ns

    def _begin(self, own: ModelIncumbent, dual: Dual) -> Work:
        from mapinterop_solvers._tightening import ascent

        own.raise_bound(dual.bound)
        self.clusters = ascent.Tightening(own, dual.messages(), self.context.new_rng())
        return self.clusters.run()


class PruningByClusters(RegularMethod):
    """Prunes by the tightened costs while those give the best bound. The clusters stay in the model that is left."""

    name = Pruning.name

    def budget_ns(self, schedule: Schedule) -> float:
        context = self.context
        if schedule.has_had_turn(self):
            return 0.0
        for tightening in schedule.methods(Tightening):
            is_ahead = tightening.clusters is not None and tightening.bound >= context.incumbent.bound
            if is_ahead and tightening.reduced is context.reductions.current:
                self._tightening = tightening
                (self._pruning,) = schedule.methods(Pruning)
                if context.incumbent.gap < _WORTH_PRUNING * self._pruning.last_gap:
                    return schedule.round_ns
        return 0.0

    def run(self, budget_ns: float) -> Work:
        context = self.context
        current = context.reductions.current
        assert current is not None
        assert self._tightening.clusters is not None
        tightened = self._tightening.clusters.new_costs()
        if tightened.error > context.rounding_tolerance(current):
            return
        self._pruning.last_gap = context.incumbent.gap
        model = tightened.model
        trial = copy.copy(current)
        trial.apply(tightened)
        trial.prune(np.zeros(model.labels[model.variables].sum()))
        yield PRUNING_NS_PER_ENTRY * len(model.values)
        yield from trial.presolve(context.rng)
        if trial.is_infeasible:
            return
        if has_shrunk(trial, current, WORTH_LOSING_A_LEAD):
            context.reductions.push(trial)
        context.reductions.candidate = Candidate(trial, budget_ns, may_search=True)
