"""Core-guided search with clause learning, as in the solver `maxsat`."""

from __future__ import annotations

from math import inf

from _mapinterop_elimination.tabular import TabularModel
from mapinterop_solvers._auto.dual import Dual
from mapinterop_solvers._auto.methods.bounding import BoundingMethod
from mapinterop_solvers._auto.structure import is_like_clauses
from mapinterop_solvers._models.budget import CLAUSE_ENTRIES
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.tabular import expanded_sizes
from mapinterop_solvers._primal.slices import Work

# An estimate of the time to encode a model as clauses, and to find its first cores.
_NS_PER_ENTRY = 200.0


class MaxSAT(BoundingMethod):
    """Suits models whose tables are like constraints."""

    name = "maxsat"
    follows_reductions = False  # Pruning moves messages into the costs, which turns a few distinct costs into many.

    def _shortest_turn_ns_on(self, model: TabularModel) -> float:
        entries = float(expanded_sizes(model).sum())
        return _NS_PER_ENTRY * entries if entries <= CLAUSE_ENTRIES and is_like_clauses(model) else inf

    def _begin(self, own: ModelIncumbent, dual: Dual) -> Work:
        from mapinterop_solvers._clauses.cores import CoreSearch

        assert self.reduced is not None
        return CoreSearch(own, dual.preferred_labeling(self.reduced)).run()
