"""Branch and cut on the local polytope, as in the solver `ilp`."""

from __future__ import annotations

from math import inf

from _mapinterop_elimination.tabular import TabularModel
from mapinterop_solvers._auto.dual import Dual
from mapinterop_solvers._auto.methods.bounding import BoundingMethod
from mapinterop_solvers._models.budget import PROGRAM_ENTRIES
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._primal.slices import Work

# The simplex method can be cut short with a true bound, so this share of the root's estimated time is useful already.
_SHARE_OF_ROOT = 0.2


class BranchAndCut(BoundingMethod):
    """Suits models that are small enough for a linear program."""

    name = "branch and cut"

    def _shortest_turn_ns_on(self, model: TabularModel) -> float:
        from mapinterop_solvers._ilp.local_polytope import entries_of, root_ns

        return _SHARE_OF_ROOT * root_ns(model) if entries_of(model) <= PROGRAM_ENTRIES else inf

    def _begin(self, own: ModelIncumbent, dual: Dual) -> Work:
        from mapinterop_solvers._ilp import branch_and_cut
        from mapinterop_solvers._ilp.local_polytope import LocalPolytope

        return branch_and_cut.BranchAndCut(LocalPolytope(own, self.context.new_rng()), own).run()
