"""Which rules a model has, and whether they are so small that they are faster as tables."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.indices import sizes_of
from mapinterop import Function, Rule
from mapinterop.plugin import Array, FactorArrays, Kind
from mapinterop_solvers._models.budget import RULE_ENTRIES, SMALL_RULE
from mapinterop_solvers._models.rescaled import Rescaled

# Only a table with at least so many entries is looked at for being mostly one value.
WIDE_TABLE_ENTRIES = 2**10


def rule_in(function: Function) -> Rule | None:
    """Give the rule that a custom function of a problem is, in whatever units; or None if it is no rule."""
    while isinstance(function, Rescaled):
        function = function.function
    return function if isinstance(function, Rule) else None


def rule_factors(arrays: FactorArrays) -> Array:
    """List the factors whose functions are rules."""
    if not arrays.custom:
        return np.empty(0, np.int64)
    is_rule = np.array([rule_in(function) is not None for function in arrays.custom])
    custom = np.flatnonzero(arrays.kinds == Kind.CUSTOM)
    return np.asarray(custom[is_rule[arrays.function_at[custom]]])


def _rule_sizes(arrays: FactorArrays) -> Array:
    """Count the entries that each rule on several variables would have as a table."""
    factors = rule_factors(arrays)
    if len(factors) == 0:
        return np.empty(0)
    factors = factors[np.diff(arrays.scope_at)[factors] > 1]
    return np.asarray(sizes_of(arrays.label_counts, arrays.scope_at, arrays.variables)[factors])


def has_wide_rules(arrays: FactorArrays) -> bool:
    """Tell whether a model has rules that the solvers take as sums. Where all are tiny, tables are faster."""
    return bool(_rule_sizes(arrays).max(initial=0) > SMALL_RULE)


def needs_sums(arrays: FactorArrays) -> bool:
    """Tell whether the rules are so wide that no method should make tables of them, even beside the sums."""
    with np.errstate(over="ignore"):
        return has_wide_rules(arrays) and bool(_rule_sizes(arrays).sum() > RULE_ENTRIES)
