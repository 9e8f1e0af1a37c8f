"""A tabular model as clauses, and as literals that each cost a weight if they are true.

Each label has a literal. Each distinct cost of a factor has one that says "at least this", weighted with the step from
the cost below. An entry implies the literal of its cost, or is forbidden outright.
"""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.precision import widened_gap
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, Batch, group_rows
from mapinterop_solvers._clauses.learning import NONE
from mapinterop_solvers._clauses.sat import SatSolver
from mapinterop_solvers._models.tabular import arrays_of

_PAIRWISE_LABELS = 12  # with more, "at most one" takes a chain of new variables
_WIDEST_SHORTENED = 8  # variables of a factor
_ENTRIES_AT_ONCE = 2**16  # of tables; encoding so many takes about a tenth of a second


class Encoding:
    """Adds a model's clauses to a SAT solver.

    Attributes:
        literals: By label.
        weights: What each soft literal costs if it is true.
        floor: The sum of the factors' least costs, which the weights come on top of.
    """

    def __init__(self, model: TabularModel, sat: SatSolver, energy: float) -> None:
        """Labelings of this energy or more may be left out."""
        self._model = model
        self._sat = sat
        arrays = arrays_of(model)
        self.literals = np.empty(model.label_at[-1], np.int64)
        self.weights: dict[int, float] = {}
        self.size = 0  # literals in all clauses
        for (labels,), variables in group_rows(model.labels[:, None]):
            self.literals[model.label_at[variables, None] + np.arange(labels)] = self._one_of(len(variables), labels)
        batches = [(batch, arrays.tables(batch).reshape(len(batch.factors), -1)) for batch in arrays.batches()]
        self.floor = float(sum(tables.min(axis=1).sum() for _, tables in batches))
        self._gap = -inf  # No labeling that is looked for has a factor with more than this above its least.
        if self.floor == inf:
            return
        self._gap = widened_gap(energy - self.floor, sum(np.abs(tables.min(axis=1)).sum() for _, tables in batches))
        for batch, tables in batches:
            step = max(1, _ENTRIES_AT_ONCE // tables.shape[1])
            for first in range(0, len(tables), step):
                checkpoint()
                some = slice(first, first + step)
                excess = tables[some] - tables[some].min(axis=1, keepdims=True)
                excess[excess > self._gap] = inf
                self._add_tables(batch._replace(factors=batch.factors[some], scopes=batch.scopes[some]), excess)

    def literals_of(self, labeling: Array) -> Array:
        """List a literal for each label: its own if the labeling has it, and else the opposite."""
        is_other = np.ones(len(self.literals), np.int64)
        is_other[self._model.label_at[:-1] + labeling] = 0
        return np.asarray(self.literals ^ is_other)

    def labeling(self) -> Array:
        """Read the labeling off a search that was satisfied."""
        return np.asarray(np.flatnonzero(self._sat.holds(self.literals)) - self._model.label_at[:-1])

    def refine(self, labeling: Array) -> bool:
        """Add weights for whatever this labeling costs beyond the present ones, and tell whether there was any."""
        return False

    def _new(self, *shape: int) -> Array:
        """Make new variables, and return their true literals in this shape."""
        count = int(np.prod(shape))
        return self._sat.new_variables(count) + 2 * np.arange(count).reshape(shape)

    def _add(self, *columns: Array) -> None:
        """Add a clause for each row of these columns."""
        clauses = np.column_stack([column.ravel() for column in columns])
        self._sat.add_rows(clauses)
        self.size += clauses.size

    def _one_of(self, count: int, labels: int) -> Array:
        """Make a row of literals for each of so many variables, of which exactly one is true."""
        if labels == 2:
            return np.asarray(self._new(count, 1) + np.array([1, 0]))
        literals = self._new(count, labels)
        self._sat.add_rows(literals)
        self._at_most_one(literals)
        return literals

    def _at_most_one(self, literals: Array) -> None:
        """Add the clauses that let at most one literal of each row be true: pairs, or else Sinz's (2005) ladder."""
        count, labels = literals.shape
        if labels <= _PAIRWISE_LABELS:
            self._add(*(literals[:, side] ^ 1 for side in np.triu_indices(labels, 1)))
        else:
            so_far = self._new(count, labels - 1)
            self._add(literals[:, :-1] ^ 1, so_far)
            self._add(so_far[:, :-1] ^ 1, so_far[:, 1:])
            self._add(so_far ^ 1, literals[:, 1:] ^ 1)

    def _add_tables(self, batch: Batch, excess: Array) -> None:
        """Add the clauses and the soft literals of some tables, given as their excess over their least."""
        factors, cells = np.nonzero(excess)
        if len(factors) == 0:
            return
        costs = excess[factors, cells]
        labels = np.column_stack(np.unravel_index(cells, batch.shape))
        if 1 < len(batch.shape) <= _WIDEST_SHORTENED:
            _drop_needless(excess.reshape(-1, *batch.shape), factors, labels, costs)
        order = np.lexsort((*labels.T, costs, factors))
        factors = factors[order]
        costs = costs[order]
        labels = labels[order]
        is_new_factor = np.append(True, factors[1:] != factors[:-1])
        is_new_cost = is_new_factor | np.append(True, costs[1:] != costs[:-1])
        is_new = is_new_cost | np.append(True, (labels[1:] != labels[:-1]).any(axis=1))

        is_step = is_new_cost & (costs < inf)
        steps = self._new(int(is_step.sum()))
        is_lowest = is_new_factor[is_step]
        weights = costs[is_step] - np.where(is_lowest, 0.0, np.roll(costs[is_step], 1))
        self.weights.update(zip(steps.tolist(), weights.tolist(), strict=True))
        self._add(steps[~is_lowest] ^ 1, steps[~is_lowest] - 2)
        implied = np.where(costs < inf, np.append(steps, NONE)[np.cumsum(is_step) - 1], NONE)
        own = self.literals[self._model.label_at[batch.scopes[factors]] + labels.clip(min=0)]
        self._add(*np.where(labels == NONE, NONE, own ^ 1)[is_new].T, implied[is_new])


def _drop_needless(tables: Array, factors: Array, labels: Array, costs: Array) -> None:
    """Set an entry's label to NONE where no other label would cost less. Shorter clauses propagate sooner."""
    dropped = np.zeros(len(factors), np.int64)
    for axis in range(labels.shape[1]):
        for (bits,), entries in group_rows(dropped[:, None] | 1 << axis):
            checkpoint()
            least = tables.min(axis=tuple(1 + k for k in range(axis + 1) if bits >> k & 1), keepdims=True)
            is_needless = np.broadcast_to(least, tables.shape)[factors[entries], *labels[entries].T] >= costs[entries]
            dropped[entries[is_needless]] = bits
            labels[entries[is_needless], axis] = NONE
