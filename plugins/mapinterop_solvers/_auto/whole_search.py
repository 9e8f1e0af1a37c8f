"""Searches that need the whole problem: expansion, for its labels' numbers, and formulas that no reduced model has."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._auto import tuning
from mapinterop_solvers._auto.shared import Shared
from mapinterop_solvers._auto.structure_phase import suits_expansion
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._primal.first_labeling import cheapest_labels
from mapinterop_solvers._primal.slices import Resumable

if TYPE_CHECKING:
    from mapinterop_solvers._cuts.fusion import Fuser


class WholeSearch:
    def __init__(self, shared: Shared) -> None:
        self._shared, self._first, self._has_begun = shared, Resumable(self._expand_first()), False
        self._expansions, self._formulas = Resumable(self._expand_again()), Resumable(self._search_formulas())

    @cached_property
    def suits_expansion(self) -> bool:
        return suits_expansion(self._shared.problem)

    def run(self, length: float) -> Iterator[float]:
        """The first expansion gets much longer, since nothing else gains as fast."""
        shared = self._shared
        if self.suits_expansion and self._first.has_ended:
            yield from self._expansions.run(tuning.EXPANSION_SHARE * length)
        elif self.suits_expansion:
            length_now = length if self._has_begun else tuning.CUT_SHARE * 1e9 * shared.settings.time_limit
            self._has_begun = True
            yield from self._first.run(length_now)
        if shared.has_left_out:
            yield from self._formulas.run(tuning.FORMULA_SHARE * length)

    @cached_property
    def _fuser(self) -> Fuser:
        from mapinterop_solvers._cuts.fusion import Fuser

        return Fuser(self._shared.problem)

    def _expand(self, labeling: Array, labels: Array) -> Iterator[float]:
        """To a local minimum, which is then fused with the best labeling."""
        shared, fuser = self._shared, self._fuser
        energy, failures, turn = shared.problem.energy(labeling), 0, 0
        while failures < len(labels):
            labeling, lower = fuser.expand(labeling, energy, int(labels[turn % len(labels)]))
            energy, failures, turn = lower, 1 if lower < energy else failures + 1, turn + 1
            if energy < inf:
                shared.incumbent.offer(labeling, energy)
            yield fuser.time
        shared.offer(None, fuser.fuse(labeling, shared.incumbent.labeling)[0])
        yield fuser.time

    def _expand_first(self) -> Iterator[float]:
        """Where message passing has come near the optimum, its labeling is the shorter way."""
        incumbent, arrays = self._shared.incumbent, self._shared.problem.arrays
        is_near = incumbent.gap < tuning.NEAR * incumbent.excess(incumbent.energy)
        start = incumbent.labeling if is_near else cheapest_labels(arrays, by_cost=False)
        yield from self._expand(start, np.arange(arrays.label_counts.max()))

    def _expand_again(self) -> Iterator[float]:
        """In other orders, from the best labeling and from the first labels in turn."""
        shared, arrays = self._shared, self._shared.problem.arrays
        while True:
            yield from self._expand(shared.incumbent.labeling, shared.rng.permutation(arrays.label_counts.max()))
            first = cheapest_labels(arrays, by_cost=False)
            yield from self._expand(first, shared.rng.permutation(arrays.label_counts.max()))

    def _search_formulas(self) -> Iterator[float]:
        """From the best labeling, and then from that with a random share of its labels changed."""
        from mapinterop_solvers._primal.formula_search import FormulaSearch

        problem, best, rng = self._shared.problem, self._shared.incumbent, self._shared.rng
        start, counts = best.labeling, problem.arrays.label_counts
        while True:
            own = Incumbent(problem)
            own.offer(start)
            for time in FormulaSearch(problem, own, rng).run():
                if own.energy < inf:
                    best.offer(own.labeling, own.energy)
                yield time
            best.offer(own.labeling, own.energy)
            start = np.where(rng.random(len(counts)) < rng.random() ** 2, rng.integers(counts), best.labeling)
