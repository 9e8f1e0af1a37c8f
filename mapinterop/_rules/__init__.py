"""Rules: functions on many variables that solvers and files take without a table. Each kind has a file of its own."""

from __future__ import annotations

from mapinterop._rules.all_different import AllDifferent
from mapinterop._rules.cardinality import Cardinality
from mapinterop._rules.formulation import Formulation, SumBlock
from mapinterop._rules.linear import Count, Linear
from mapinterop._rules.noisy_max import NoisyMax
from mapinterop._rules.regular import Regular
from mapinterop._rules.rule import BuiltInRule, Rule
from mapinterop._rules.sparse import Sparse

__all__ = [
    "STORED_RULES",
    "AllDifferent",
    "Cardinality",
    "Count",
    "Formulation",
    "Linear",
    "NoisyMax",
    "Regular",
    "Rule",
    "Sparse",
    "SumBlock",
]

# Files name a rule by its class, and hold its `parameters`. So neither these names nor the arguments' may change.
STORED_RULES: dict[str, type[BuiltInRule]] = {
    kind.__name__: kind for kind in (AllDifferent, Cardinality, Count, Linear, NoisyMax, Regular, Sparse)
}
