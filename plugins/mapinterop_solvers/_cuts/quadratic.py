"""The form that graph cuts minimise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import first_of_equals
from _mapinterop_runtime.precision import SUM_ERROR
from mapinterop.plugin import Array


class Quadratic(NamedTuple):
    """An energy of variables that are 0 or 1: `constant + linear @ x`, plus the weight of each edge whose ends differ.

    It is submodular if no weight is negative. `size` sums the magnitudes of all that was added up to make it.
    """

    constant: float
    linear: Array
    first: Array
    second: Array
    weights: Array
    size: float

    def merged(self) -> Quadratic:
        """Add up the edges on each pair, and drop those whose weights cancel."""
        if len(self.weights) == 0:
            return self
        low = np.minimum(self.first, self.second)
        high = np.maximum(self.first, self.second)
        twins = first_of_equals(low.astype(np.int64) * len(self.linear) + high)
        sums = np.bincount(twins, self.weights)
        kept = np.flatnonzero(np.abs(sums) > SUM_ERROR * np.bincount(twins, np.abs(self.weights)))
        return self._replace(first=low[kept], second=high[kept], weights=sums[kept])


class Terms:
    """Adds products of literals to an energy, with new variables where a product has more than two.

    A literal is a variable v, or `~v` for its negation. Each argument has an entry, or a row, for each term.
    """

    def __init__(self, energy: Quadratic) -> None:
        self.constant = energy.constant
        self._size = energy.size
        self._count = len(energy.linear)
        self._linear = [(np.arange(self._count), energy.linear)]
        self._edges = [(energy.first, energy.second, energy.weights)]

    def add(self, coefficients: Array, literals: Array) -> None:
        """Add each coefficient times the product of its row of literals."""
        used = coefficients != 0
        degree = literals.shape[1]
        coefficients = coefficients[used]
        literals = literals[used]
        self._size += degree**2 * float(np.abs(coefficients).sum())
        if degree == 0:
            self.constant += float(coefficients.sum())
        elif degree == 1:
            self._add_single(coefficients, literals[:, 0])
        elif degree == 2:
            self._add_pair(coefficients, literals[:, 0], literals[:, 1])
        else:
            is_reward = coefficients < 0
            self._add_switch(coefficients[is_reward], literals[is_reward], degree - 1)
            self._add_penalties(coefficients[~is_reward], literals[~is_reward])

    def whole(self) -> Quadratic:
        """Make the energy of all terms so far."""
        variables, coefficients = map(np.concatenate, zip(*self._linear, strict=True))
        first, second, weights = map(np.concatenate, zip(*self._edges, strict=True))
        linear = np.bincount(variables, coefficients, self._count).astype(np.float64)
        return Quadratic(self.constant, linear, first.astype(np.int32), second.astype(np.int32), weights, self._size)

    def _add_single(self, coefficients: Array, literals: Array) -> None:
        self.constant += float(coefficients[literals < 0].sum())
        self._linear.append((np.maximum(literals, ~literals), np.where(literals < 0, -coefficients, coefficients)))

    def _add_pair(self, coefficients: Array, a: Array, b: Array) -> None:
        """Add products of two literals. Such a product is half of their sum, less a half if they differ."""
        halves = coefficients / 2
        is_crossed = (a < 0) != (b < 0)
        self._add_single(halves, a)
        self._add_single(halves, b)
        self.constant -= float(halves[is_crossed].sum())
        self._edges.append((np.maximum(a, ~a), np.maximum(b, ~b), np.where(is_crossed, halves, -halves)))

    def _add_switch(self, rewards: Array, literals: Array, threshold: float) -> None:
        """Add a negative reward for each true literal beyond the threshold, by a new variable that says if any is."""
        switches = self._count + np.arange(len(rewards))
        self._count += len(rewards)
        switches = np.where(literals[:, 0] < 0, ~switches, switches)
        degree = literals.shape[1]
        self._add_single(-threshold * rewards, switches)
        self._add_pair(np.repeat(rewards, degree), np.repeat(switches, degree), literals.ravel())

    def _add_penalties(self, coefficients: Array, literals: Array) -> None:
        """Add positive products by Ishikawa's reduction (2011), which keeps a submodular triple submodular."""
        if len(coefficients) == 0:
            return
        degree = literals.shape[1]
        for a, b in zip(*np.triu_indices(degree, 1), strict=True):
            self._add_pair(coefficients, literals[:, a], literals[:, b])
        for step in range(2, degree, 2):
            slope = 1 if step == degree - 1 else 2
            self._add_switch(-slope * coefficients, literals, step - 1 / slope)
