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
from mapinterop_solvers._models.table_summary import LANES, SummaryLanes, finite_size, summary_of
from mapinterop_solvers._runtime.shares import in_shares, useful_threads
from mapinterop_solvers._runtime.vectors import span

_SAMPLE = 2**12  # factors
_CUSTOM_ENTRIES = 2**14  # that are evaluated, in all, to find least costs; beyond that, `lower_bound` serves
_REMEMBERED = 2**10  # tables, so that a shared one is read once


class CostScale(NamedTuple):
    floor: float  # the sum of the factors' least costs: a bound, and -inf if a custom function gives none
    origin: float  # the same, with a cost that such a function has in place of its least
    size: float  # the sum of the magnitudes of those terms
    typical: float  # a small but common excess of a cost over its factor's least; never 0
    largest: float  # magnitude of a finite cost; of custom functions, only a few were looked at


def measure(arrays: FactorArrays, energy: Energy, threads: int = 1) -> tuple[CostScale, Array, Array]:
    """Also returns, by factor, the terms of `origin` and the tables' fingerprints."""
    least, prints, factors = np.empty(len(arrays.kinds)), np.zeros(len(arrays.kinds), np.int64), factors_of(arrays)

    def find_extremes(some: slice) -> float:
        return _find_extremes(factors, some.start, some.stop, least, prints, np.full(2 * _REMEMBERED, -1), LANES)

    # Tables mostly lie in the order of their factors, so the distance to the next one tells a table's size.
    stored = len(arrays.values) + len(arrays.values32)
    is_shared = useful_threads(stored, threads) > 1
    sizes = np.diff(arrays.function_at, append=0).clip(0) if is_shared else np.zeros_like(prints)
    largest = max(in_shares(find_extremes, sizes, threads))
    if (custom := np.flatnonzero(arrays.kinds == CUSTOM)).size:
        _find_custom_minima(arrays, custom, least)
    with np.errstate(over="ignore", invalid="ignore"):
        floor = inf if least.max(initial=0) == inf else float(least.sum())
        # Two labelings that look random, and depend on neither the seed nor the costs.
        noise = np.arange(1, len(arrays.label_counts) + 1) * 0x9E3779B1 % 2**31
        step, excesses = 1 + len(least) // _SAMPLE, []
        for labeling in (noise * arrays.label_counts >> 31, (noise * noise >> 20) % arrays.label_counts):
            costs = energy.by_factor(labeling, step)
            seen = np.where(costs[custom] < inf, costs[custom], 0.0)
            least[custom] = np.where(least[custom] == -inf, seen, least[custom])
            largest = max(largest, float(np.abs(seen).max(initial=0)))
            excesses.append(costs[::step] - least[::step])
        found = np.abs(np.concatenate(excesses))
        found = np.sort(found[(found > 0) & (found < inf)])
        typical = float(found[len(found) // 4]) if len(found) else largest or 1.0
        return CostScale(floor, float(least.sum()), float(np.abs(least).sum()), typical, largest), least, prints


def _find_custom_minima(arrays: FactorArrays, custom: Array, least: Array) -> None:
    entries_left = _CUSTOM_ENTRIES
    for _, factors, scopes in arrays.by_order(custom):
        for key, users in group_rows(np.column_stack([arrays.function_at[factors], arrays.label_counts[scopes]])):
            function, shape = arrays.custom[key[0]], key[1:]
            found, entries = function.lower_bound(shape), math.prod(shape) if len(shape) < 32 else inf
            if entries <= entries_left or (found == -inf and entries <= _CUSTOM_ENTRIES):
                found, entries_left = function.table(shape).min(), entries_left - int(entries)
            least[factors[users]] = found


@stored_kernel
def _find_extremes(
    f: Factors, first: int, end: int, least: Float64s, prints: Int64s, remembered: Int64s, lanes: SummaryLanes
) -> float:
    """Each factor's least cost, and the largest magnitude of a finite one. `remembered` has sizes and factors."""
    largest = 0.0
    for factor in range(first, end):
        kind, at, size, most_labels = f.kinds[factor], f.function_at[factor], 1, 1
        if (
            kind == POTTS
            and f.scope_at[factor + 1] > f.scope_at[factor] + 1
            and f.label_counts[f.variables[f.scope_at[factor]]] > 1
        ):
            least[factor] = minimum(f.values[at], f.values[at + 1])
            largest = maximum(largest, maximum(finite_size(f.values[at]), finite_size(f.values[at + 1])))
            continue
        for slot in range(f.scope_at[factor], f.scope_at[factor + 1]):
            size *= f.label_counts[f.variables[slot]] if kind <= TABLE32 else 1
            most_labels = maximum(most_labels, f.label_counts[f.variables[slot]])
        place = 2 * ((at * 0x5851F42D4C957F2D >> 40) & (_REMEMBERED - 1))
        twin, magnitude = remembered[place + 1], 0.0
        if kind > TABLE32:
            if kind != CUSTOM:
                # A distance function is monotonic, so its extremes are at the ends.
                farthest = most_labels - 1 if kind != POTTS or f.scope_at[factor + 1] > f.scope_at[factor] + 1 else 0
                near = formula_cost(kind, f.values[at], f.values[at + 1], 0)
                far = formula_cost(kind, f.values[at], f.values[at + 1], farthest)
                least[factor], magnitude = minimum(near, far), maximum(finite_size(near), finite_size(far))
        elif remembered[place] == size and f.function_at[twin] == at and f.kinds[twin] == kind:
            least[factor], prints[factor] = least[twin], prints[twin]
        else:
            remembered[place], remembered[place + 1] = size, factor
            if kind == TABLE:
                least[factor], magnitude, prints[factor] = summary_of(span(f.values, at, lanes), size)
            else:
                least[factor], magnitude, prints[factor] = summary_of(span(f.values32, at, lanes), size)
        largest = maximum(largest, magnitude)
    return largest
