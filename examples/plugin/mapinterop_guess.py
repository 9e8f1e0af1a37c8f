"""A whole solver plugin. Install it with `pip install ./examples/plugin`."""

import numpy as np

from mapinterop import FactorGraph
from mapinterop.plugin import Settings, Solver


class Guess(Solver):
    """Tries random labelings and keeps the best."""

    def __init__(self, model: FactorGraph, settings: Settings, *, guesses: int = 200) -> None:
        super().__init__(model, settings)
        self._rng, self._left = np.random.default_rng(settings.seed), guesses

    def step(self) -> None:
        labeling = self._rng.integers(self.model.label_counts)
        self.offer(labeling, self.model.energy(labeling))
        self._left -= 1
        self.converged = self._left <= 0
