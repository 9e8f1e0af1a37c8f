"""The bound on the total cost, which both formats have."""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from mapinterop import Function, Regular, Sparse
from mapinterop.plugin import FactorArrays, Kind
from mapinterop_wcsp._keyword_forms import highest_cost


def with_limit(arrays: FactorArrays, limit: float) -> tuple[FactorArrays, float]:
    """Forbid each cost that alone takes the total past the limit. The tables are changed in place.

    Returns:
        The arrays, and the limit; or +inf for that, if no labeling reaches it.
    """
    is_table = arrays.kinds == Kind.TABLE
    starts, which = np.unique(arrays.function_at[is_table], return_inverse=True)
    values = arrays.values
    least = np.minimum.reduceat(values, starts) if len(starts) else np.empty(0)
    rules = []
    for factor in np.flatnonzero(~is_table).tolist():
        scope = arrays.variables[arrays.scope_at[factor] : arrays.scope_at[factor + 1]]
        rules.append((arrays.function_at[factor], tuple(arrays.label_counts[scope].tolist())))
    least_costs = [*least[which].tolist(), *(arrays.custom[at].lower_bound(shape) for at, shape in rules)]
    if math.inf in least_costs:
        return arrays, math.inf
    room = limit - math.fsum(least_costs)

    highest = np.empty(len(starts))
    for number, (first, end) in enumerate(itertools.pairwise([*starts.tolist(), len(values)])):
        table = values[first:end]
        if table.max() - least[number] > room > 0:
            table[table - least[number] > room] = np.inf
        highest[number] = table.max(initial=least[number], where=table < np.inf)
    custom = tuple(_hardened(function, room) for function in arrays.custom) if room > 0 else arrays.custom
    highest_costs = [*highest[which].tolist(), *(_highest_finite(custom[at], shape) for at, shape in rules)]
    return dataclasses.replace(arrays, custom=custom), limit if math.fsum(highest_costs) >= limit else math.inf


def _hardened(function: Function, room: float) -> Function:
    """Make a rule forbid whatever costs more than the room above its least. A keyword's violations are whole."""
    if isinstance(function, Sparse):
        costs = np.append(function.listed_costs, function.default)
        costs[costs - costs.min() > room] = np.inf
        return Sparse(function.labelings, costs[:-1], costs[-1])
    # An automaton's least cost may include its penalty.
    if room < getattr(function, "penalty", math.inf) < math.inf and not isinstance(function, Regular):
        return dataclasses.replace(function, penalty=math.inf)  # type: ignore[type-var]
    return function


def _highest_finite(function: Function, shape: tuple[int, ...]) -> float:
    if isinstance(function, Sparse):
        costs = np.append(function.listed_costs, function.default)
        return float(costs[costs < np.inf].max())
    return highest_cost(function, shape)
