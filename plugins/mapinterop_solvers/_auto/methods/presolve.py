"""The first labeling and the first reduced models."""

from __future__ import annotations

import copy
from math import inf

import numpy as np

from mapinterop_solvers._auto.context import Context
from mapinterop_solvers._auto.method import OpeningMethod
from mapinterop_solvers._auto.reductions import Candidate, has_shrunk
from mapinterop_solvers._models.tabular import fits_tabular, least_degree
from mapinterop_solvers._primal.first_labeling import first_labeling
from mapinterop_solvers._primal.slices import Work

# Elimination without search is worth this long whenever the model has changed.
QUICK_ELIMINATION_NS = 6e7
# If every variable has so many factors, the treewidth is surely too high, and no order is looked for.
_HIGH_DEGREE = 40
# A presolve that takes longer than this, or than this share of the time limit, waits for a first bound and labeling.
_COSTLY_PRESOLVE_NS = 4e8
_COSTLY_SHARE = 0.25
# On a Potts-like model presolve seldom gains much, so it waits if it takes longer than this.
_SLOW_PRESOLVE_NS = 1e8

# Estimates of time.
_PRESOLVE_NS_PER_ENTRY = 50.0
_PRESOLVE_NS_PER_SLOT = 1000.0
_ROOF_DUAL_NS_PER_SLOT = 300.0


def presolve_ns(context: Context) -> float:
    """Estimate the time of the first presolve, before that has run."""
    slots = len(context.problem.arrays.variables)
    return _PRESOLVE_NS_PER_ENTRY * context.reductions.entries + _PRESOLVE_NS_PER_SLOT * slots


def is_presolve_costly(context: Context) -> bool:
    """Tell whether the user should get a bound and a good labeling before the first presolve."""
    return presolve_ns(context) > min(_COSTLY_PRESOLVE_NS, _COSTLY_SHARE * 1e9 * context.settings.time_limit)


def is_large_image(context: Context) -> bool:
    """Tell whether the model is Potts-like, and large enough for expansion to come before the first presolve."""
    return presolve_ns(context) > _SLOW_PRESOLVE_NS and context.structure.is_potts_like


class FirstLabeling(OpeningMethod):
    """Finds a labeling by iterated conditional modes, if no method has found one yet. Presolve prunes against it."""

    name = "first labeling"

    def suits(self) -> bool:
        return self.context.incumbent.energy == inf and self.context.dual is None

    def run(self, budget_ns: float) -> Work:
        first_labeling(self.context.problem, self.context.incumbent)
        yield 0.0


class Presolve(OpeningMethod):
    """Makes the first reduced model, by dead-end elimination and by eliminating variables of low degree."""

    name = "presolve"

    def run(self, budget_ns: float) -> Work:
        context = self.context
        reductions = context.reductions
        if not fits_tabular(reductions.hold_lowered()):
            reductions.release_lowered()
            return
        reduced = reductions.new_tabular()
        # A costly presolve that gains little is undone, so that message passing can keep its messages.
        unreduced = copy.copy(reduced) if is_presolve_costly(context) else None
        yield from reduced.presolve(context.rng)
        if reduced.is_infeasible:
            context.incumbent.raise_bound(inf)
            return
        if unreduced is not None and not has_shrunk(reduced, unreduced):
            reduced = unreduced
        reductions.push(reduced)
        if least_degree(reduced.model) < _HIGH_DEGREE:
            # Presolve itself has taken about as long, so a large model can afford more than a quick attempt.
            attempt_ns = max(QUICK_ELIMINATION_NS, _PRESOLVE_NS_PER_ENTRY * reductions.entries)
            reductions.candidate = Candidate(reduced, attempt_ns, may_search=False)


class RoofDual(OpeningMethod):
    """Fixes the labels of a binary pairwise model that the roof dual proves persistent."""

    name = "roof dual"

    def suits(self) -> bool:
        current = self.context.reductions.current
        if current is None or current.model.labels.max(initial=0) != 2:
            return False
        return bool(np.diff(current.model.scope_at).max() == 2)

    def run(self, budget_ns: float) -> Work:
        context = self.context
        current = context.reductions.current
        assert current is not None
        trial = copy.copy(current)
        context.incumbent.raise_bound(trial.fix_persistent())
        yield _ROOF_DUAL_NS_PER_SLOT * len(current.model.variables)
        if trial.depth > current.depth:
            yield from trial.presolve(context.rng)
        if not trial.is_infeasible and has_shrunk(trial, current):
            context.reductions.push(trial)
            context.reductions.candidate = Candidate(trial, QUICK_ELIMINATION_NS, may_search=False)
