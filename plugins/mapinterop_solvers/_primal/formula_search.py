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
_WIDEST_POTTS = 16  # wider ones count only when a change is checked
_PAIRED = 48  # the cheapest single changes, of which every two are tried
_EXCHANGES = 4  # for each label
_SETTLING_SWEEPS = 6
_LABEL_TIME, _CALL_TIME = 15.0, 1e5  # nanoseconds


class FormulaSearch:
    """It improves the incumbent. Its generators yield their time in nanoseconds, by estimate."""

    def __init__(self, problem: Problem, incumbent: Incumbent, rng: np.random.Generator) -> None:
        self._problem, self._incumbent, self._rng, arrays = problem, incumbent, rng, problem.arrays
        self._custom = list(arrays.by_order(np.flatnonzero(arrays.kinds == CUSTOM)))
        self._label_at, counts = offsets_of(arrays.label_counts), arrays.label_counts
        self._owners = np.repeat(np.arange(len(counts)), counts)
        self._labels = np.arange(len(self._owners)) - self._label_at[self._owners]
        self._rows = max(1, _LABELS_AT_ONCE // max(1, sum(scopes.size for *_, scopes in self._custom)))
        self.pass_time = _CALL_TIME + _LABEL_TIME * float(counts[arrays.variables].sum())

    def run(self) -> Iterator[float]:
        """Until no move gains anything."""
        before = None
        while self._incumbent.energy != before:
            before = self._incumbent.energy
            yield from self.change_labels_in_use()
            if self._incumbent.energy == before:
                yield from self.change_singles()
            if self._incumbent.energy == before:
                yield from self.change_pairs()

    def change_singles(self) -> Iterator[float]:
        """Tries each change once, from those that the other factors like best."""
        changes = self.changes(self._incumbent.labeling)
        order = np.argsort(changes, kind="stable")[: np.count_nonzero(changes < inf)]
        yield self.pass_time
        for some in (order[first : first + self._rows] for first in range(0, len(order), self._rows)):
            if (yield from self._try(some[:, None], changes[some])):
                changes = self.changes(self._incumbent.labeling)

    def change_pairs(self) -> Iterator[float]:
        """Such as two that leave a count as it is. Each label gets its part of the candidates."""
        changes = self.changes(self._incumbent.labeling)
        order = np.lexsort((changes, self._labels))
        ranks = np.arange(len(order)) - np.searchsorted(self._labels[order], self._labels[order])
        cheap = order[np.lexsort((changes[order], ranks))]
        cheap = cheap[changes[cheap] < inf][:_PAIRED]
        pairs = cheap[np.column_stack(np.triu_indices(len(cheap), 1))]
        pairs = pairs[self._owners[pairs[:, 0]] != self._owners[pairs[:, 1]]]
        pairs = pairs[np.argsort(changes[pairs].sum(axis=1), kind="stable")]
        for some in (pairs[first : first + self._rows] for first in range(0, len(pairs), self._rows)):
            if (yield from self._try(some, changes[some].sum(axis=1))):
                return

    def change_labels_in_use(self) -> Iterator[float]:
        """Drop or add each label; exchange some; and then drop one after the other, through losses too."""
        incumbent, count = self._incumbent, int(self._labels.max(initial=-1)) + 1
        for label in self._rng.permutation(count).tolist():
            allowed = np.bincount(incumbent.labeling, minlength=count) > 0
            allowed[label] ^= True
            incumbent.offer((yield from self._settled(incumbent.labeling, allowed)))
        for _ in range(_EXCHANGES * count):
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
        """With allowed labels where there are any, and near a local minimum of the other factors."""
        for _ in range(_SETTLING_SWEEPS):
            local = self._local_costs(labeling)
            best = cheapest_of_each(np.where(allowed[self._labels], local, inf), self._label_at)
            gains = local[self._label_at[:-1] + best] < local[self._label_at[:-1] + labeling]
            must = ~allowed[labeling] & (local[self._label_at[:-1] + best] < inf)
            yield 2 * self.pass_time
            if not (allowed[best] & (gains | must)).any():
                break
            # Neighbours that all change at once could swap their labels for ever.
            labeling = np.where(allowed[best] & (must | gains & (self._rng.random(len(best)) < 0.7)), best, labeling)
        return labeling

    def _local_costs(self, labeling: Array) -> Array:
        local = np.zeros(len(self._owners))
        _add_local_costs(
            factors_of(self._problem.arrays), labeling.copy(), self._label_at, self._problem.ceiling(), local
        )
        return local

    def changes(self, labeling: Array) -> Array:
        """What each other label would add to the costs of all but the custom functions."""
        local, own = self._local_costs(labeling), self._label_at[:-1] + labeling
        changes = local - np.minimum(local[own], 1e300)[self._owners]
        changes[own] = inf
        return np.asarray(changes)

    def _try(self, candidates: Array, changes: Array) -> Generator[float, None, bool]:
        """Each row is a move. It makes all that gain alone; or if together they do not, the better half, and so on."""
        checkpoint()
        incumbent, before, ceiling = self._incumbent, self._incumbent.energy, self._problem.ceiling()
        sums, time = np.zeros(1 + len(candidates)), _CALL_TIME
        for _, factors, scopes in self._custom:
            rows = np.tile(incumbent.labeling[scopes], (len(sums), 1, 1))
            for column in candidates.T:
                is_changed = scopes == self._owners[column, None, None]
                np.copyto(rows[1:], self._labels[column, None, None], where=is_changed)
            rows = rows.reshape(-1, scopes.shape[1])
            costs = self._problem.arrays.costs(Kind.CUSTOM, np.tile(factors, len(sums)), rows, rows)
            sums += np.where(costs < inf, costs, ceiling).reshape(len(sums), -1).sum(axis=1)
            time += _CALL_TIME + _LABEL_TIME * rows.size
        yield time
        changes = changes + sums[1:] - sums[0]
        gaining = candidates[np.argsort(changes, kind="stable")[: np.count_nonzero(changes < 0)]]
        while len(gaining) and not incumbent.energy < before:
            labeling, cells = incumbent.labeling.copy(), gaining[::-1].ravel()
            labeling[self._owners[cells]] = self._labels[cells]
            incumbent.offer(labeling)
            gaining = gaining[: len(gaining) // 2]
            yield self.pass_time
        return incumbent.energy < before


@stored_kernel
def _add_local_costs(f: Factors, labeling: Int64s, label_at: Int64s, ceiling: float, local: Float64s) -> None:
    """Conflicts count as the ceiling, so that fewer are better; a unary's, such as evidence, stay."""
    work = 0
    for factor in range(len(f.kinds)):
        first, end = f.scope_at[factor], f.scope_at[factor + 1]
        if f.kinds[factor] > TABLE32 and (f.kinds[factor] == CUSTOM or end - first > _WIDEST_POTTS):
            continue
        for slot in range(first, end):
            variable, old = f.variables[slot], labeling[f.variables[slot]]
            for label in range(f.label_counts[variable]):
                labeling[variable] = label
                cost = cost_at(f, factor, cell_of(f, factor, labeling))
                local[label_at[variable] + label] += minimum(cost, ceiling) if end > first + 1 else cost
            labeling[variable], work = old, paced(work + 4 * f.label_counts[variable] * (end - first))
