"""Exact re-solving under costs with noise added. Unlike single changes, it moves far and breaks no hard constraint."""

from __future__ import annotations

from collections.abc import Generator
from typing import Self

from mapinterop.plugin import Array
from mapinterop_solvers._exact.neighbourhoods import Neighbourhoods
from mapinterop_solvers._moves.move import Move, SearchSpace

_NOISES = (0.5, 1.5)  # in the space's scale of costs


class NoisyResolving(Move):
    """Re-solves all neighbourhoods under noisy costs, and then again under the true ones."""

    resolves_patches = True

    def __init__(self, space: SearchSpace, neighbourhoods: Neighbourhoods, noise: float) -> None:
        super().__init__(space)
        self._neighbourhoods = neighbourhoods
        self._noise = noise

    @classmethod
    def for_space(cls, space: SearchSpace) -> list[Self]:
        return [cls(space, space.neighbourhoods, noise) for noise in _NOISES] if space.neighbourhoods else []

    def run(self, labeling: Array) -> Generator[float, None, Array]:
        space = self.space
        model = self._neighbourhoods.model
        noisy = model._replace(
            values=model.values + space.cost_scale * self._noise * space.rng.random(len(model.values))
        )
        yield from Neighbourhoods(noisy, space.rng).improve(labeling, space.table_entries)
        yield from self._neighbourhoods.improve(labeling, space.table_entries)
        return labeling
