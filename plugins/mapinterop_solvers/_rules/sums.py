"""The sums of a model as kernels take them, and the cost of each as a function of its value.

A cell is one label of one variable. An entry gives a cell a weight in a sum. The entries of one variable in one sum
form a term, whose value is the weight of the variable's label, or 0 if that has no entry. Every cost is convex in
the sum's value.
"""

from __future__ import annotations

import math
from math import inf
from typing import Annotated, Any, NamedTuple

import numpy as np

from _mapinterop_runtime.indices import order_by
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.precision import SEARCH_ERROR, SUM_ERROR
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Float64s, Int32s, Int64s
from mapinterop.plugin import Array, SumBlock, offsets_of

# The first four fields are those of a `SumBlock`. The sum can lie from `least` to `most`, no term spans more than
# `widest`, and `size` bounds the magnitude of any partial sum. A noisy sum's cost is measured from `low`.
_REALS = ("low", "high", "slope", "curvature", "least", "most", "widest", "size")
SUM = np.dtype([(name, "f8") for name in _REALS] + [("is_noisy", "i4"), ("is_whole", "i4")])

_EXACT_BELOW = 2.0**53

# A finite penalty is lowered until no cost of its sum is above this, so that nothing overflows. Bounds stay true.
_LARGEST_COST = 1e290


class Sums(NamedTuple):
    """All sums. Terms ascend by sum and variable, and a term's entries by cell."""

    records: Annotated[Array, SUM]
    term_at: Int64s  # by sum
    term_owners: Int32s
    term_variables: Int32s
    entry_at: Int64s  # by term
    entry_terms: Int32s
    entry_cells: Int32s
    entry_weights: Float64s
    cell_entry_at: Int64s
    cell_entries: Int32s  # of each cell in turn
    variable_term_at: Int64s
    variable_terms: Int32s  # of each variable in turn
    longest_terms: Int32s  # by variable, the most entries in any of its terms


def joined(blocks: list[SumBlock]) -> tuple[Array, Array, Array, Array, Array]:
    """Join blocks into records of the sums, and the owners, variables, labels and weights of all entries."""
    firsts = offsets_of(np.array([len(block.low) for block in blocks], np.int64))
    records = np.zeros(firsts[-1], SUM)
    for name in _REALS[:4]:
        records[name] = np.concatenate([np.empty(0), *(getattr(block, name) for block in blocks)])
    records["is_noisy"] = np.repeat([block.is_noisy for block in blocks], np.diff(firsts))
    nothing = np.empty(0, np.int64)
    owners = np.concatenate([nothing, *(block.owners + first for block, first in zip(blocks, firsts, strict=False))])
    variables = np.concatenate([nothing, *(block.variables for block in blocks)])
    labels = np.concatenate([nothing, *(block.labels for block in blocks)])
    return records, owners, variables, labels, np.concatenate([np.empty(0), *(block.weights for block in blocks)])


def make_sums(blocks: list[SumBlock], label_at: Array, is_alive: Array) -> Sums:
    """Index these sums. Cells that are not alive lose their entries, and needless sums are dropped."""
    records, owners, variables, labels, weights = joined(blocks)
    cells = label_at[variables] + labels
    is_kept = is_alive[cells]
    keys, which = np.unique(owners[is_kept] * len(is_alive) + cells[is_kept], return_inverse=True)
    weights = np.bincount(which, weights[is_kept], len(keys)).astype(np.float64)
    owners, cells = np.divmod(keys, max(1, len(is_alive)))
    del variables, labels, which, keys

    sums = _indexed(records, owners, cells, weights, label_at)
    _measure(sums, count_living(is_alive, label_at))
    can_cost = (records["least"] < records["low"]) | (records["most"] > records["high"]) | (records["is_noisy"] != 0)
    can_cost &= (records["slope"] > 0) | (records["curvature"] > 0)
    can_cost &= ~_is_implied(records, owners, cells, weights, len(is_alive))
    if can_cost.all():
        return sums
    is_kept = can_cost[owners]
    owners = (np.cumsum(can_cost) - 1)[owners[is_kept]]
    return _indexed(records[can_cost], owners, cells[is_kept], weights[is_kept], label_at)


def count_living(is_alive: Array, label_at: Array) -> Array:
    """Count each variable's labels that are alive."""
    return np.add.reduceat(is_alive, label_at[:-1], dtype=np.int64) if len(is_alive) else label_at[:0]


