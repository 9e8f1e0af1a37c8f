"""The solver `ilp`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Settings, Solver
from mapinterop_solvers._ilp.branch_and_cut import BranchAndCut
from mapinterop_solvers._ilp.local_polytope import LocalPolytope, entries_of
from mapinterop_solvers._ilp.sum_rows import RulePolytope, program_entries
from mapinterop_solvers._models.budget import PROGRAM_ENTRIES
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.restriction import Restriction
from mapinterop_solvers._presolve.tabular_solver import TabularSolver
from mapinterop_solvers._rules.recognition import is_better_as_sums
from mapinterop_solvers._rules.solvers import ExactRuleSolver
from mapinterop_solvers._rules.workbench import RuleIncumbent


class ILP(TabularSolver):
    """Branch and cut on the local polytope, with HiGHS for the linear programs; or with `relaxed`, just that one."""

    _name = "ilp"
    _polytope: LocalPolytope | None = None

    @classmethod
    def class_for(cls, model: FactorGraph, settings: Settings) -> type[Solver]:
        return RuleILP if is_better_as_sums(model.arrays) else cls

    def __init__(self, model: FactorGraph, settings: Settings, *, relaxed: bool = False) -> None:
        self._is_relaxed = _checked_relaxed(relaxed)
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


class RuleILP(ExactRuleSolver):
    """The same, with rows for the sums of a model's rules."""

    _polytope: RulePolytope | None = None

    def __init__(self, model: FactorGraph, settings: Settings, *, relaxed: bool = False) -> None:
        self._is_relaxed = _checked_relaxed(relaxed)
        self._recognises = not relaxed  # Merged cliques would make it another relaxation than the one asked for.
        super().__init__(model, settings)

    def _method(self, own: RuleIncumbent) -> Iterator[float]:
        if program_entries(own.rules) > PROGRAM_ENTRIES:
            raise OptionError("this model's tables and rules are too large for solver ilp; use the solver auto")
        self._polytope = RulePolytope(own, self._rng)
        search = BranchAndCut(self._polytope, own)
        return search.relax() if self._is_relaxed else search.run()

    def fractions(self) -> Array | None:
        if not self._is_relaxed or self._polytope is None or (fractions := self._polytope.rounded_fractions) is None:
            return None
        return fractions[: self.problem.arrays.label_counts.sum()]


def _checked_relaxed(relaxed: bool) -> bool:
    if not isinstance(relaxed, bool | np.bool_):
        raise OptionError(f"relaxed must be True or False, not {relaxed!r}")
    return bool(relaxed)
