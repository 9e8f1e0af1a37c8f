"""The loop of CombiLP: solve the undecided region exactly, and grow it wherever it does not fit its boundary."""

from __future__ import annotations

import dataclasses
from collections.abc import Generator
from contextlib import closing
from math import inf

import numpy as np

from mapinterop.plugin import Array, EnergyLimit, Journal, Settings
from mapinterop_solvers._auto.solver import Auto
from mapinterop_solvers._exact.undecided import Reparametrisation
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._primal.slices import STEP_NS

# A region with more than this share of the variables is no easier than the whole.
_LARGEST_SHARE = 0.3
# Rounding leaves a tiny slack nearly everywhere. The region ignores the smallest, up to this share of the margin.
_IGNORED_SHARE = 0.5
# Around each slack, the region takes in so many rings of neighbours. With fewer, it has to be solved more often.
_RINGS = 3


class GrowingRegion:
    """The state of that loop.

    Attributes:
        labeling: It is optimal in each solved component of the region. It is replaced and never changed.
        bound: The best bound so far.
    """

    def __init__(self, reparametrisation: Reparametrisation, labeling: Array, settings: Settings) -> None:
        self._reparametrisation = reparametrisation
        self._settings = settings
        self._region = np.zeros(len(labeling), bool)
        self._unproved = 0.0  # the gaps that the solves so far have left
        self.labeling = labeling
        self.bound = -inf

    def run(self, margin: float) -> Generator[float, None, None]:
        """Go on until the slacks outside the region are within the margin, or the region is too large."""
        reparametrisation = self._reparametrisation
        yield reparametrisation.spent_ns
        gap = float(sum(slacks.sum() for slacks in reparametrisation.slacks(self.labeling)))
        while gap < inf and (seeds := self._undecided(_IGNORED_SHARE * margin)).any():
            for _ in range(_RINGS):
                seeds = reparametrisation.grown(seeds)
            self._region |= seeds
            if self._region.mean() > _LARGEST_SHARE:
                return
            is_open = reparametrisation.components_with(self._region, seeds)
            # No labeling that is better than the first can afford more than the gap for one label.
            reparametrisation.stiffen(is_open, 2 * gap)
            yield reparametrisation.pass_ns
            yield from self._solve(is_open)

    def _undecided(self, ignored: float) -> Array:
        """Mark the variables with a slack that the region does not account for, less the smallest up to a sum."""
        reparametrisation = self._reparametrisation
        of_variables, of_pairs = reparametrisation.slacks(self.labeling)
        of_variables[self._region] = 0
        of_pairs[reparametrisation.is_inner(self._region)] = 0
        ascending = np.sort(np.concatenate([of_variables[of_variables > 0], of_pairs[of_pairs > 0], [inf]]))
        least = ascending[min(len(ascending) - 1, int(np.searchsorted(np.cumsum(ascending), ignored)))]
        is_undecided = of_variables >= least
        is_undecided[reparametrisation.ends[of_pairs >= least]] = True
        return np.asarray(is_undecided)

    def _solve(self, is_open: Array) -> Generator[float, None, None]:
        """Solve some components of the region, with the methods of `auto`."""
        reparametrisation = self._reparametrisation
        beside = reparametrisation.bound_beside(is_open, self._region & ~is_open, self.labeling) - self._unproved
        problem = Problem(reparametrisation.model_of(is_open))
        settings = dataclasses.replace(
            self._settings,
            device="cpu",
            dtype=None,
            start=self.labeling[is_open],
            state=None,
            energy_limit=EnergyLimit(),
            journal=Journal(),
        )
        with closing(Auto(problem, settings, until_proved=True)) as solver:
            while True:
                self.bound = max(self.bound, beside + problem.units.bound(solver.bound))
                if solver.proved or solver.converged:
                    break
                yield STEP_NS
                solver.step()
        self._unproved += problem.units.energy(solver.energy) - problem.units.bound(solver.bound)
        self.labeling = self.labeling.copy()
        self.labeling[is_open] = solver.labeling
        yield 0.0
