"""The integer program of a model with sums. A hard sum is a row; a soft one has a column that its tangents hold up."""

from __future__ import annotations

from collections.abc import Generator
from math import inf

import numpy as np

from _mapinterop_runtime.indices import cheapest_of_each, ragged_range
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._ilp.branch_and_cut import WHOLE
from mapinterop_solvers._ilp.clique_cuts import CliqueSeparator
from mapinterop_solvers._ilp.linear_program import NO_ROWS, Rows, pivot_ns, rows_of
from mapinterop_solvers._ilp.local_polytope import LocalPolytope, entries_of, root_ns
from mapinterop_solvers._rules.model import RuleModel
from mapinterop_solvers._rules.sums import costs_at, residuals_at, values_of
from mapinterop_solvers._rules.workbench import RuleIncumbent

# A tangent is added if a sum's column falls short of its cost by this share of the column's range.
_LEAST_SHORTFALL = 1e-9

# The slope of a cost at a real value is taken over this share of the value's distance from the sum's range.
_SECANT_SHARE = 1e-6

# An estimate of the time to look for cuts.
_NS_PER_CALL = 2e5
_NS_PER_ENTRY = 10.0


def program_entries(model: RuleModel) -> float:
    """Count about how many numbers a model's program is made from."""
    return entries_of(model.tables) + len(model.sums.entry_cells)


def first_program_ns(model: RuleModel) -> float:
    """Estimate the time of a model's first linear program."""
    rows = len(model.sums.records) + np.count_nonzero(model.tables.labels > 2)
    return root_ns(model.tables) + float(rows) * pivot_ns(float(rows), program_entries(model))


