"""How large a model's costs are. Every tolerance and threshold of the solvers is measured against these."""

from __future__ import annotations

import math
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array, FactorArrays, group_rows
from mapinterop_solvers._models.energy import Energy, Factors, factors_of
from mapinterop_solvers._models.formulas import CUSTOM, POTTS, TABLE, TABLE32, formula_cost
from mapinterop_solvers._models.rule_widths import has_wide_rules, rule_in
from mapinterop_solvers._models.table_summary import LANES, SummaryLanes, finite_size, summary_of
from mapinterop_solvers._runtime.slicing import in_slices, useful_threads
from mapinterop_solvers._runtime.vectors import span

# The typical cost is taken from about so many factors.
_SAMPLED_FACTORS = 2**12
# So many entries of custom functions are evaluated in all, to find least costs. Beyond that, `lower_bound` serves.
_CUSTOM_ENTRIES = 2**14
# The summaries of so many tables are cached, so that a shared table is read once.
_REMEMBERED = 2**10


class CostScale(NamedTuple):
    """The sizes of a model's costs."""

    floor: float  # the sum of the factors' least costs: a bound, and -inf if a custom function gives none
    origin: float  # the same, with a cost that such a function has in place of its least
    size: float  # the sum of the magnitudes of those terms
    typical: float  # a small but common excess of a cost over its factor's least; never 0
    largest: float  # magnitude of a finite cost; of custom functions, only a few were looked at


def measure(arrays: FactorArrays, energy: Energy, threads: int = 1) -> tuple[CostScale, Array, Array]:
    """Find the scale of a model's costs. Also returns each factor's term of `origin`, and its fingerprint."""
    least = np.empty(len(arrays.kinds))
    fingerprints = np.zeros(len(arrays.kinds), np.int64)
    factors = factors_of(arrays)

    def find_extremes(some: slice) -> float:
        return _find_extremes(factors, some.start, some.stop, least, fingerprints, np.full(2 * _REMEMBERED, -1), LANES)

    # Tables mostly lie in the order of their factors, so the distance to the next one tells a table's size.
    stored = len(arrays.values) + len(arrays.values32)
    is_shared = useful_threads(stored, threads) > 1
    sizes = np.diff(arrays.function_at, append=0).clip(0) if is_shared else np.zeros_like(fingerprints)
    largest = max(in_slices(find_extremes, sizes, threads))
    if (custom := np.flatnonzero(arrays.kinds == CUSTOM)).size:
        _find_custom_minima(arrays, custom, least)
    with np.errstate(over="ignore", invalid="ignore"):
        floor = inf if least.max(initial=0) == inf else float(least.sum())
        # Two labelings that look random, and depend on neither the seed nor the costs.
        noise = np.arange(1, len(arrays.label_counts) + 1) * 0x9E3779B1 % 2**31
        step = 1 + len(least) // _SAMPLED_FACTORS
        excesses = []
        for labeling in (noise * arrays.label_counts >> 31, (noise * noise >> 20) % arrays.label_counts):
            costs = energy.by_factor(labeling, step)
            seen = np.where(costs[custom] < inf, costs[custom], 0.0)
            least[custom] = np.where(least[custom] == -inf, seen, least[custom])
            largest = max(largest, float(np.abs(seen).max(initial=0)))
            excesses.append(costs[::step] - least[::step])
        found = np.abs(np.concatenate(excesses))
        found = np.sort(found[(found > 0) & (found < inf)])
        typical = float(found[len(found) // 4]) if len(found) else largest or 1.0
        return CostScale(floor, float(least.sum()), float(np.abs(least).sum()), typical, largest), least, fingerprints


def _find_custom_minima(arrays: FactorArrays, custom: Array, least: Array) -> None:
    """Set the least costs of custom functions: exactly while that is cheap, and else by their own bound."""
    entries_left = _CUSTOM_ENTRIES
    has_sums = has_wide_rules(arrays)
    for _, factors, scopes in arrays.by_order(custom):
        for key, users in group_rows(np.column_stack([arrays.function_at[factors], arrays.label_counts[scopes]])):
            function = arrays.custom[key[0]]
            shape = key[1:]
            found = function.lower_bound(shape)
            entries = math.prod(shape) if len(shape) < 32 else inf
            if has_sums and rule_in(function) is not None:
                # A penalty that cannot be avoided must count as excess, since the sums' bounds have errors of its size.
                found = min(found, 0.0) if found < inf else inf
            elif entries <= entries_left or (found == -inf and entries <= _CUSTOM_ENTRIES):
                found = function.table(shape).min()
                entries_left = entries_left - int(entries)
            least[factors[users]] = found


@stored_kernel
def _find_extremes(
    model: Factors, first: int, end: int, least: Float64s, fingerprints: Int64s, remembered: Int64s, lanes: SummaryLanes
) -> float:
    """Set each factor's least cost and fingerprint, and return the largest magnitude of a finite cost.

    `remembered` is a hash table of the sizes and the factors of tables that have been read.
    """
    largest = 0.0
    for factor in range(first, end):
        kind = model.kinds[factor]
        at = model.function_at[factor]
        size = 1
        most_labels = 1
        if (
            kind == POTTS
            and model.scope_at[factor + 1] > model.scope_at[factor] + 1
            and model.label_counts[model.variables[model.scope_at[factor]]] > 1
        ):
            least[factor] = minimum(model.values[at], model.values[at + 1])
            largest = maximum(largest, maximum(finite_size(model.values[at]), finite_size(model.values[at + 1])))
            continue
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            size *= model.label_counts[model.variables[slot]] if kind <= TABLE32 else 1
            most_labels = maximum(most_labels, model.label_counts[model.variables[slot]])
        place = 2 * ((at * 0x5851F42D4C957F2D >> 40) & (_REMEMBERED - 1))
        twin = remembered[place + 1]
        magnitude = 0.0
        if kind > TABLE32:
            if kind != CUSTOM:
                # A distance function is monotonic, so its extremes are at the ends.
                farthest = (
                    most_labels - 1 if kind != POTTS or model.scope_at[factor + 1] > model.scope_at[factor] + 1 else 0
                )
                near = formula_cost(kind, model.values[at], model.values[at + 1], 0)
                far = formula_cost(kind, model.values[at], model.values[at + 1], farthest)
                least[factor] = minimum(near, far)
                magnitude = maximum(finite_size(near), finite_size(far))
        elif remembered[place] == size and model.function_at[twin] == at and model.kinds[twin] == kind:
            least[factor] = least[twin]
            fingerprints[factor] = fingerprints[twin]
        else:
            remembered[place] = size
            remembered[place + 1] = factor
            if kind == TABLE:
                least[factor], magnitude, fingerprints[factor] = summary_of(span(model.values, at, lanes), size)
            else:
                least[factor], magnitude, fingerprints[factor] = summary_of(span(model.values32, at, lanes), size)
        largest = maximum(largest, magnitude)
    return largest
