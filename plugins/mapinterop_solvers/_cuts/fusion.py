"""Fusion moves (Lempitsky et al., 2010), and the labelings that expansion and swap propose for them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from math import inf

import numpy as np

from _mapinterop_runtime.precision import GENEROUS_ERROR
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array
from mapinterop_solvers._cuts.choice import Choice
from mapinterop_solvers._cuts.max_flow import MaxFlow
from mapinterop_solvers._cuts.roof_dual import minimise
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.units import LARGEST_COST

# Estimates of the time to build a move's energy.
_NS_PER_CALL = 150_000.0
_NS_PER_SLOT = 15.0
_NS_PER_CLIQUE_SLOT = 700.0


def cap_for(problem: Problem, energy: float) -> float:
    """Choose a cap on a cost's excess over its factor's least, which no labeling as good as this energy reaches."""
    scale = problem.scale
    excess = energy - scale.floor + GENEROUS_ERROR * scale.size
    widest = max(scale.largest, scale.typical) * len(problem.arrays.kinds)
    is_known = excess < inf and problem.arrays.custom  # of custom functions, the scale has seen only a few costs
    cap = 2 * excess if excess != 0 else scale.typical
    if not is_known:
        cap = min(cap, 4 * widest)
    return min(cap, 1e6 * LARGEST_COST[np.dtype(np.float64)])


class Fuser:
    """Makes moves by graph cuts. Each returns a labeling and its energy, and sets `spent_ns`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._choice = Choice(problem.arrays)
        self._flow = MaxFlow()
        orders = np.diff(problem.arrays.scope_at)
        self.spent_ns = 0.0
        self.least_ns = _NS_PER_CALL + _NS_PER_SLOT * orders.sum() + _NS_PER_CLIQUE_SLOT * orders[orders > 2].sum()

    def choose(self, labeling: Array, energy: float, zeros: Array, ones: Array) -> tuple[Array, float]:
        """Find the best labeling between two. The one given, also between them, stays unless that is better."""
        checkpoint()
        binary = self._choice.energy(zeros, ones, cap_for(self._problem, energy))
        values, persistent = (column[: len(labeling)] for column in minimise(binary, self._flow))
        self.spent_ns = self.least_ns + self._flow.spent_ns
        found = np.where(values, ones, zeros if zeros is labeling else np.where(persistent, zeros, labeling))
        if np.array_equal(found, labeling):
            return labeling, energy
        # Factors that were left out count here. Among forbidden labelings, the cut has kept conflicts few.
        new_energy = self._problem.energy(found)
        return (found, new_energy) if new_energy < energy or energy == inf else (labeling, energy)

    def fuse(self, labeling: Array, other: Array) -> tuple[Array, float]:
        """Combine two labelings into one that is no worse than either."""
        energy = self._problem.energy(labeling)
        if (other_energy := self._problem.energy(other)) < energy:
            labeling, other = other, labeling
            energy = other_energy
        return self.choose(labeling, energy, labeling, other)

    def expand(self, labeling: Array, energy: float, label: int) -> tuple[Array, float]:
        """Make an alpha-expansion (Boykov, Veksler and Zabih, 2001), in which any variable may change to the label."""
        counts = self._problem.arrays.label_counts
        return self.choose(labeling, energy, labeling, np.where(counts > label, label, labeling))

    def swap(self, labeling: Array, energy: float, low: int, high: int) -> tuple[Array, float]:
        """Make an alpha-beta swap, in which variables with either label may change to the other."""
        takes_part = ((labeling == low) | (labeling == high)) & (self._problem.arrays.label_counts > high)
        if not takes_part.any():
            self.spent_ns = _NS_PER_CALL
            return labeling, energy
        return self.choose(labeling, energy, np.where(takes_part, low, labeling), np.where(takes_part, high, labeling))


def label_pairs(labels: int) -> Iterator[tuple[int, int]]:
    """Yield all pairs of labels, near ones first, since distance functions gain most from those."""
    return itertools.chain.from_iterable(
        zip(range(labels), range(step, labels), strict=False) for step in range(1, labels)
    )
