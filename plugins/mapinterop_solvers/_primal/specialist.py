"""The base of the local searches that each know one structure, and run on any number of threads."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._primal.slices import Resumable, Work


class Specialist(ABC):
    """One thread's search. Other threads may use it only between two of its slices.

    Attributes:
        best: The best labeling that it knows. It is replaced and never changed, so `is` tells whether it is new.
        work: The search, which ends only if nothing is left to find.
    """

    def __init__(self, labeling: Array, rng: np.random.Generator) -> None:
        self.best = labeling
        self.work = Resumable(self._search())
        self._rng = rng
        self._suggested: Array | None = None

    def suggest(self, labeling: Array) -> None:
        """Hand it a labeling that was found elsewhere. It looks at that when its present move has ended."""
        self._suggested = labeling

    def _take_suggestion(self) -> Array | None:
        suggested = self._suggested
        self._suggested = None
        return suggested

    def _between(self, limits: tuple[float, float]) -> float:
        """Draw a number whose logarithm is uniform."""
        return float(limits[0] * (limits[1] / limits[0]) ** self._rng.random())

    @abstractmethod
    def _search(self) -> Work: ...


# Makes a specialist for one model, from a first labeling and random numbers of its own.
SpecialistMaker: TypeAlias = Callable[[Array, np.random.Generator], Specialist]


def reluctant_doubling(most: int) -> Iterator[int]:
    """Yield the lengths of runs 1, 1, 2, 1, 1, 2, 4, ... (Luby, Sinclair and Zuckerman, 1993), up to a most.

    Each length gets about the same time in all, which is nearly as good as knowing the best one.
    """
    for count in itertools.count(1):
        for exponent in range((count & -count).bit_length()):
            yield min(most, 2**exponent)
