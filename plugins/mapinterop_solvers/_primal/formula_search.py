"""Local search on the whole energy, for models with custom functions that are too large for tables.

Such a function can only be asked for costs, and is asked for many labelings at once. Beside changes of one or two
labels, the search takes whole labels out of use and into it, since only that changes a cost per label.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from math import inf

import numpy as np

from _mapinterop_runtime.indices import cheapest_of_each
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s, Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, Kind, offsets_of
from mapinterop_solvers._models.energy import Factors, cell_of, cost_at, factors_of
from mapinterop_solvers._models.formulas import CUSTOM, TABLE32
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.problem import Problem

_LABELS_AT_ONCE = 2**19  # in the rows that custom functions get in one go
# A wider Potts function than this counts only when a change is checked.
_WIDEST_POTTS = 16
# Every two of so many of the cheapest single changes are tried together.
_PAIRED_CHANGES = 48
# A label in use is exchanged for an unused one so many times for each label.
_EXCHANGES_PER_LABEL = 4
# After the labels in use have changed, the variables get so many sweeps to adapt. This share may move in each.
_SETTLING_SWEEPS = 6
_MOVING_SHARE = 0.7
# Estimates of time.
_NS_PER_LABEL = 15.0
_NS_PER_CALL = 1e5


class FormulaSearch:
    """Improves the incumbent by local search. Its generators yield their estimated nanoseconds."""

    def __init__(self, problem: Problem, incumbent: Incumbent, rng: np.random.Generator) -> None:
        self._problem = problem
        self._incumbent = incumbent
        self._rng = rng
        arrays = problem.arrays
        self._custom = list(arrays.by_order(np.flatnonzero(arrays.kinds == CUSTOM)))
        self._label_at = offsets_of(arrays.label_counts)
        counts = arrays.label_counts
        self._owners = np.repeat(np.arange(len(counts)), counts)
        self._labels = np.arange(len(self._owners)) - self._label_at[self._owners]
        self._rows = max(1, _LABELS_AT_ONCE // max(1, sum(scopes.size for *_, scopes in self._custom)))
        self.pass_ns = _NS_PER_CALL + _NS_PER_LABEL * float(counts[arrays.variables].sum())

    def run(self) -> Iterator[float]:
        """Try each kind of move, until none gains anything."""
        before = None
        while self._incumbent.energy != before:
            before = self._incumbent.energy
            yield from self.change_labels_in_use()
            if self._incumbent.energy == before:
                yield from self.change_singles()
            if self._incumbent.energy == before:
                yield from self.change_pairs()

    def change_singles(self) -> Iterator[float]:
        """Try each change of one label once, starting with those that the other factors like best."""
        changes = self.changes(self._incumbent.labeling)
        order = np.argsort(changes, kind="stable")[: np.count_nonzero(changes < inf)]
        yield self.pass_ns
        for some in (order[first : first + self._rows] for first in range(0, len(order), self._rows)):
            if (yield from self._try(some[:, None], changes[some])):
                changes = self.changes(self._incumbent.labeling)

    def change_pairs(self) -> Iterator[float]:
        """Try changes of two labels, such as leave a count as it is. Each label gets its part of the tries."""
        changes = self.changes(self._incumbent.labeling)
        order = np.lexsort((changes, self._labels))
        ranks = np.arange(len(order)) - np.searchsorted(self._labels[order], self._labels[order])
        cheap = order[np.lexsort((changes[order], ranks))]
        cheap = cheap[changes[cheap] < inf][:_PAIRED_CHANGES]
        pairs = cheap[np.column_stack(np.triu_indices(len(cheap), 1))]
        pairs = pairs[self._owners[pairs[:, 0]] != self._owners[pairs[:, 1]]]
        pairs = pairs[np.argsort(changes[pairs].sum(axis=1), kind="stable")]
        for some in (pairs[first : first + self._rows] for first in range(0, len(pairs), self._rows)):
            if (yield from self._try(some, changes[some].sum(axis=1))):
                return

    def change_labels_in_use(self) -> Iterator[float]:
        """Drop or add each label; exchange some; and then drop one after the other, through losses too."""
        incumbent = self._incumbent
        count = int(self._labels.max(initial=-1)) + 1
        for label in self._rng.permutation(count).tolist():
            allowed = np.bincount(incumbent.labeling, minlength=count) > 0
            allowed[label] ^= True
            incumbent.offer((yield from self._settled(incumbent.labeling, allowed)))
        for _ in range(_EXCHANGES_PER_LABEL * count):
            allowed = np.bincount(incumbent.labeling, minlength=count) > 0
            if not allowed.all():
                allowed[[self._rng.choice(np.flatnonzero(side)) for side in (allowed, ~allowed)]] ^= True
                incumbent.offer((yield from self._settled(incumbent.labeling, allowed)))
        labeling = incumbent.labeling
        while (allowed := np.bincount(labeling, minlength=count) > 0).sum() > 1:
            changes = np.where(allowed[self._labels], self.changes(labeling), inf)
            losses = np.bincount(labeling, np.minimum.reduceat(changes, self._label_at[:-1]), count)
            if losses[allowed].min() == inf:
                return
            allowed[np.flatnonzero(allowed)[losses[allowed].argmin()]] = False
            labeling = yield from self._settled(labeling, allowed)
            incumbent.offer(labeling)

    def _settled(self, labeling: Array, allowed: Array) -> Generator[float, None, Array]:
        """Move a labeling onto the allowed labels, and near a local minimum of the other factors."""
        for _ in range(_SETTLING_SWEEPS):
            local = self._local_costs(labeling)
            best = cheapest_of_each(np.where(allowed[self._labels], local, inf), self._label_at)
            gains = local[self._label_at[:-1] + best] < local[self._label_at[:-1] + labeling]
            must = ~allowed[labeling] & (local[self._label_at[:-1] + best] < inf)
            yield 2 * self.pass_ns
            if not (allowed[best] & (gains | must)).any():
                break
            # Neighbours that all change at once could swap their labels for ever.
            labeling = np.where(
                allowed[best] & (must | gains & (self._rng.random(len(best)) < _MOVING_SHARE)), best, labeling
            )
        return labeling

    def _local_costs(self, labeling: Array) -> Array:
        """Compute each label's cost given its neighbours, without the custom functions."""
        local = np.zeros(len(self._owners))
        _add_local_costs(
            factors_of(self._problem.arrays), labeling.copy(), self._label_at, self._problem.ceiling(), local
        )
        return local

    def changes(self, labeling: Array) -> Array:
        """Compute what each other label would add to the costs of all but the custom functions."""
        local = self._local_costs(labeling)
        own = self._label_at[:-1] + labeling
        changes = local - np.minimum(local[own], 1e300)[self._owners]
        changes[own] = inf
        return np.asarray(changes)

    def _try(self, candidates: Array, changes: Array) -> Generator[float, None, bool]:
        """Make all of these moves that gain alone; or if together they do not, the better half, and so on.

        Each row of `candidates` is a move. Returns whether the incumbent has improved.
        """
        checkpoint()
        incumbent = self._incumbent
        before = self._incumbent.energy
        ceiling = self._problem.ceiling()
        sums = np.zeros(1 + len(candidates))
        spent_ns = _NS_PER_CALL
        for _, factors, scopes in self._custom:
            rows = np.tile(incumbent.labeling[scopes], (len(sums), 1, 1))
            for column in candidates.T:
                is_changed = scopes == self._owners[column, None, None]
                np.copyto(rows[1:], self._labels[column, None, None], where=is_changed)
            rows = rows.reshape(-1, scopes.shape[1])
            costs = self._problem.arrays.costs(Kind.CUSTOM, np.tile(factors, len(sums)), rows, rows)
            sums += np.where(costs < inf, costs, ceiling).reshape(len(sums), -1).sum(axis=1)
            spent_ns += _NS_PER_CALL + _NS_PER_LABEL * rows.size
        yield spent_ns
        changes = changes + sums[1:] - sums[0]
        gaining = candidates[np.argsort(changes, kind="stable")[: np.count_nonzero(changes < 0)]]
        while len(gaining) and not incumbent.energy < before:
            labeling = incumbent.labeling.copy()
            cells = gaining[::-1].ravel()
            labeling[self._owners[cells]] = self._labels[cells]
            incumbent.offer(labeling)
            gaining = gaining[: len(gaining) // 2]
            yield self.pass_ns
        return incumbent.energy < before


@stored_kernel
def _add_local_costs(model: Factors, labeling: Int64s, label_at: Int64s, ceiling: float, local: Float64s) -> None:
    """Add each factor's costs to its variables' labels. Conflicts count as the ceiling, except a unary's."""
    work = 0
    for factor in range(len(model.kinds)):
        first = model.scope_at[factor]
        end = model.scope_at[factor + 1]
        if model.kinds[factor] > TABLE32 and (model.kinds[factor] == CUSTOM or end - first > _WIDEST_POTTS):
            continue
        for slot in range(first, end):
            variable = model.variables[slot]
            old = labeling[model.variables[slot]]
            for label in range(model.label_counts[variable]):
                labeling[variable] = label
                cost = cost_at(model, factor, cell_of(model, factor, labeling))
                local[label_at[variable] + label] += minimum(cost, ceiling) if end > first + 1 else cost
            labeling[variable] = old
            work = paced(work + 4 * model.label_counts[variable] * (end - first))
