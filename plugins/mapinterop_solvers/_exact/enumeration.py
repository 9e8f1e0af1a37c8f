"""The solver `brute`."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Changes, Settings, Solver

_LABELS_AT_ONCE = 2**19  # in the scopes of all the labelings of an iteration


class BruteForce(Solver):
    """Every labeling in turn, with the first variable running fastest: for checking other solvers on tiny models."""

    judges_progress = True

    def __init__(
        self, model: FactorGraph, settings: Settings, *, record: Callable[[Changes], object] | None = None
    ) -> None:
        """`record` gets each labeling that is better than all before it."""
        super().__init__(model, settings)
        if np.log2(model.label_counts).sum() >= 62:
            raise OptionError("the model has too many labelings to try them all; use the solver auto or exact")
        self._total = math.prod(model.label_counts.tolist())
        self._done = 0
        self._record = record
        self._strides = np.cumprod([1, *model.label_counts])[:-1]
        self._at_once = 1 + _LABELS_AT_ONCE // (1 + model.num_variables + len(model.arrays.variables))

    def step(self) -> None:
        numbers = np.arange(self._done, min(self._total, self._done + self._at_once))
        labelings = numbers[:, None] // self._strides % self.model.label_counts
        energies = self._energies(labelings)
        count = self.model.num_variables
        better = np.flatnonzero(energies < np.minimum.accumulate(np.append(self.energy, energies))[:-1])
        if len(better):
            self.offer(labelings[better[-1]], float(energies[better[-1]]))
        self._done += len(numbers)
        if self._done == self._total:
            self.bound = self.energy
            self.converged = True
        if self._record is not None:
            steps = np.repeat(numbers[better] + 1, count)
            variables = np.tile(np.arange(count), len(better))
            changes = Changes(self._done, steps, variables, labelings[better].ravel(), energies[better].repeat(count))
            self.converged |= bool(self._record(changes))

    def _energies(self, labelings: Array) -> Array:
        """Compute the energy of each row."""
        arrays = self.model.arrays
        energies = np.zeros(len(labelings))
        for kind, factors, scopes in arrays.by_order():
            each = np.tile(factors, len(labelings))
            labels = labelings[:, scopes]
            tiled = np.tile(scopes, (len(labelings), 1))
            costs = arrays.costs(kind, each, tiled, labels.reshape(tiled.shape))
            with np.errstate(over="ignore"):
                energies += costs.reshape(len(labelings), -1).sum(axis=1)
        return energies
