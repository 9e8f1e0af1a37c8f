"""A linear program over columns from 0 to 1. HiGHS solves it, and no bound rests on HiGHS being right.

Any multipliers of the rows give a true bound (Neumaier and Shcherbina, 2004). So the bound is computed here, from
those that HiGHS returns, and its tolerances can only make that weaker.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from math import inf
from typing import Any, NamedTuple

import numpy as np

from _mapinterop_runtime.indices import distinct
from _mapinterop_runtime.precision import DUAL_BOUND_ERROR
from _mapinterop_runtime.stopping import checkpoint, seconds_left
from mapinterop.plugin import Array, offsets_of

# Costs are scaled to at most this for HiGHS, whose tolerances are absolute.
_LARGEST_COST = 2.0**14
# HiGHS runs in slices of this length, but with at least so many pivots, since each begins by factorising the basis.
_SLICE_NS = 4e7
_LEAST_PIVOTS = 50
# On a large program a slice is longer, so that its pivots take so many times as long as the call itself.
_CALLS_PER_SLICE = 8
# Estimates of a call's time without its pivots. A line is a row or a column.
_NS_PER_CALL = 4e5
_NS_PER_LINE = 450.0
# Sums that overlap fill the factors of the basis, so a pivot takes about this long for each pair of tight ones.
_NS_PER_PAIR_OF_SUMS = 0.5
_OPTIONS = {"output_flag": False, "presolve": "off", "solver": "simplex", "parallel": "off"}


class Rows(NamedTuple):
    """Sparse rows `lower <= the sum of values * columns <= upper`. `owners` has each entry's row, ascending."""

    owners: Array
    columns: Array
    values: Array
    lower: Array
    upper: Array

    def joined(self, *others: Rows) -> Rows:
        parts = (self, *others)
        firsts = offsets_of(np.array([len(part.lower) for part in parts]))
        shifted = [part._replace(owners=part.owners + first) for part, first in zip(parts, firsts, strict=False)]
        return Rows(*map(np.concatenate, zip(*shifted, strict=True)))

    def select(self, kept: Array) -> Rows:
        entries = kept[self.owners]
        owners = (np.cumsum(kept) - 1)[self.owners[entries]]
        return Rows(owners, self.columns[entries], self.values[entries], self.lower[kept], self.upper[kept])


