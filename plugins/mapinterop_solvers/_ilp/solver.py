"""The solver `ilp`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Settings
from mapinterop_solvers._ilp.branch_and_cut import BranchAndCut
from mapinterop_solvers._ilp.local_polytope import LocalPolytope, entries_of
from mapinterop_solvers._models.budget import PROGRAM_ENTRIES
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.restriction import Restriction
from mapinterop_solvers._presolve.tabular_solver import TabularSolver


class ILP(TabularSolver):
    """Branch and cut on the local polytope, with HiGHS for the linear programs; or with `relaxed`, just that one."""

    _name = "ilp"
    _polytope: LocalPolytope | None = None

    def __init__(self, model: FactorGraph, settings: Settings, *, relaxed: bool = False) -> None:
        if not isinstance(relaxed, bool | np.bool_):
            raise OptionError(f"relaxed must be True or False, not {relaxed!r}")
        self._is_relaxed = relaxed
        super().__init__(model, settings)

    def _method(self, incumbent: ModelIncumbent) -> Iterator[float]:
        if entries_of(incumbent.model) > PROGRAM_ENTRIES:
            self._refuse()
        self._polytope = LocalPolytope(incumbent, np.random.default_rng(self.settings.seed))
        search = BranchAndCut(self._polytope, incumbent)
        return search.relax() if self._is_relaxed else search.run()

    def fractions(self) -> Array | None:
        if not self._is_relaxed or self._polytope is None or (fractions := self._polytope.rounded_fractions) is None:
            return None
        step = self._reduced.last_step
        labels = int(self.problem.arrays.label_counts.sum())
        return step.lift_fractions(fractions, labels) if isinstance(step, Restriction) else fractions
