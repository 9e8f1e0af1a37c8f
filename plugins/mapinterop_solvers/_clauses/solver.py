"""The solver `maxsat`."""

from __future__ import annotations

from collections.abc import Iterator

from mapinterop_solvers._clauses.cores import CoreSearch
from mapinterop_solvers._models.budget import CLAUSE_ENTRIES
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.tabular import expanded_sizes
from mapinterop_solvers._presolve.tabular_solver import TabularSolver


class MaxSAT(TabularSolver):
    """Search that learns clauses from conflicts, and bounds from cores: for hard constraints and few distinct costs."""

    _name = "maxsat"

    def _method(self, incumbent: ModelIncumbent) -> Iterator[float]:
        if expanded_sizes(incumbent.model).sum() > CLAUSE_ENTRIES:
            self._refuse()
        return CoreSearch(incumbent).run()
