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

_CALL_TIME, _SLOT_TIME, _CLIQUE_SLOT_TIME = 150_000.0, 15.0, 700.0  # nanoseconds


def cap_for(problem: Problem, energy: float) -> float:
    """So far above its factor's least that no labeling with such a cost is as good as one of this energy."""
    scale = problem.scale
    excess = energy - scale.floor + GENEROUS_ERROR * scale.size
    widest = max(scale.largest, scale.typical) * len(problem.arrays.kinds)
    is_known = excess < inf and problem.arrays.custom  # of custom functions, the scale has seen only a few costs
    return min(2 * excess or scale.typical, inf if is_known else 4 * widest, 1e6 * LARGEST_COST[np.dtype(np.float64)])


class Fuser:
    """`time` has the nanoseconds that the last move took, by estimate."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._choice, self._flow = problem, Choice(problem.arrays), MaxFlow()
        orders, self.time = np.diff(problem.arrays.scope_at), 0.0
        self.least_time = _CALL_TIME + _SLOT_TIME * orders.sum() + _CLIQUE_SLOT_TIME * orders[orders > 2].sum()

    def choose(self, labeling: Array, energy: float, zeros: Array, ones: Array) -> tuple[Array, float]:
        """The best labeling found between two, and its energy; or the one given, which must be between them too."""
        checkpoint()
        binary = self._choice.energy(zeros, ones, cap_for(self._problem, energy))
        values, persistent = (column[: len(labeling)] for column in minimise(binary, self._flow))
        self.time = self.least_time + self._flow.time
        found = np.where(values, ones, zeros if zeros is labeling else np.where(persistent, zeros, labeling))
        if np.array_equal(found, labeling):
            return labeling, energy
        # Factors that were left out count here. Among forbidden labelings, the cut has kept conflicts few.
        new_energy = self._problem.energy(found)
        return (found, new_energy) if new_energy < energy or energy == inf else (labeling, energy)

    def fuse(self, labeling: Array, other: Array) -> tuple[Array, float]:
        """No worse than either."""
        energy = self._problem.energy(labeling)
        if (other_energy := self._problem.energy(other)) < energy:
            labeling, energy, other = other, other_energy, labeling
        return self.choose(labeling, energy, labeling, other)

    def expand(self, labeling: Array, energy: float, label: int) -> tuple[Array, float]:
        """Any variable may change to the label."""
        counts = self._problem.arrays.label_counts
        return self.choose(labeling, energy, labeling, np.where(counts > label, label, labeling))

    def swap(self, labeling: Array, energy: float, low: int, high: int) -> tuple[Array, float]:
        """Variables with either label may change to the other."""
        takes_part = ((labeling == low) | (labeling == high)) & (self._problem.arrays.label_counts > high)
        if not takes_part.any():
            self.time = _CALL_TIME
            return labeling, energy
        return self.choose(labeling, energy, np.where(takes_part, low, labeling), np.where(takes_part, high, labeling))


def label_pairs(labels: int) -> Iterator[tuple[int, int]]:
    """Near ones first, since distance functions gain most from those."""
    return itertools.chain.from_iterable(
        zip(range(labels), range(step, labels), strict=False) for step in range(1, labels)
    )
