"""The best labeling and the best bound so far, in a problem's own units."""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_runtime.debugging import IS_DEBUGGING
from _mapinterop_runtime.precision import GENEROUS_ERROR, SUM_ERROR
from mapinterop.plugin import Array
from mapinterop_solvers._models.problem import Problem


class Incumbent:
    """The two ends of the gap. It is whole at all times, even when the work on it is stopped.

    Attributes:
        labeling: The best so far. It is replaced and never changed, so `is` tells whether it is new.
        energy: Its energy.
        bound: A lower bound on all energies; +inf if the problem is infeasible.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.labeling: Array = np.zeros(problem.num_variables, np.int64)
        self.energy = inf
        self.bound = inf if problem.is_infeasible else -inf

    def offer(self, labeling: Array, energy: float | None = None) -> None:
        """Keep a copy of the labeling if it is the best so far. A caller that knows its energy can save the sum."""
        if energy is None:
            energy = self._problem.energy(labeling)
        if (energy < self.energy or self.energy == inf) and not self._problem.is_infeasible:
            self.labeling = labeling.astype(np.int64)
            self.energy = energy
            if IS_DEBUGGING:
                self._check()

    def raise_bound(self, bound: float) -> None:
        """Keep the bound if it is the best so far. The sum of the factors' least costs always counts as one."""
        self.bound = max(self.bound, bound, self._problem.scale.floor)
        if IS_DEBUGGING:
            self._check()

    def prove(self, optimum: float) -> None:
        """Raise the bound to an exact method's value. That sums in its own order, so a gap of mere rounding is none."""
        is_rounding = 0 < self.energy - optimum <= SUM_ERROR * self.summed_size < inf
        self.raise_bound(self.energy if is_rounding else optimum)

    @property
    def summed_size(self) -> float:
        """At least the sum of the magnitudes of the energy's terms."""
        return self._problem.scale.size + self.excess(self.energy)

    @property
    def gap(self) -> float:
        return self.energy - self.bound

    def size_of(self, energy: float) -> float:
        """Give the scale for changes of an energy or a bound. No added constant makes it larger than the excess."""
        return min(abs(energy), self.excess(energy))

    def excess(self, energy: float) -> float:
        """Measure an energy from the sum of the factors' least costs, which ignores constants added to factors."""
        return abs(energy - self._problem.scale.origin)

    def _check(self) -> None:
        if self.energy < inf:
            slack = GENEROUS_ERROR * self.summed_size
            assert abs(self._problem.energy(self.labeling) - self.energy) <= slack, "the energy is not the labeling's"
            assert self.bound <= self.energy + slack, f"the bound {self.bound} is above the energy {self.energy}"