def _is_implied(records: Array, owners: Array, cells: Array, weights: Array, cell_count: int) -> Array:
    """Tell which sums only let at most one of some cells be taken, all of which are in a larger such sum.

    That happens where a rule is recognised in the tables that was also given, or was recognised in another way.
    """
    count = len(records)
    sizes = np.bincount(owners, minlength=count)
    is_exclusive = (records["slope"] == inf) & (records["high"] == 1) & (np.bincount(owners, weights != 1, count) == 0)
    by_rank = np.lexsort((-np.arange(count), records["low"], sizes))
    ranks = np.argsort(by_rank)
    # Each cell names the largest of its sums. One whose cells all name the same other sum lies within that.
    best_ranks = np.full(cell_count, -1)
    np.maximum.at(best_ranks, cells, np.where(is_exclusive, ranks, -1)[owners])
    lowest = np.full(count, count)
    highest = np.full(count, -1)
    np.minimum.at(lowest, owners, best_ranks[cells])
    np.maximum.at(highest, owners, best_ranks[cells])
    others = by_rank[highest]
    has_lower_limit = (records["low"] > 0) & ((sizes < sizes[others]) | (records["low"] > records["low"][others]))
    return np.asarray(is_exclusive & (lowest == highest) & (highest > ranks) & ~has_lower_limit)


def _indexed(records: Array, owners: Array, cells: Array, weights: Array, label_at: Array) -> Sums:
    """Find the terms of entries that ascend by owner and cell, and make the lists by cell and by variable."""
    count = len(label_at) - 1
    variables = np.searchsorted(label_at, cells, "right") - 1
    starts_term = (np.diff(owners, prepend=-1) != 0) | (np.diff(variables, prepend=-1) != 0)
    entry_at = np.append(np.flatnonzero(starts_term), len(cells))
    term_variables = variables[starts_term]
    longest_terms = np.zeros(count, np.int32)
    np.maximum.at(longest_terms, term_variables, np.diff(entry_at).astype(np.int32))
    return Sums(
        records=records,
        term_at=offsets_of(np.bincount(owners[starts_term], minlength=len(records))),
        term_owners=owners[starts_term].astype(np.int32),
        term_variables=term_variables.astype(np.int32),
        entry_at=entry_at,
        entry_terms=np.cumsum(starts_term, dtype=np.int32) - 1,
        entry_cells=cells.astype(np.int32),
        entry_weights=weights,
        cell_entry_at=offsets_of(np.bincount(cells, minlength=label_at[-1])),
        cell_entries=order_by(cells, label_at[-1]).astype(np.int32),
        variable_term_at=offsets_of(np.bincount(term_variables, minlength=count)),
        variable_terms=order_by(term_variables, count).astype(np.int32),
        longest_terms=longest_terms,
    )


def term_ranges(sums: Sums, living_labels: Array) -> tuple[Array, Array]:
    """Find the least and the greatest value of each term, given how many labels of each variable are alive."""
    if len(sums.entry_weights) == 0:
        return np.empty(0), np.empty(0)
    can_be_zero = np.diff(sums.entry_at) < living_labels[sums.term_variables]
    lows = np.minimum.reduceat(sums.entry_weights, sums.entry_at[:-1])
    highs = np.maximum.reduceat(sums.entry_weights, sums.entry_at[:-1])
    return np.where(can_be_zero, lows.clip(max=0), lows), np.where(can_be_zero, highs.clip(min=0), highs)


def _measure(sums: Sums, living_labels: Array) -> None:
    """Fill in the records' ranges and sizes, and bring their limits and penalties into the form that kernels need."""
    records = sums.records
    lows, highs = term_ranges(sums, living_labels)
    records["least"] = np.bincount(sums.term_owners, lows, len(records))
    records["most"] = np.bincount(sums.term_owners, highs, len(records))
    records["size"] = np.bincount(sums.term_owners, np.maximum(-lows, highs), len(records))
    widest = np.zeros(len(records))
    np.maximum.at(widest, sums.term_owners, highs - lows)
    records["widest"] = widest

    is_fraction = sums.entry_weights != np.floor(sums.entry_weights)
    has_fractions = np.bincount(sums.term_owners[sums.entry_terms], is_fraction, len(records)) > 0
    is_noisy = records["is_noisy"] != 0
    is_whole = ~has_fractions & ~is_noisy & (records["size"] < _EXACT_BELOW)
    is_hard = records["slope"] == inf
    records["is_whole"] = is_whole
    records["low"] = np.where(is_whole & is_hard, np.ceil(records["low"]), records["low"])
    records["high"] = np.where(is_whole & is_hard, np.floor(records["high"]), records["high"])
    # A noisy sum's cost falls steeply near 0, so it is taken a little further on, where rounding cannot overstate it.
    records["low"][is_noisy] = -SUM_ERROR * (1 + records["size"][is_noisy])
    farthest = 1 + records["size"] + np.maximum(records["low"], -records["high"]).clip(min=0)
    records["slope"] = np.where(is_hard, inf, records["slope"].clip(max=_LARGEST_COST / farthest))
    records["curvature"] = records["curvature"].clip(max=_LARGEST_COST / farthest / farthest)


