"""The integer program of a tabular model: a column for each label and each entry, which must agree.

Three cases take fewer columns for the same relaxation. A binary variable has one, for its label 1. A pair of binary
variables has one, which says that they differ. An attractive Potts function has one for each label to agree on.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import cheapest_of_each
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, Batch, Kind
from mapinterop_solvers._exact.cycles import odd_cycles
from mapinterop_solvers._exact.projections import likely_labels, projected_edges
from mapinterop_solvers._ilp.linear_program import NO_ROWS, LinearProgram, Rows, pivot_ns, rows_of
from mapinterop_solvers._models.formulas import POTTS
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.tabular import arrays_of, expanded_sizes

# A cut must be broken by this much.
_LEAST_VIOLATION = 0.02
# The search for one cycle may scan so many arcs: more, as long as few cycles are found. Only the root has the last.
_REACHES = (100, 1000, 20_000)
_MOST_CUTS_PER_EDGE = 0.5
_NONE = -1


class _Pairs(NamedTuple):
    """The factors on two variables that have tables. A table's columns are in `cell_columns`, from `cells` on."""

    ends: Array
    differing: Array  # the column of a binary pair, or _NONE
    cells: Array


def _is_compact_potts(model: TabularModel) -> Array:
    """Tell which factors are attractive Potts functions that are larger than a binary pair."""
    is_compact = (model.kinds == POTTS) & (expanded_sizes(model) > 4)
    weight, equal = (model.values[model.table_at[is_compact] + k] for k in (0, 1))
    is_compact[is_compact] = (equal <= weight) & (equal < inf)
    return np.asarray(is_compact)


def entries_of(model: TabularModel) -> float:
    """Count about how many numbers a model's program is made from."""
    widths = np.bincount(model.owners, model.labels[model.variables], len(model.kinds))
    return float(np.where(_is_compact_potts(model), widths, expanded_sizes(model)).sum())


def root_ns(model: TabularModel) -> float:
    """Estimate the time of a model's first linear program, with a pivot for every second row."""
    rows = float((model.labels[model.variables] - 1)[np.diff(model.scope_at)[model.owners] > 1].sum())
    return 0.5 * rows * pivot_ns(rows, entries_of(model))


