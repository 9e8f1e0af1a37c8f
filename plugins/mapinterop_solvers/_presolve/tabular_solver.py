"""The base of solvers that run one method on the tabular model, less the labels that no finite entry supports."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Iterator
from math import inf
from typing import ClassVar, NoReturn

import numpy as np

from _mapinterop_runtime.stopping import checkpoint
from mapinterop import OptionError
from mapinterop_solvers._exact.neighbourhoods import neighbourhoods_for
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.lowering import lower
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.restriction import can_restrict
from mapinterop_solvers._models.tabular import fits_tabular, tabular_of
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._primal.anytime import AnytimeSolver
from mapinterop_solvers._primal.first_labeling import first_labeling
from mapinterop_solvers._primal.slices import STEP_NS

# This share of the time goes to re-solving neighbourhoods of the method's labelings, with tables of so many entries.
_POLISHING_SHARE = 0.15
_POLISHING_ENTRIES = 2**10


class TabularSolver(AnytimeSolver):
    """Runs one method on the tabular model, and polishes its labelings. A subclass gives `_method`."""

    judges_progress = True
    _name: ClassVar[str]

    @abstractmethod
    def _method(self, own: ModelIncumbent) -> Iterator[float]:
        """Begin the method, which yields its estimated nanoseconds, and ends when it can do no more."""

    def _set_up(self) -> None:
        self.incumbent.raise_bound(-inf)
        first_labeling(self.problem, self.incumbent)
        lowered = lower(self.problem.arrays, TableBudget.for_model(self.problem.arrays), warns=False)
        if not fits_tabular(lowered):
            self._refuse()
        self._reduced = reduced = ReducedModel(tabular_of(lowered), self.incumbent.labeling)
        if can_restrict(reduced.model):
            reduced.remove_dead_ends(dominance=False)
        if reduced.is_infeasible:
            self.incumbent.raise_bound(inf)
            return
        self._own = ModelIncumbent(reduced.model, reduced.labeling)
        self._work = self._polishing(self._method(self._own), lowered.budget)

    def _polishing(self, work: Iterator[float], tables: TableBudget) -> Iterator[float]:
        """Run the method, and now and then re-solve the neighbourhoods of its last labeling, which is rough."""
        own = self._own
        rng = np.random.default_rng(self.settings.seed)
        neighbourhoods_if_any = functools.cache(lambda: neighbourhoods_for(own.model, tables, rng))
        credit_ns = 0.0
        for slice_ns in work:
            yield slice_ns
            credit_ns += _POLISHING_SHARE * slice_ns
            if credit_ns <= STEP_NS / 4 or own.hint is None or own.is_settled:
                continue
            neighbourhoods = neighbourhoods_if_any()
            if neighbourhoods is not None:
                labeling = own.hint.copy()
                for polishing_ns in neighbourhoods.improve(labeling, _POLISHING_ENTRIES):
                    credit_ns -= polishing_ns
                    yield polishing_ns
                own.offer(labeling)
                own.hint = None

    def _refuse(self) -> NoReturn:
        checkpoint()
        raise OptionError(f"this model's tables are too large for solver {self._name}; use the solver auto")

    def _step(self) -> None:
        own = self._own
        spent_ns = 0.0
        try:
            while spent_ns < STEP_NS and not self.converged:
                checkpoint()
                own.margin = self.margin()
                slice_ns = next(self._work, None)
                self.converged = slice_ns is None
                spent_ns += slice_ns or 0
                if own.energy < self.incumbent.energy:
                    self.incumbent.offer(self._reduced.lift(own.labeling))
        finally:
            self.incumbent.offer(self._reduced.lift(own.labeling))
            self.incumbent.prove(own.bound)
