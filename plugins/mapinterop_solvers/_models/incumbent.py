"""The best labeling and the best bound so far, in a problem's own units."""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_runtime.precision import SUM_ERROR
from mapinterop.plugin import Array
from mapinterop_solvers._models.problem import Problem


class Incumbent:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.labeling: Array = np.zeros(problem.num_variables, np.int64)
        self.energy = inf
        self.bound = inf if problem.is_infeasible else -inf

    def offer(self, labeling: Array, energy: float | None = None) -> None:
        """Keep a copy of the labeling if it is the best so far."""
        energy = self._problem.energy(labeling) if energy is None else energy
        if (energy < self.energy or self.energy == inf) and not self._problem.is_infeasible:
            self.labeling, self.energy = labeling.astype(np.int64), energy

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound, self._problem.scale.floor)

    def prove(self, optimum: float) -> None:
        """For an exact method's value. It sums in its own order, so a gap of mere rounding is none."""
        self.raise_bound(self.energy if 0 < self.energy - optimum <= SUM_ERROR * self.summed_size < inf else optimum)

    @property
    def summed_size(self) -> float:
        """At least the sum of the magnitudes of the energy's terms."""
        return self._problem.scale.size + self.excess(self.energy)

    @property
    def gap(self) -> float:
        return self.energy - self.bound

    def size_of(self, energy: float) -> float:
        """What a change of an energy or a bound is measured against. No constant can make it larger than the excess."""
        return min(abs(energy), self.excess(energy))

    def excess(self, energy: float) -> float:
        """Over the sum of the factors' least costs. Unlike an energy, this ignores any constant added to a factor."""
        return abs(energy - self._problem.scale.origin)