def rows_of(owners: Array, columns: Array, values: Array | float, lower: Array, upper: Array | float) -> Rows:
    """Make rows from entries in any order. Those in one place are added up."""
    width = int(columns.max(initial=0)) + 1
    places, which = np.unique(owners.astype(np.int64) * width + columns, return_inverse=True)
    sums = np.bincount(which, np.broadcast_to(values, which.shape), len(places)).astype(np.float64)
    places = places[sums != 0]
    limits = (lower.astype(np.float64), np.full(len(lower), upper, np.float64))
    return Rows(places // width, (places % width).astype(np.int32), sums[sums != 0], *limits)


NO_ROWS = rows_of(np.empty(0, np.int64), np.empty(0, np.int64), 1.0, np.empty(0), inf)


class Solution(NamedTuple):
    bound: float  # true within the columns' limits, and +inf only if nothing is feasible there
    values: Array | None  # None if it was cut off, or not solved to the end
    reduced_costs: Array  # moving a column to its other limit adds the magnitude to the bound


def pivot_ns(rows: float, columns: float) -> float:
    """Estimate the time of one pivot."""
    return 20_000.0 + 14.0 * rows + 1.0 * columns


class LinearProgram:
    """A program in HiGHS, with a copy of its rows from which bounds are certified."""

    def __init__(
        self, constant: float, costs: Array, rows: Rows, fractional_columns: int = 0, sum_rows: int = 0
    ) -> None:
        """At a labeling every column is 0 or 1, but for so many at the end. The last `sum_rows` come from rules."""
        import highspy

        self._status = highspy.HighsModelStatus
        self._highs = highspy.Highs()
        self._error = highspy.HighsStatus.kError
        for option in _OPTIONS.items():
            self._set(*option)
        self.whole_columns = len(costs) - fractional_columns
        self._constant = constant
        self._costs = costs
        self._unit = math.ldexp(1 / _LARGEST_COST, math.frexp(np.abs(costs).max(initial=0))[1])
        self.lower = np.zeros(len(costs))
        self.upper = np.ones(len(costs))
        self._loaded = np.empty(0, np.int64)  # the columns that HiGHS has
        self._places = np.full(len(costs), -1, np.int32)  # by column, its place among those
        self.rows = NO_ROWS
        self._idle = np.empty(0, np.int64)  # for how many solves each row has had no multiplier
        self.add(rows)
        self._own_rows = len(rows.lower)
        self._sum_rows = slice(self._own_rows - sum_rows, self._own_rows)

    def add(self, rows: Rows) -> None:
        self._load(distinct(rows.columns[self._places[rows.columns] < 0]))
        columns = self._places[rows.columns]
        starts = offsets_of(np.bincount(rows.owners, minlength=len(rows.lower)))[:-1].astype(np.int32)
        self._highs.addRows(len(starts), rows.lower, rows.upper, len(rows.values), starts, columns, rows.values)
        self.rows = self.rows.joined(rows)
        self._idle = np.append(self._idle, np.zeros(len(starts), np.int64))

    def _load(self, columns: Array) -> None:
        """Give HiGHS these columns. It gets one only when a row has it, which most edges of a multicut never are."""
        self._places[columns] = len(self._loaded) + np.arange(len(columns))
        self._loaded = np.append(self._loaded, columns)
        costs = self._costs[columns] / self._unit
        nothing = np.empty(0, np.int32)
        self._highs.addCols(len(costs), costs, self.lower[columns], self.upper[columns], 0, nothing, nothing, costs[:0])

    def drop_idle_cuts(self, values: Array, patience: int) -> None:
        """Drop the cuts that have been of no use for so many solves, and are slack at the last solution."""
        rows = self.rows
        sums = np.bincount(rows.owners, rows.values * values[rows.columns], len(rows.lower))
        is_idle = (self._idle >= patience) & (sums > rows.lower + 1e-4) & (sums < rows.upper - 1e-4)
        is_idle[: self._own_rows] = False
        if 20 * np.count_nonzero(is_idle) > len(is_idle):
            self._highs.deleteRows(int(is_idle.sum()), np.flatnonzero(is_idle).astype(np.int32))
            self.rows = rows.select(~is_idle)
            self._idle = self._idle[~is_idle]

    def limit(self, lower: Array, upper: Array) -> None:
        """Set the columns' limits."""
        changed = np.flatnonzero(((lower != self.lower) | (upper != self.upper)) & (self._places >= 0))
        self._highs.changeColsBounds(len(changed), self._places[changed], lower[changed], upper[changed])
        self.lower = lower.copy()
        self.upper = upper.copy()

    def solve(
        self, cutoff: float, most_pivots: float = inf, report: Callable[[float], None] | None = None
    ) -> Generator[float, None, Solution]:
        """Run the dual simplex method from the last basis, until the bound passes `cutoff`.

        It yields its estimated nanoseconds, and `report` gets the bounds along the way.
        """
        values = np.where(self._costs < 0, self.upper, self.lower)
        columns = len(self._loaded)
        if columns == 0:
            return self._certified(np.zeros(len(self.rows.lower)))._replace(values=values)
        # Cuts that are many beside the columns make the basis dense.
        density = 1 + 2 * (len(self.rows.lower) - self._own_rows) / len(self._costs)
        ns_per_pivot = density * pivot_ns(len(self.rows.lower), columns)
        call_ns = _NS_PER_CALL + _NS_PER_LINE * (len(self.rows.lower) + columns)
        pivots = max(_LEAST_PIVOTS, int(max(_SLICE_NS, _CALLS_PER_SLICE * call_ns) / ns_per_pivot))
        status = self._status.kIterationLimit
        settled = self._constant + float((self._costs * values)[self._places < 0].sum())
        self._set("objective_bound", (cutoff - settled) / self._unit)
        # HiGHS can circle on degenerate programs, and no honest solve takes this many pivots.
        pivots_left = int(min(most_pivots, 10_000 + 100 * (len(self.rows.lower) + len(self._costs))))
        multipliers = np.zeros(len(self.rows.lower))
        while pivots_left > 0 and status in (self._status.kIterationLimit, self._status.kTimeLimit):
            checkpoint()
            self._set("simplex_iteration_limit", min(pivots, pivots_left))
            self._set("time_limit", self._highs.getRunTime() + max(seconds_left(), 0.02))
            self._run()
            status = self._highs.getModelStatus()
            done = max(0, self._highs.getInfo().simplex_iteration_count)
            pivots_left -= max(1, done)
            multipliers = self._multipliers()
            if report is not None and status != self._status.kOptimal:
                report(self._certified(multipliers).bound)
            tight_sums = int(np.count_nonzero(multipliers[self._sum_rows]))
            yield call_ns + (ns_per_pivot + _NS_PER_PAIR_OF_SUMS * tight_sums**2) * done
        if status == self._status.kInfeasible and self._is_proved_infeasible():
            return Solution(inf, None, np.zeros(len(self._costs)))
        self._idle = np.where(multipliers == 0, self._idle + 1, 0)
        if status != self._status.kOptimal:
            return self._certified(multipliers)
        values[self._loaded] = self._highs.getSolution().col_value
        return self._certified(multipliers)._replace(values=values)

    def _run(self) -> None:
        """Run HiGHS, and leave no scheduler behind: that would fix the thread count of the program's own later runs."""
        self._set("threads", 1)
        if self._highs.run() != self._error:
            self._highs.resetThreadScheduler(True)
            return
        # HiGHS refuses to start if the program has made a scheduler with more threads. With 0, it takes that one.
        self._set("threads", 0)
        self._highs.run()

    def _multipliers(self) -> Array:
        answer = self._highs.getSolution()
        return self._unit * np.array(answer.row_dual) if answer.dual_valid else np.zeros(len(self._idle))

    def _is_proved_infeasible(self) -> bool:
        """Check HiGHS's Farkas ray: with all costs 0, a positive bound leaves no room for any solution."""
        _, has_ray, ray = self._highs.getDualRay()
        nothing = np.zeros(len(self._costs))
        return bool(has_ray) and any(self._bound(nothing, sign * np.asarray(ray))[0] > 0 for sign in (1, -1))

    def _certified(self, multipliers: Array) -> Solution:
        bound, reduced_costs = self._bound(self._costs, multipliers)
        return Solution(self._constant + bound, None, reduced_costs)

    def _bound(self, costs: Array, multipliers: Array) -> tuple[float, Array]:
        """Compute the Lagrangian bound of any multipliers, less its rounding error; and the reduced costs."""
        rows = self.rows
        limits = np.where(multipliers > 0, rows.lower, rows.upper)
        is_usable = np.isfinite(limits) & np.isfinite(multipliers)
        multipliers = np.where(is_usable, multipliers, 0.0)
        limits = np.where(is_usable, limits, 0.0)
        terms = rows.values * multipliers[rows.owners]
        paid = multipliers * limits
        reduced = costs - np.bincount(rows.columns, terms, len(costs))
        bound = paid.sum() + (reduced * np.where(reduced < 0, self.upper, self.lower)).sum()
        terms_size = np.abs(terms).sum() + np.abs(paid).sum() + np.abs(costs).sum()
        return float(bound - DUAL_BOUND_ERROR * terms_size), reduced

    def _set(self, name: str, value: Any) -> None:
        self._highs.setOptionValue(name, value)
