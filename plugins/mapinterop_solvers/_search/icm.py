"""The solver `icm`."""

from __future__ import annotations

from math import inf

import numpy as np

from mapinterop import FactorGraph
from mapinterop.plugin import Settings, Solver
from mapinterop_solvers._dual.packing import DOUBLE, Arrangement, Packing
from mapinterop_solvers._dual.polish import Polisher
from mapinterop_solvers._dual.problem import sort_factors


class ICM(Solver):
    """Iterated conditional modes from `start`, or else from all zeros: a local minimum, and no bound."""

    def __init__(self, model: FactorGraph, settings: Settings) -> None:
        super().__init__(model, settings)
        problem = sort_factors(model)
        edges, cliques = len(problem.edges.first), len(problem.cliques.at)
        order = Arrangement(np.arange(model.num_variables), np.arange(edges), np.arange(cliques), np.ones(edges, bool))
        self._packing = Packing(problem, order, settings.dtype or DOUBLE)
        self._scratch = self._packing.scratch()
        costs = np.abs(self._packing.packed.tables)
        typical = float(np.median(costs[(costs > 0) & (costs < inf)][::7].tolist()[:10_000] or [1.0]))
        self._polisher = Polisher(self._packing.packed, 1e4 * min(self._packing.largest_cost, 1e4 * typical) or 1.0)
        self._current = self.labeling.copy()
        self.offer(self._current, model.energy(self._current))

    def step(self) -> None:
        polished = self._polisher.polish(self._packing.packed, self._current, self._scratch)[0].copy()
        self.converged = np.array_equal(polished, self._current) or self.model.energy(polished) >= self.energy
        self._current = polished
        self.offer(polished, self.model.energy(polished))