def has_whole_costs(records: Array) -> bool:
    """Tell whether each of these sums costs a whole number or +inf, whatever its value."""
    soft = records[records["slope"] < inf]
    numbers = [soft["low"], soft["high"], soft["slope"] + soft["curvature"], 2 * soft["curvature"]]
    return bool(soft["is_whole"].all()) and all(np.array_equal(some, np.floor(some)) for some in numbers)


@inline
def distance_of(record: Any, value: float) -> float:
    """Measure how far a sum's value is from its range."""
    return maximum(0.0, maximum(record.low - value, value - record.high))  # type: ignore[no-any-return]


@inline
def cost_of_sum(record: Any, value: float) -> float:
    """Give a sum's cost at this value."""
    if record.is_noisy:
        chance = 1.0 - math.exp(record.low - value)
        return -record.slope * math.log(chance) if chance > 0 else inf
    distance = distance_of(record, value)
    return distance * (record.slope + record.curvature * distance) if distance > 0 else 0.0


@inline
def best_value(record: Any, multiplier: float) -> float:
    """Find a value that minimises the sum's cost less the multiplier times the value. It may be infinite."""
    if record.is_noisy:
        return record.low + math.log(1.0 - record.slope / multiplier) if multiplier < 0 else inf
    beyond = 0.0
    if abs(multiplier) > record.slope:
        beyond = (abs(multiplier) - record.slope) / (2 * record.curvature) if record.curvature > 0 else inf
    return record.high + beyond if multiplier > 0 else record.low - beyond  # type: ignore[no-any-return]


@inline
def least_residual(record: Any, multiplier: float, least: float, most: float) -> float:
    """Bound from below the sum's cost less the multiplier times its value, for all values from `least` to `most`."""
    value = minimum(maximum(best_value(record, multiplier), least), most)
    if record.is_whole and value != int(value):
        below = 1.0 * int(value) - (value < 0)
        residual = minimum(_residual(record, multiplier, below), _residual(record, multiplier, below + 1))
    else:
        residual = _residual(record, multiplier, value)
    return residual - SEARCH_ERROR * (abs(multiplier) * record.size + (record.slope if record.is_noisy else 0.0))  # type: ignore[no-any-return]


@inline
def _residual(record: Any, multiplier: float, value: float) -> float:
    return cost_of_sum(record, value) * (1 - SEARCH_ERROR) - multiplier * value


@inline
def add_up(sums: Sums, label_at: Array, labeling: Array, values: Array) -> None:
    """Work out each sum's value for the labeling."""
    for owner in range(len(values)):
        values[owner] = 0.0
    for variable in range(len(labeling)):
        cell = label_at[variable] + labeling[variable]
        for k in range(sums.cell_entry_at[cell], sums.cell_entry_at[cell + 1]):
            entry = sums.cell_entries[k]
            values[sums.term_owners[sums.entry_terms[entry]]] += sums.entry_weights[entry]


def values_of(sums: Sums, label_at: Array, labeling: Array) -> Array:
    """List each sum's value for the labeling."""
    values = np.empty(len(sums.records))
    _add_up(sums, label_at, labeling, values)
    return values


def costs_at(records: Array, values: Array) -> Array:
    """List the cost of each of these sums at its value."""
    costs = np.array(values, np.float64)
    _replace_by_costs(np.ascontiguousarray(records), costs)
    return costs


def residuals_at(records: Array, multipliers: Array) -> Array:
    """List each sum's `least_residual` over its whole range. Its cost is at least that plus multiplier times value."""
    residuals = np.array(multipliers, np.float64)
    _replace_by_residuals(np.ascontiguousarray(records), residuals)
    return residuals


@stored_kernel
def _replace_by_residuals(records: Annotated[Array, SUM], multipliers: Float64s) -> None:
    for owner in range(len(multipliers)):
        record = records[owner]
        multipliers[owner] = least_residual(record, multipliers[owner], record.least, record.most)


@stored_kernel
def _add_up(sums: Sums, label_at: Int64s, labeling: Int64s, values: Float64s) -> None:
    add_up(sums, label_at, labeling, values)


@stored_kernel
def _replace_by_costs(records: Annotated[Array, SUM], values: Float64s) -> None:
    for owner in range(len(values)):
        values[owner] = cost_of_sum(records[owner], values[owner])
