"""The best labelings known, and the cheap way to more: changing one label of one of them."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator
from math import inf

import numpy as np

from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._primal.formula_search import FormulaSearch

_CHANGES_KEPT = 256  # of each labeling


class Shortlist:
    """The best distinct labelings so far, up to a length."""

    def __init__(self, problem: Problem, incumbent: Incumbent, length: int) -> None:
        self._problem = problem
        self._incumbent = incumbent
        self._length = length
        self._dtype = np.min_scalar_type(problem.arrays.label_counts.max(initial=1))
        self._worst_first: list[tuple[float, bytes]] = []
        self._listed: set[bytes] = set()
        self.offer_ns = 3e4 + 10.0 * len(problem.arrays.variables)  # nanoseconds

    @property
    def ceiling(self) -> float:
        """What a labeling must be below to get in."""
        return -self._worst_first[0][0] if len(self._worst_first) == self._length else inf

    def offer(self, labeling: Array, energy: float | None = None) -> float | None:
        """Put a labeling on the list if it belongs there. Returns its energy if it is new on the list."""
        key = labeling.astype(self._dtype).tobytes()
        if key in self._listed:
            return None
        if energy is None:
            energy = self._problem.energy(labeling)
        if not energy < self.ceiling:
            return None
        self._incumbent.offer(labeling, energy)
        self._listed.add(key)
        heapq.heappush(self._worst_first, (-energy, key))
        if len(self._worst_first) > self._length:
            self._listed.remove(heapq.heappop(self._worst_first)[1])
        return energy

    def labelings(self) -> Array:
        """List the labelings, a row each, in no order."""
        rows = [np.frombuffer(key, self._dtype) for _, key in self._worst_first]
        return np.array(rows, np.int64).reshape(len(rows), self._problem.num_variables)

    def energies(self) -> Array:
        """List the energies, in the order of `labelings`."""
        return np.array([-negated for negated, _ in self._worst_first], np.float64)

    def spread(self, rng: np.random.Generator) -> Iterator[float]:
        """Fill the list by single changes from the incumbent, always by the one that looks cheapest."""
        search = FormulaSearch(self._problem, self._incumbent, rng)
        label_at = offsets_of(self._problem.arrays.label_counts)
        waiting: list[tuple[float, int, Array, list[tuple[float, int]]]] = []
        numbers = itertools.count()

        def wait(labeling: Array, changes: list[tuple[float, int]]) -> None:
            if changes:
                heapq.heappush(waiting, (changes[-1][0], next(numbers), labeling, changes))

        def expand(labeling: Array, energy: float) -> None:
            changes = search.changes(labeling)
            cheapest = np.argsort(changes, kind="stable")[: min(self._length, _CHANGES_KEPT)][::-1]
            wait(labeling, [(energy + changes[k], k) for k in cheapest.tolist() if changes[k] < inf])

        self.offer(self._incumbent.labeling)
        expand(self._incumbent.labeling, self._incumbent.energy)
        for _ in range(_CHANGES_KEPT + 8 * self._length):
            if not waiting or waiting[0][0] >= self.ceiling:
                return
            *_, parent, changes = heapq.heappop(waiting)
            cell = changes.pop()[1]
            labeling = parent.copy()
            wait(parent, changes)
            variable = np.searchsorted(label_at, cell, "right") - 1
            labeling[variable] = cell - label_at[variable]
            if (energy := self.offer(labeling)) is not None:
                expand(labeling, energy)
            yield self.offer_ns + (0.0 if energy is None else search.pass_ns)
