"""A bound for quadratic assignment: that of Gilmore (1962) and Lawler (1963), raised by Hahn and Grant's (1998) ascent.

For each cell, a linear assignment finds the least that its row can cost, and moves that to the cell itself. One more,
on the cells, moves cost to the bound. What is left goes back into the rows, and the next pass starts from that.
"""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import SEARCH_ERROR
from _mapinterop_runtime.scalars import maximum
from _mapinterop_runtime.signatures import Float64s
from mapinterop.plugin import Array
from mapinterop_solvers._matching.hungarian import (
    NS_PER_WORK,
    Assignment,
    assign,
    assign_variables,
    column_of,
    new_assignment,
)
from mapinterop_solvers._matching.instance import Matching, rows_of
from mapinterop_solvers._primal.slices import Work
from mapinterop_solvers._rules.model import RuleModel

# The rows take 8 bytes for each entry, so the bound is made for at most so many.
MOST_ENTRIES = 2**25

# Estimates of time: of a pass beside its assignments, and of one with them before it has run.
_NS_PER_ENTRY = 8.0
FIRST_PASS_NS_PER_ENTRY = 30.0

# A pass is made in slices of about so many entries.
_ENTRIES_PER_SLICE = 2**18


class QuadraticBound:
    """The ascent on one matching.

    Attributes:
        bound: What the passes so far have proved.
    """

    def __init__(self, matching: Matching, model: RuleModel, cap: float) -> None:
        """Any cost above the cap counts as that, since its rounding errors would come off the bound."""
        self._matching = matching
        self._rows = rows_of(matching, model, np.float64, cap, same_place=inf)
        self._rows *= 0.5  # Each pair is in the rows of both of its cells.
        self._assignment = new_assignment(matching)
        unaries = model.unaries()
        self._cell_costs = np.where(unaries < inf, unaries.clip(max=cap), inf)
        self._total = model.constant()
        self._passes = 0
        self.bound = -inf

    def ascend(self) -> Work:
        """Make one pass. The first gives the bound of Gilmore and Lawler."""
        matching = self._matching
        assignment = self._assignment
        cells = len(self._cell_costs)
        step = max(1, cells * _ENTRIES_PER_SLICE // matching.entries)
        if self._passes:
            _spread(matching, self._rows, self._cell_costs)
        largest = 0.0
        for first in range(0, cells, step):
            end = min(cells, first + step)
            assignment.work[0] = 0
            size = _concentrate(matching, assignment, self._rows, self._cell_costs, first, end, self._passes > 0)
            largest = max(largest, size)
            entries = float(matching.row_at[end] - matching.row_at[first])
            yield NS_PER_WORK * float(assignment.work[0]) + _NS_PER_ENTRY * entries
        totals = np.empty(2)
        _collect(matching, assignment, self._cell_costs, totals)
        gain, size = totals.tolist()
        # A labeling has a term for each link and each variable, and each has been rounded a few times in this pass.
        terms = len(matching.links) + len(assignment.rows)
        self._total += gain - SEARCH_ERROR * (terms * max(largest, size) + abs(self._total))
        self._passes += 1
        self.bound = max(self.bound, self._total)


@stored_kernel
def _concentrate(
    matching: Matching, assignment: Assignment, rows: Float64s, costs: Float64s, first: int, end: int, pulls: bool
) -> float:
    """Move the least cost of each of these cells' rows to the cell. Returns the largest magnitude that came up.

    If it `pulls`, a row first takes over what its pairs cost in the rows of their other cells.
    """
    largest = 0.0
    pace = 0
    for cell in range(first, end):
        variable = matching.owners[cell]
        count = matching.link_at[variable + 1] - matching.link_at[variable]
        if costs[cell] == inf:
            continue
        for k in range(count):
            link = matching.links[matching.link_at[variable] + k]
            at = matching.row_at[cell] + link.offset
            assignment.rows[k].variable = link.other
            assignment.rows[k].at = at
            for label in range(matching.label_at[link.other + 1] - matching.label_at[link.other]):
                other = matching.label_at[link.other] + label
                mirror = matching.row_at[other] + link.back + cell - matching.label_at[variable]
                if costs[other] == inf:
                    rows[at + label] = inf
                elif pulls:
                    rows[at + label] += rows[mirror]
                    rows[mirror] = 0.0
        gain = inf
        if assign(matching, assignment, count, rows):
            gain, size = _reduce(matching, assignment, count, rows)
            largest = maximum(largest, size + abs(costs[cell]))
        costs[cell] += gain
        pace = paced(pace + 8 * (matching.row_at[cell + 1] - matching.row_at[cell]))
    return largest


@inline
def _reduce(matching: Matching, assignment: Assignment, count: int, costs: Array) -> tuple[float, float]:
    """Replace a solved assignment's costs by its reduced costs. Returns its bound, and the size of the numbers."""
    total = 0.0
    size = 0.0
    for row in range(count):
        record = assignment.rows[row]
        first = matching.label_at[record.variable]
        total += record.least
        size += abs(record.least)
        for label in range(matching.label_at[record.variable + 1] - first):
            price = assignment.columns[column_of(matching, row, first + label)].price
            costs[record.at + label] = (costs[record.at + label] + price) - record.least
    for column in range(matching.place_count + count):
        total -= assignment.columns[column].price
        size += assignment.columns[column].price
    return total, size


@stored_kernel
def _collect(matching: Matching, assignment: Assignment, costs: Float64s, totals: Float64s) -> None:
    """Move the least cost of a matching out of the cells. `totals` gets that cost, and the size of the numbers."""
    totals[0] = inf
    totals[1] = 0.0
    if assign_variables(matching, assignment, costs):
        totals[0], totals[1] = _reduce(matching, assignment, len(assignment.rows), costs)


@stored_kernel
def _spread(matching: Matching, rows: Float64s, costs: Float64s) -> None:
    """Share each cell's cost out among the links of its row."""
    for cell in range(len(costs)):
        links = matching.link_at[matching.owners[cell] + 1] - matching.link_at[matching.owners[cell]]
        if links and costs[cell] < inf:
            share = costs[cell] / links
            for at in range(matching.row_at[cell], matching.row_at[cell + 1]):
                rows[at] += share
            costs[cell] = 0.0
