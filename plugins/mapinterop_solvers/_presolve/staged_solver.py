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

_POLISHING_SHARE, _POLISHING_ENTRIES = 0.15, 2**10


class StagedSolver(AnytimeSolver):
    judges_progress = True
    _name: ClassVar[str]

    @abstractmethod
    def _method(self, standing: ModelIncumbent) -> Iterator[float]:
        """It yields its time in nanoseconds, by estimate, and ends when it can do no more."""

    def _set_up(self) -> None:
        self.incumbent.raise_bound(-inf)
        first_labeling(self.problem, self.incumbent)
        lowered = lower(self.problem.arrays, TableBudget.for_model(self.problem.arrays), warns=False)
        if not fits_tabular(lowered):
            self._refuse()
        self._stage = stage = ReducedModel(tabular_of(lowered), self.incumbent.labeling)
        if can_restrict(stage.model):
            stage.remove_dead_ends(dominance=False)
        if stage.is_infeasible:
            self.incumbent.raise_bound(inf)
            return
        self._standing = ModelIncumbent(stage.model, stage.labeling)
        self._work = self._polishing(self._method(self._standing), lowered.budget)

    def _polishing(self, work: Iterator[float], tables: TableBudget) -> Iterator[float]:
        """The method's labelings are rough, so a share of the time goes to re-solving their neighbourhoods."""
        standing, credit = self._standing, 0.0
        search = functools.cache(
            lambda: neighbourhoods_for(standing.model, tables, np.random.default_rng(self.settings.seed))
        )
        for time in work:
            yield time
            credit += _POLISHING_SHARE * time
            if credit > STEP_NS / 4 and standing.hint is not None and not standing.is_settled and (near := search()):
                for time in near.improve(labeling := standing.hint.copy(), _POLISHING_ENTRIES):
                    credit -= time
                    yield time
                standing.offer(labeling)
                standing.hint = None

    def _refuse(self) -> NoReturn:
        checkpoint()
        raise OptionError(f"this model's tables are too large for solver {self._name}; use the solver auto")

    def _step(self) -> None:
        standing, spent = self._standing, 0.0
        try:
            while spent < STEP_NS and not self.converged:
                checkpoint()
                standing.margin = self.margin()
                time = next(self._work, None)
                spent, self.converged = spent + (time or 0), time is None
                if standing.energy < self.incumbent.energy:
                    self.incumbent.offer(self._stage.lift(standing.labeling))
        finally:
            self.incumbent.offer(self._stage.lift(standing.labeling))
            self.incumbent.prove(standing.bound)
