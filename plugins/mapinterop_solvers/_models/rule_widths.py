"""Which rules a model has, and whether they are so small that they are faster as tables."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.arrays import sizes_of
from _mapinterop_runtime.indices import first_of_equals
from mapinterop import Function, Rule
from mapinterop.plugin import Array, FactorArrays, Kind
from mapinterop_solvers._models.budget import PAIR_RULE_ENTRIES, RULE_ENTRIES, SMALL_RULE
from mapinterop_solvers._models.rescaled import Rescaled

# Only a table with at least so many entries is looked at for being mostly one value.
WIDE_TABLE_ENTRIES = 2**10


def rule_in(function: Function) -> Rule | None:
    """Give the rule that a custom function of a problem is, in whatever units; or None if it is no rule."""
    while isinstance(function, Rescaled):
        function = function.function
    return function if isinstance(function, Rule) else None


def summed_factors(arrays: FactorArrays) -> Array:
    """List the rules that would be taken as sums. Those on one variable are tables, and on two while those fit."""
    if not arrays.custom:
        return np.empty(0, np.int64)
    is_rule = np.array([rule_in(function) is not None for function in arrays.custom])
    custom = np.flatnonzero(arrays.kinds == Kind.CUSTOM)
    rules = custom[is_rule[arrays.function_at[custom]]]
    orders = np.diff(arrays.scope_at)[rules]
    are_pairs_tables = _distinct_entries(arrays, rules[orders == 2]) <= PAIR_RULE_ENTRIES
    return np.asarray(rules[orders > (2 if are_pairs_tables else 1)])


def has_wide_rules(arrays: FactorArrays) -> bool:
    """Tell whether a model has rules that the solvers take as sums. Where they are few and tiny, tables are faster."""
    sizes = _sizes(arrays, summed_factors(arrays))
    return bool(sizes.max(initial=0) > SMALL_RULE or sizes.sum() > RULE_ENTRIES)


def needs_sums(arrays: FactorArrays) -> bool:
    """Tell whether the rules are so wide that no method should make tables of them, even beside the sums."""
    return bool(_sizes(arrays, summed_factors(arrays)).clip(max=2 * RULE_ENTRIES + 1).sum() > RULE_ENTRIES)


def _sizes(arrays: FactorArrays, factors: Array) -> Array:
    """Count the entries that each of these factors would have as a table."""
    if len(factors) == 0:
        return np.empty(0)
    return np.asarray(sizes_of(arrays.label_counts, arrays.scope_at, arrays.variables)[factors])


def _distinct_entries(arrays: FactorArrays, factors: Array) -> float:
    """Count the entries of these custom functions as tables, which factors of one function and size can share."""
    if len(factors) == 0:
        return 0.0
    sizes = _sizes(arrays, factors)
    is_first = first_of_equals(arrays.function_at[factors], sizes.view(np.int64)) == np.arange(len(factors))
    with np.errstate(over="ignore"):
        return float(sizes[is_first].sum())
