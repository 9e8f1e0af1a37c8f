"""The methods of `auto`, most urgent first. After each turn, the scheduler runs the first of them that is due."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mapinterop_solvers._auto.method import Method

METHODS = [
    # Structures that have an algorithm of their own.
    "multicut:Multicut",
    "components:EasyComponents",
    "graph_cut:GraphCut",
    "assignment:Assignment",
    # These work on tables and sums. They lead where the model has rules, and are all there is where those are wide.
    "assignment:QuadraticAscent",
    "rules:RuleMessages",
    "rules:RuleMaxSAT",
    "rules:RuleBranchAndCut",
    "rules:RuleBranchAndBound",
    "rules:RuleLocalSearch",
    # These two are due whenever a reduction has left them a model to finish.
    "elimination:Elimination",
    "elimination:BranchAndBound",
    # A first answer, and the first reduced model.
    "expansion:FirstSweeps",
    "message_passing:WarmUp",
    "expansion:Expansion",
    "combilp:CombiLP",
    "presolve:FirstLabeling",
    # At most one specialist takes on the model. Only on a large one has enough time passed for that before presolve.
    "specialists:PackingSearch",
    "specialists:SpinSearch",
    "presolve:Presolve",
    "presolve:RoofDual",
    # Each round raises the bound and prunes by the gap. Both are due again at once if that has shrunk the model.
    "message_passing:MessagePassing",
    "pruning:Pruning",
    "formula_search:FormulaSearch",
    # This specialist copies the tables, and so waits for the first pruning.
    "specialists:RegionSearch",
    # These compete for time by what they gain.
    "maxsat:MaxSAT",
    "branch_and_cut:BranchAndCut",
    "tightening:Tightening",
    # What is left to do at the end of a round.
    "tightening:PruningByClusters",
    "local_search:LocalSearch",
]

# These two also work between turns, so the scheduler knows their names.
MESSAGE_PASSING = "message passing"
LOCAL_SEARCH = "local search"


def method_class(path: str) -> type[Method]:
    """Import the class of an entry of METHODS."""
    module, _, name = path.partition(":")
    found: type[Method] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    return found
