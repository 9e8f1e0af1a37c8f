"""The solver `maxsat`."""

from __future__ import annotations

from collections.abc import Iterator

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Settings, Solver
from mapinterop_solvers._clauses.cores import CoreSearch
from mapinterop_solvers._clauses.rule_cores import RuleCoreSearch
from mapinterop_solvers._models.budget import CLAUSE_ENTRIES
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.tabular import expanded_sizes
from mapinterop_solvers._presolve.tabular_solver import TabularSolver
from mapinterop_solvers._rules.recognition import is_better_as_sums
from mapinterop_solvers._rules.solvers import ExactRuleSolver
from mapinterop_solvers._rules.workbench import RuleIncumbent


class MaxSAT(TabularSolver):
    """Search that learns clauses from conflicts, and bounds from cores: for hard constraints and few distinct costs."""

    _name = "maxsat"

    @classmethod
    def class_for(cls, model: FactorGraph, settings: Settings) -> type[Solver]:
        return RuleMaxSAT if is_better_as_sums(model.arrays) else cls

    def _method(self, incumbent: ModelIncumbent) -> Iterator[float]:
        if expanded_sizes(incumbent.model).sum() > CLAUSE_ENTRIES:
            self._refuse()
        return CoreSearch(incumbent).run()


class RuleMaxSAT(ExactRuleSolver):
    """The same, with clauses for the sums of a model's rules."""

    def _method(self, own: RuleIncumbent) -> Iterator[float]:
        if expanded_sizes(own.model).sum() > CLAUSE_ENTRIES:
            raise OptionError("this model's tables are too large for solver maxsat; use the solver auto")
        return RuleCoreSearch(own).run()
