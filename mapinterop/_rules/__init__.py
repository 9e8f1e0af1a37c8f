"""Rules: functions on many variables that solvers and files take without a table.

Each kind has a file of its own, which is imported on first use so that a command on tables starts no later for it.
"""

from __future__ import annotations

from mapinterop._rules.formulation import Formulation, SumBlock
from mapinterop._rules.rule import BuiltInRule, Rule

__all__ = ["Formulation", "Rule", "SumBlock", "stored_rules"]


def stored_rules() -> dict[str, type[BuiltInRule]]:
    """Give the built-in rules by their names in files. Neither those nor their arguments' names may ever change."""
    from mapinterop._rules.all_different import AllDifferent
    from mapinterop._rules.cardinality import Cardinality
    from mapinterop._rules.linear import Count, Linear
    from mapinterop._rules.noisy_max import NoisyMax
    from mapinterop._rules.regular import Regular
    from mapinterop._rules.sparse import Sparse

    return {kind.__name__: kind for kind in (AllDifferent, Cardinality, Count, Linear, NoisyMax, Regular, Sparse)}