class LocalPolytope:
    """The `Formulation` of a tabular model, with cycle inequalities as its cuts."""

    rounded_fractions: Array | None = None  # of each label, in the last solution that was rounded

    def __init__(self, incumbent: ModelIncumbent, rng: np.random.Generator) -> None:
        self._incumbent = incumbent
        self._model = incumbent.model
        self._rng = rng
        model = self._model
        has_column = np.ones(model.label_at[-1], bool)
        has_column[model.label_at[:-1][model.labels == 2]] = False
        self._label_columns = np.where(has_column, np.cumsum(has_column) - 1, _NONE)
        self.decisions = int(has_column.sum())
        self.floor = 0.0
        self.widest = 0.0
        for _, least, excess in self._factors():
            self.floor += float(least.sum())
            self.widest += 2 * float(np.where(excess < inf, excess, 0).max(axis=1).sum())
        self.widest = max(self.widest, 2.0**-30 * abs(self.floor)) or 1.0

    def _factors(self) -> Iterator[tuple[Batch, Array, Array]]:
        """Yield batches with their least costs and their rows of excesses. A compact Potts function has one."""
        model = self._model
        is_compact = _is_compact_potts(self._model)
        arrays = arrays_of(model)
        for batch in arrays.batches(np.flatnonzero(~is_compact)):
            checkpoint()
            tables = arrays.tables(batch).reshape(len(batch.factors), -1)
            least = tables.min(axis=1)
            yield batch._replace(kind=Kind.TABLE), least, tables - np.where(least < inf, least, 0)[:, None]
        for batch in arrays.batches(np.flatnonzero(is_compact)):
            weight, equal = (model.values[model.table_at[batch.factors] + k] for k in (0, 1))
            yield batch, equal, (weight - equal)[:, None]

    def program(self, cap: float) -> LinearProgram:
        """Make the relaxation. An entry that reaches the cap gets no column, as no good labeling has it."""
        model = self._model
        self._cap = min(cap, 2 * self.widest)
        self._constant = self.floor
        self._count = self.decisions
        self._costs: list[tuple[Array, Array]] = [(np.empty(0, np.int64), np.empty(0))]
        self._pair_parts = [_Pairs(np.empty((0, 2), np.int64), *np.empty((2, 0), np.int64))]
        self._cell_parts = [np.empty(0, np.int64)]
        columns = self._label_columns[np.repeat(model.labels != 2, model.labels)]
        wide = model.labels[model.labels != 2]
        rows = [rows_of(np.repeat(np.arange(len(wide)), wide), columns, 1.0, np.ones(len(wide)), 1.0)]
        for batch, _, excess in self._factors():
            if batch.kind == Kind.POTTS:
                rows += self._add_potts(batch, np.minimum(excess[:, 0], self._cap))
            elif len(batch.shape) == 1:
                rows += self._add_unaries(batch.scopes[:, 0], excess)
            elif batch.shape == (2, 2):
                rows += self._add_binary_pairs(batch.scopes, excess)
            elif batch.shape:
                rows += self._add_tables(batch.scopes, batch.shape, excess)
        self._pairs = _Pairs(*map(np.concatenate, zip(*self._pair_parts, strict=True)))
        self._cell_columns = np.concatenate(self._cell_parts)
        whole_columns = self._count
        sums = NO_ROWS.joined(*self._add_sums())
        columns, costs = map(np.concatenate, zip(*self._costs, strict=True))
        costs = np.bincount(columns, costs, self._count) + 0.0
        fractional_columns = self._count - whole_columns
        return LinearProgram(self._constant, costs, NO_ROWS.joined(*rows, sums), fractional_columns, len(sums.lower))

    def _add_sums(self) -> list[Rows]:
        """Add the columns of a subclass's sums, which may be fractional, and return their rows."""
        return []

    def _new_columns(self, costs: Array) -> Array:
        columns = self._count + np.arange(len(costs))
        self._count += len(costs)
        self._costs.append((columns, costs))
        return columns

    def _column(self, variables: Array, label: Array | int) -> Array:
        """Give each label's column, or _NONE for the label 0 of a binary variable."""
        return np.asarray(self._label_columns[np.add(self._model.label_at[variables], label)])

    def _add_unaries(self, variables: Array, excess: Array) -> list[Rows]:
        """Add the costs of unaries, and return rows that rule out their labels at the cap."""
        labels = excess.shape[1]
        is_dead = excess >= self._cap
        excess = np.where(is_dead, 0.0, excess)
        if labels == 2:
            self._constant += float(excess[:, 0].sum())
            self._costs.append((self._column(variables, 1), excess[:, 1] - excess[:, 0]))
        else:
            self._costs.append((self._column(variables[:, None], np.arange(labels)).ravel(), excess.ravel()))
        owners, dead = np.nonzero(is_dead)
        return [self._tied(np.empty(0, np.int64), np.empty(0, np.int64), variables[owners], dead, is_equal=True)]

    def _tied(self, owners: Array, columns: Array, variables: Array, labels: Array, is_equal: bool) -> Rows:
        """Make a row for each label, in which some columns add up to its fraction, or to at most that."""
        own = self._column(variables, labels)
        is_negated = own == _NONE
        own = np.where(is_negated, self._column(variables, is_negated), own)
        values = np.append(np.ones(len(owners)), np.where(is_negated, 1.0, -1.0))
        lower = is_negated if is_equal else np.full(len(own), -inf)
        return rows_of(np.append(owners, np.arange(len(own))), np.append(columns, own), values, lower, is_negated)

    def _add_potts(self, batch: Batch, rewards: Array) -> list[Rows]:
        """Add a column for each label that a Potts function's variables could agree on, and return its rows."""
        labels = min(batch.shape)
        self._constant = self._constant + float(rewards.sum())
        columns = self._new_columns(-np.repeat(rewards, labels))
        owners = np.arange(len(columns))
        return [self._tied(owners, columns, np.repeat(v, labels), owners % labels, False) for v in batch.scopes.T]

    def _add_binary_pairs(self, scopes: Array, excess: Array) -> list[Rows]:
        """Add a column for each pair that says that its ends differ, and return its rows.

        Of the four inequalities that tie it to its ends, only the two that work against its cost come now. The others
        are cuts.
        """
        is_dead = excess >= self._cap
        neither, only_v, only_u, both = np.where(is_dead, 0.0, excess).T
        u = self._column(scopes[:, 0], 1)
        v = self._column(scopes[:, 1], 1)
        weights = only_u + only_v - neither - both
        self._constant += float(neither.sum())
        self._costs += [(u, (only_u - only_v + both - neither) / 2), (v, (only_v - only_u + both - neither) / 2)]
        differing = self._new_columns(weights / 2)
        self._pair_parts.append(_Pairs(scopes.astype(np.int64), differing, np.zeros_like(differing)))
        is_needed = is_dead.any(axis=1, keepdims=True) | ((weights > 0)[:, None] == [False, True, True, False])
        pairs, cells = np.nonzero(is_needed)
        rows = _pair_rows(np.column_stack([differing, u, v])[pairs], cells)
        return [rows._replace(upper=np.where(is_dead[pairs, cells], rows.lower, inf))]

    def _add_tables(self, scopes: Array, shape: tuple[int, ...], excess: Array) -> list[Rows]:
        """Add a column for each entry, and return the rows that make their marginals the labels' fractions."""
        factors, cells = np.nonzero(excess < self._cap)
        columns = self._new_columns(excess[factors, cells])
        rows = []
        if len(shape) == 2:
            by_cell = np.full(excess.shape, _NONE)
            by_cell[factors, cells] = columns
            places = sum(map(len, self._cell_parts)) + excess.shape[1] * np.arange(len(scopes))
            self._pair_parts.append(_Pairs(scopes.astype(np.int64), np.full(len(scopes), _NONE), places))
            self._cell_parts.append(by_cell.ravel())
        for axis, labels in enumerate(np.unravel_index(cells, shape)):
            skipped = int(axis > 0)  # the row of label 0 follows from the others
            count = shape[axis] - skipped
            kept = labels >= skipped
            owners = (factors * count + labels - skipped)[kept]
            all_labels = np.arange(skipped, shape[axis])
            variables = np.repeat(scopes[:, axis], count)
            rows.append(self._tied(owners, columns[kept], variables, np.tile(all_labels, len(scopes)), True))
        return rows

    def _fractions(self, values: Array) -> Array:
        """Give each label's value in a solution."""
        fractions = values[self._label_columns]
        negated = np.flatnonzero(self._label_columns == _NONE)
        fractions[negated] = 1 - fractions[negated + 1]
        return fractions

    def round(self, values: Array) -> float:
        """Offer each variable's likeliest label, with ties to the incumbent's. Returns the estimated nanoseconds."""
        model = self._model
        incumbent = self._incumbent
        fractions = self._fractions(values)
        self.rounded_fractions = fractions.clip(0, 1)
        fractions[model.label_at[:-1] + incumbent.labeling] += 1e-3
        incumbent.offer(cheapest_of_each(-fractions, model.label_at))
        return 1e5 + 20.0 * len(model.variables)

    def cuts(self, values: Array, is_thorough: bool) -> Generator[float, None, Rows]:
        """Find broken cycle inequalities, on whether variables have their likely labels (Sontag and Jaakkola, 2007)."""
        model = self._model
        pairs = self._pairs
        fractions = self._fractions(values)
        is_binary = pairs.differing != _NONE
        triples = np.column_stack([pairs.differing[is_binary], self._column(pairs.ends[is_binary], 1)])
        broken, kinds = np.nonzero(values[triples] @ _PAIR_ROWS[:, :3].T < _PAIR_ROWS[:, 3] - _LEAST_VIOLATION)
        variables, labels = likely_labels(model.labels, fractions)
        which, ends = projected_edges(variables, pairs.ends, len(model.labels))
        cells = pairs.cells[which] + labels[ends[:, 0]] * model.labels[variables[ends[:, 1]]] + labels[ends[:, 1]]
        # Two events differ by the sum of their fractions, less twice the fraction of both.
        both = np.append(self._cell_columns, _NONE)[np.where(is_binary[which], -1, cells)]
        is_binary = is_binary[which]
        columns = np.column_stack(
            [self._column(variables, labels)[ends], np.where(is_binary, pairs.differing[which], both)]
        )
        weights = np.where(is_binary[:, None], [0.0, 0.0, 1.0], [1.0, 1.0, -2.0]) * (columns != _NONE)
        differing = (weights * values[columns]).sum(axis=1)
        sources = self._rng.permutation(len(variables))
        reaches = _REACHES if is_thorough else _REACHES[:2]
        for reach in reaches:
            cycles = odd_cycles(len(variables), ends, differing, sources, _LEAST_VIOLATION, reach)
            yield 3e5 + cycles.spent_ns
            if 10 * len(cycles.queries) > len(variables):
                break
        cycles = cycles.select(np.arange(min(len(cycles.queries), 50 + int(_MOST_CUTS_PER_EDGE * len(pairs.ends)))))
        is_odd = cycles.edges < 0
        edges = np.maximum(cycles.edges, ~cycles.edges)
        lower = 1 - np.bincount(cycles.owners, is_odd, len(cycles.queries))
        signed = np.where(is_odd[:, None], -weights[edges], weights[edges]).ravel()
        cuts = rows_of(np.repeat(cycles.owners, 3), columns[edges].clip(min=0).ravel(), signed, lower, inf)
        return cuts.joined(_pair_rows(triples[broken], kinds))


# That no entry's fraction is negative: the weights of a binary pair's column and its two ends, and their least sum.
_PAIR_ROWS = np.array([[-1.0, -1, -1, -2], [1, -1, 1, 0], [1, 1, -1, 0], [-1, 1, 1, 0]])


def _pair_rows(triples: Array, kinds: Array) -> Rows:
    owners = np.repeat(np.arange(len(kinds)), 3)
    return rows_of(owners, triples.ravel(), _PAIR_ROWS[kinds, :3].ravel(), _PAIR_ROWS[kinds, 3], inf)
