"""Simulated annealing from the best labeling, at several heats and lengths."""

from __future__ import annotations

import itertools
from collections.abc import Generator
from typing import Self

from mapinterop.plugin import Array
from mapinterop_solvers._moves.move import Move, SearchSpace

# The first temperature, in the space's scale of costs, and the sweeps. Brief hot runs find narrow valleys, long ones
# deep ones, and cool ones what lies near the best so far.
_RUNS = ((1.5, 12), (2, 30), (3, 8), (4, 25))
_GROWING_RUNS = ((0.7, 50), (2, 50))
_GROWTHS = (1, 4, 16, 16, 32)  # A growing run has so many times its sweeps, in turn.
_RUNS_BEFORE_RESOLVING = ((0.3, 50), (0.7, 100), (1.5, 200))
_SLICE_NS = 5e6
_LEAST_START_NS = 2e5


class Annealing(Move):
    """One run of annealing at one heat. If it `resolves`, exact re-solving follows."""

    def __init__(
        self, space: SearchSpace, heat: float, sweeps: int, *, resolves: bool = False, grows: bool = False
    ) -> None:
        super().__init__(space)
        self._heat = heat
        self.resolves_patches = resolves
        self._grows = grows
        self._lengths = itertools.cycle(sweeps * growth for growth in (_GROWTHS if grows else [1]))

    @classmethod
    def for_space(cls, space: SearchSpace) -> list[Self]:
        resolving = [cls(space, *run, resolves=True) for run in _RUNS_BEFORE_RESOLVING if space.neighbourhoods]
        return [cls(space, *run, grows=True) for run in _GROWING_RUNS] + [cls(space, *run) for run in _RUNS] + resolving

    def run(self, labeling: Array) -> Generator[float, None, Array]:
        space = self.space
        annealer = self.space.annealer
        annealer.begin(labeling, space.cost_scale * self._heat, next(self._lengths), space.rng, lingers=self._grows)
        while (found := annealer.advance(_SLICE_NS)) is None:
            yield annealer.last_ns
        yield annealer.last_ns + max(_LEAST_START_NS, annealer.start_ns)
        if self.resolves_patches and space.neighbourhoods:
            yield from space.neighbourhoods.improve(found, space.table_entries)
        return found
