"""Running a solver that needs memory for each label on a model with a great many interchangeable ones."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from mapinterop._arrays import Array
from mapinterop._graph import FactorGraph
from mapinterop._journal import Journal
from mapinterop._narrowing import Narrowing, has_many_labels
from mapinterop._result import Ranking
from mapinterop._solver import Changes, Settings, Solver

_WORTH_NARROWING = 0.5  # of the labels, at most, must be left


def set_up(solver_type: type[Solver], model: FactorGraph, settings: Settings, options: dict[str, Any]) -> Solver:
    """Make the solver for the model, or else for one with fewer labels that stands in for it."""
    solver_type = solver_type.class_for(model, settings)
    names_labels = any(options.get(name) is not None for name in solver_type.options_with_labels)
    if has_many_labels(model.label_counts) and not names_labels:
        narrowing = Narrowing(model.arrays)
        is_worth_it = narrowing.label_counts.sum() <= _WORTH_NARROWING * model.label_counts.sum()
        # The solver is asked last, since its answer may take a pass over all tables.
        if is_worth_it and not solver_type.takes_many_labels(model):
            return NarrowedSolver(solver_type, narrowing, model, settings, options)
    return solver_type(model, settings, **options)


@dataclasses.dataclass(frozen=True, eq=False)
class SpreadValues:
    """A number for each label of a narrow model, which NumPy can turn into one for each label of the whole model.

    A dropped label gets the number of the label `stand_in`; or 0, if the numbers are shares that add up to 1.
    """

    values: Array
    kept: Array
    stand_in: int
    label_counts: Array
    is_share: bool

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        ends = np.cumsum(np.searchsorted(self.kept, self.label_counts))
        rows = []
        for own, count in zip(np.split(self.values, ends[:-1]), self.label_counts.tolist(), strict=True):
            is_whole = len(own) == count
            row = np.full(count, 0.0 if self.is_share or is_whole else own[self.stand_in], dtype)
            row[self.kept[: len(own)]] = own
            rows.append(row)
        return np.concatenate(rows)


class NarrowedSolver(Solver):
    """Runs a solver on the narrow model, and reports for the whole one.

    Labelings carry over with their energies. Bounds and proofs do only if the narrowing keeps the optimum; otherwise
    the bound is the sum of the factors' least costs. Unaries and fractions are spread over all labels only if someone
    asks.
    """

    def __init__(
        self,
        solver_type: type[Solver],
        narrowing: Narrowing,
        model: FactorGraph,
        settings: Settings,
        options: dict[str, Any],
    ) -> None:
        super().__init__(model, settings)
        self._narrowing = narrowing
        start = None if settings.start is None else narrowing.narrowed(settings.start)
        if callable(record := options.get("record")):
            options = options | {"record": lambda changes: record(self._widened(changes))}
        narrow = FactorGraph.from_arrays(narrowing.narrow_arrays())
        # Where the narrow model's bounds do not hold for the whole one, its journal is kept apart.
        keeps_journal = solver_type.keeps_journal and narrowing.keeps_optimum
        journal = settings.journal if keeps_journal else Journal()
        inner_settings = dataclasses.replace(settings, start=start, state=None, journal=journal)
        self._inner = solver_type(narrow, inner_settings, **options)
        vars(self).update(
            judges_progress=solver_type.judges_progress,
            ends_at_proof=solver_type.ends_at_proof,
            keeps_journal=keeps_journal,
        )
        self._report()

    def step(self) -> None:
        try:
            self._inner.step()
        finally:
            self._report()

    def finish(self) -> None:
        try:
            self._inner.finish()
        finally:
            self._report()

    def close(self) -> None:
        self._inner.close()

    def unaries(self) -> Any:
        return self._spread(self._inner.unaries(), is_share=False)

    def fractions(self) -> Any:
        return self._spread(self._inner.fractions(), is_share=True)

    def _spread(self, values: Array | None, is_share: bool) -> SpreadValues | None:
        if values is None:
            return None
        return SpreadValues(values, self._narrowing.kept, self._narrowing.stand_in, self.model.label_counts, is_share)

    def persistent(self) -> Array | None:
        if self._narrowing.keeps_optimum and self.energy == self._inner.energy:
            return self._inner.persistent()
        return None

    def ranking(self) -> Ranking | None:
        """Widen the narrow model's list. It lacks labelings with dropped labels, so it is proved only if all tie."""
        ranking = self._inner.ranking()
        if ranking is None:
            return None
        is_level = len(ranking) > 0 and ranking.bound == ranking.energies[0]
        is_proved = self._narrowing.keeps_optimum and ranking.proved and (is_level or len(ranking) == 0)
        return Ranking(
            labelings=self._narrowing.kept[ranking.labelings],
            energies=ranking.energies,
            bound=ranking.bound if is_proved else min(self.bound, self.energy),
            proved=is_proved,
        )

    def bound_progress(self) -> tuple[float, float]:
        return self._inner.bound_progress()

    def _widened(self, changes: Changes) -> Changes:
        return changes._replace(labels=self._narrowing.kept[changes.labels])

    def _report(self) -> None:
        """Copy the inner solver's labeling and bound, as far as they hold for the whole model."""
        inner = self._inner
        if inner.energy <= self.energy:
            self.labeling = self._narrowing.kept[inner.labeling]
            self.energy = inner.energy
        if self._narrowing.keeps_optimum or inner.bound == -math.inf:
            self.bound = inner.bound
        else:
            self.bound = self._sums_of_least_costs[0]
        self.oracle_calls = inner.oracle_calls
        self.converged = inner.converged or (inner.proved and inner.ends_at_proof)
