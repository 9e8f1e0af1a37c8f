"""The linear assignment problem, by shortest augmenting paths (Jonker and Volgenant, 1987).

A row is a variable, and a column a place. Each row also has a column of its own, for its cells that take no place.
"""

from __future__ import annotations

from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import SUM_ERROR
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._matching.instance import NOWHERE, Matching

# A row's costs start at `at`. Its label is `label`, and `least` is its least cost with the prices.
ROW = np.dtype([("variable", "i8"), ("at", "i8"), ("label", "i8"), ("least", "f8")])

# A column is reached at `distance` by the label `via_label` of the row `via_row`.
_COLUMN = np.dtype(
    [("price", "f8"), ("distance", "f8")] + [(name, "i4") for name in ("holder", "via_row", "via_label", "is_done")]
)

_NOBODY = -1

# An estimate of time.
NS_PER_WORK = 2.0


class Assignment(NamedTuple):
    """The memory for solving one assignment problem after another."""

    rows: Annotated[Array, ROW]
    columns: Annotated[Array, _COLUMN]
    reached: Int64s  # the columns that the present search has reached; those that are done come first
    work: Int64s  # one number


def new_assignment(matching: Matching) -> Assignment:
    count = len(matching.label_at) - 1
    columns = matching.place_count + count
    return Assignment(
        np.zeros(count, ROW), np.zeros(columns, _COLUMN), np.empty(columns, np.int64), np.zeros(1, np.int64)
    )


def solve_linear(matching: Matching, costs: Array) -> tuple[Array | None, float, float]:
    """Find the matching of least total cost, given a cost for each cell.

    Returns:
        Its labeling, or None if there is no matching of finite cost; a bound that the prices prove; and the estimated
        nanoseconds.
    """
    assignment = new_assignment(matching)
    is_feasible = _solve_linear(matching, assignment, costs)
    spent_ns = NS_PER_WORK * float(assignment.work[0])
    if not is_feasible:
        return None, inf, spent_ns
    terms = np.append(assignment.rows["least"], -assignment.columns["price"])
    return assignment.rows["label"].copy(), float(terms.sum() - SUM_ERROR * np.abs(terms).sum()), spent_ns


@stored_kernel
def _solve_linear(matching: Matching, assignment: Assignment, costs: Float64s) -> bool:
    return assign_variables(matching, assignment, costs)


@inline
def assign_variables(matching: Matching, assignment: Assignment, costs: Array) -> bool:
    """Solve the problem that has a row for each variable, and a cost for each cell."""
    for variable in range(len(assignment.rows)):
        assignment.rows[variable].variable = variable
        assignment.rows[variable].at = matching.label_at[variable]
    return assign(matching, assignment, len(assignment.rows), costs)


@inline
def column_of(matching: Matching, row: int, cell: int) -> int:
    return matching.places[cell] if matching.places[cell] != NOWHERE else matching.place_count + row


@inline
def assign(matching: Matching, assignment: Assignment, count: int, costs: Array) -> bool:
    """Give each of the first so many rows a label, and tell whether that is possible at a finite cost.

    No price is negative. So the rows' `least`, less all prices, add up to a bound whatever rounding has done.
    """
    for index in range(matching.place_count + count):
        column = assignment.columns[index]
        column.price = 0.0
        column.distance = inf
        column.holder = _NOBODY
        column.is_done = 0
    pace = 0
    for row in range(count):
        before = assignment.work[0]
        if not _augment(matching, assignment, row, costs):
            return False
        pace = paced(pace + assignment.work[0] - before)
    for row in range(count):
        record = assignment.rows[row]
        first = matching.label_at[record.variable]
        record.least = inf
        for label in range(matching.label_at[record.variable + 1] - first):
            price = assignment.columns[column_of(matching, row, first + label)].price
            record.least = minimum(record.least, costs[record.at + label] + price)
    return True


@inline
def _augment(matching: Matching, assignment: Assignment, start: int, costs: Array) -> bool:
    """Give one more row a label, along a shortest path to a vacant column, which Dijkstra's algorithm finds."""
    columns = assignment.columns
    reached = 0
    done = 0
    row = start
    offset = 0.0
    while True:
        record = assignment.rows[row]
        first = matching.label_at[record.variable]
        labels = matching.label_at[record.variable + 1] - first
        for label in range(labels):
            index = column_of(matching, row, first + label)
            column = columns[index]
            distance = offset + costs[record.at + label] + column.price
            if distance < column.distance and not column.is_done:
                if column.distance == inf:
                    assignment.reached[reached] = index
                    reached += 1
                column.distance = distance
                column.via_row = row
                column.via_label = label
        if done == reached:
            return False
        assignment.work[0] += labels + reached - done
        nearest = _take_nearest(assignment, done, reached)
        done += 1
        row = columns[nearest].holder
        if row == _NOBODY:
            break
        held = costs[assignment.rows[row].at + assignment.rows[row].label]
        offset = columns[nearest].distance - held - columns[nearest].price

    length = columns[nearest].distance
    for k in range(reached):
        column = columns[assignment.reached[k]]
        if column.is_done and length > column.distance:
            column.price += length - column.distance
        column.distance = inf
        column.is_done = 0
    while row != start:
        row = columns[nearest].via_row
        record = assignment.rows[row]
        vacated = column_of(matching, row, matching.label_at[record.variable] + (record.label if row != start else 0))
        columns[nearest].holder = row
        record.label = columns[nearest].via_label
        nearest = vacated
    return True


@inline
def _take_nearest(assignment: Assignment, done: int, reached: int) -> int:
    """Move the nearest column that is not done to those that are, and return it. A vacant one wins a tie."""
    columns = assignment.columns
    best = done
    least = inf
    for k in range(done, reached):
        column = columns[assignment.reached[k]]
        if column.distance < least or (column.distance == least and column.holder == _NOBODY):
            best = k
            least = column.distance
    nearest = assignment.reached[best]
    assignment.reached[best] = assignment.reached[done]
    assignment.reached[done] = nearest
    columns[nearest].is_done = 1
    return nearest  # type: ignore[no-any-return]