class RulePolytope(LocalPolytope):
    """The local polytope with a row for each sum. Convex costs are approached from below by cuts (Kelley, 1960)."""

    def __init__(self, incumbent: RuleIncumbent, rng: np.random.Generator) -> None:
        super().__init__(incumbent, rng)
        sums = incumbent.rules.sums
        self._sums = sums
        self._records = sums.records
        self._separator = CliqueSeparator(incumbent.rules, rng)
        owners = sums.term_owners[sums.entry_terms]
        self._linear, self._constants = self._in_columns(
            owners, sums.entry_cells, sums.entry_weights, len(sums.records)
        )
        self._row_at = offsets_of(np.bincount(self._linear.owners, minlength=len(sums.records)))
        self._soft = np.flatnonzero(sums.records["slope"] < inf)
        soft = sums.records[self._soft]
        self._dearest = np.maximum(costs_at(soft, soft["least"]), costs_at(soft, soft["most"]))
        self.widest += 2 * float(self._dearest.sum())
        self._last_values = np.empty(0)

    def _in_columns(self, owners: Array, cells: Array, weights: Array, count: int) -> tuple[Rows, Array]:
        """State sums over cells as rows without limits, and a constant for each: a binary label 0 has no column."""
        is_negated = self._label_columns[cells] < 0
        columns = self._label_columns[cells + is_negated]
        rows = rows_of(owners, columns, np.where(is_negated, -weights, weights), np.full(count, -inf), inf)
        return rows, np.bincount(owners[is_negated], weights[is_negated], count)

    def _add_sums(self) -> list[Rows]:
        """Give each soft sum a column, in units of its highest cost or of the cap. No good labeling passes that."""
        self._units = np.minimum(self._dearest, self._cap) * (1 + _LEAST_SHORTFALL)
        self._cost_columns = self._new_columns(self._units)
        self._last_values = np.empty(0)
        hard = np.flatnonzero(self._records["slope"] == inf)
        records = self._records[hard]
        rows = [self._rows(hard, _scales(records["widest"]), records["low"], records["high"])]
        soft = self._records[self._soft]
        for end in (soft["least"], soft["most"]):
            is_costly = costs_at(soft, end) > 0
            rows.append(self._tangents(np.flatnonzero(is_costly), end[is_costly]))
        return rows

    def _rows(self, owners: Array, factors: Array, lower: Array, upper: Array) -> Rows:
        """Make a row for each of these sums that holds it between two limits, and multiply it by a positive factor."""
        sizes = np.diff(self._row_at)[owners]
        entries = ragged_range(self._row_at[owners], sizes)
        return Rows(
            owners=np.arange(len(owners)).repeat(sizes),
            columns=self._linear.columns[entries],
            values=self._linear.values[entries] * factors.repeat(sizes),
            lower=(lower - self._constants[owners]) * factors,
            upper=(upper - self._constants[owners]) * factors,
        )

    def _tangents(self, which: Array, points: Array) -> Rows:
        """Make a row for each of these soft sums, which says that its column is above a line that touches its cost."""
        owners = self._soft[which]
        records = self._records[owners]
        is_over = points > records["high"]
        distances = np.abs(points - np.where(is_over, records["high"], records["low"]))
        # A whole sum's line goes through the costs of the two whole values around the point.
        is_whole = records["is_whole"] != 0
        first = np.where(is_whole, np.where(is_over, np.ceil(points - WHOLE) - 1, np.floor(points + WHOLE)), points)
        steps = np.where(
            is_whole, 1.0, _SECANT_SHARE * distances * np.where(is_over | (records["is_noisy"] != 0), 1, -1)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            slopes = (costs_at(records, first + steps) - costs_at(records, first)) / ((first + steps) - first)
        slopes = np.where(np.isfinite(slopes), slopes, np.where(is_over, 1, -1) * records["slope"])

        # Whatever the slope is, the line that `residuals_at` puts below the cost is true.
        scales = _scales(np.maximum(np.abs(slopes) * records["widest"], self._units[which]))
        sums = self._rows(owners, np.ones(len(owners)), np.zeros(len(owners)), np.zeros(len(owners)))
        lower = (residuals_at(records, slopes) + slopes * self._constants[owners]) * scales
        return rows_of(
            np.append(sums.owners, np.arange(len(owners))),
            np.append(sums.columns, self._cost_columns[which]),
            np.append(-(slopes * scales)[sums.owners] * sums.values, self._units[which] * scales),
            lower,
            inf,
        )

    def cuts(self, values: Array, is_thorough: bool) -> Generator[float, None, Rows]:
        """Find the tables' cuts, tangents where a sum's column is too low, broken hard sums, and broken cliques."""
        if np.array_equal(values, self._last_values):
            return NO_ROWS  # The last cuts were broken by less than the tolerance of the linear program.
        self._last_values = values
        of_tables = (yield from super().cuts(values, is_thorough)) if len(self._pairs.ends) else NO_ROWS
        yield _NS_PER_CALL + _NS_PER_ENTRY * len(self._linear.values)
        linear = self._linear
        points = self._constants + np.bincount(
            linear.owners, linear.values * values[linear.columns], len(self._records)
        )
        breaches = NO_ROWS
        if np.all(np.abs(values[: self.decisions] - 0.5) >= 0.5 - WHOLE):
            labeling = cheapest_of_each(-self._fractions(values), self._model.label_at)
            points = values_of(self._sums, self._model.label_at, labeling)
            breaches = self._no_goods(labeling, np.flatnonzero(costs_at(self._records, points) >= self._cap))
        points = points.clip(self._records["least"], self._records["most"])[self._soft]
        shortfalls = costs_at(self._records[self._soft], points) - self._units * values[self._cost_columns]
        which = np.flatnonzero(shortfalls > _LEAST_SHORTFALL * self._units)
        of_cliques = yield from self._clique_cuts(values)
        return of_tables.joined(self._tangents(which, points[which]), breaches, of_cliques)

    def _clique_cuts(self, values: Array) -> Generator[float, None, Rows]:
        cliques, spent_ns = self._separator.broken(self._fractions(values))
        yield spent_ns
        if not cliques:
            return NO_ROWS
        cells = np.concatenate(cliques)
        owners = np.repeat(np.arange(len(cliques)), [len(clique) for clique in cliques])
        rows, constants = self._in_columns(owners, cells, np.ones(len(cells)), len(cliques))
        return rows._replace(upper=1 - constants)

    def _no_goods(self, labeling: Array, owners: Array) -> Rows:
        """Make a row for each of these sums, which says that one of its variables must leave the labeling."""
        sizes = np.diff(self._sums.term_at)[owners]
        variables = self._sums.term_variables[ragged_range(self._sums.term_at[owners], sizes)]
        cells = self._model.label_at[variables] + labeling[variables]
        rows, constants = self._in_columns(
            np.arange(len(owners)).repeat(sizes), cells, np.ones(len(cells)), len(owners)
        )
        return rows._replace(upper=sizes - 1 - constants)


def _scales(sizes: Array) -> Array:
    """Find the powers of two that bring rows with coefficients of these sizes to about 1, without any rounding."""
    _, exponents = np.frexp(np.where(sizes > 0, sizes, 1.0))
    return np.asarray(np.ldexp(1.0, 1 - exponents.clip(min=-900)))
