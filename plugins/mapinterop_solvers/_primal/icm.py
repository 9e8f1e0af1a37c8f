"""The solver `icm`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mapinterop_solvers._models.packed import DOUBLE
from mapinterop_solvers._models.packing import Arrangement, Packing
from mapinterop_solvers._primal.anytime import AnytimeSolver
from mapinterop_solvers._primal.formula_search import FormulaSearch
from mapinterop_solvers._primal.polish import Polisher
from mapinterop_solvers._primal.slices import advance


class ICM(AnytimeSolver):
    """Iterated conditional modes from `start`, or else from all zeros: a local minimum, and no bound."""

    _gives_bounds = False

    def _set_up(self) -> None:
        lowered = self.problem.lowered()
        count = self.problem.num_variables
        edges = len(lowered.edges.first)
        cliques = len(lowered.cliques.at)
        order = Arrangement(np.arange(count), np.arange(edges), np.arange(cliques), np.ones(edges, bool))
        self._packing = Packing(
            lowered, order, replace(self.settings, dtype=self.settings.dtype or DOUBLE), self.problem
        )
        self._workspace = self._packing.workspace()
        self._polisher = Polisher(self._packing.packed, self.problem.ceiling())
        self._current = np.zeros(count, np.int64) if self.settings.start is None else self.settings.start
        self._energy = self.problem.energy(self._current)
        self.incumbent.offer(self._current, self._energy)
        rng = np.random.default_rng(self.settings.seed)
        self._formulas = FormulaSearch(self.problem, self.incumbent, rng) if lowered.left_out else None

    def _step(self) -> None:
        before = self._energy
        try:
            self._polisher.polish(self._packing.packed, self._current, self._workspace)
        finally:
            self._current = self._polisher.labeling.copy()
            self._energy = self.problem.energy(self._current)
            self.incumbent.offer(self._current, self._energy)
        if self._formulas is not None:
            advance(self._formulas.change_singles(), np.inf)
            self._current = self.incumbent.labeling
            self._energy = self.incumbent.energy
        self.converged = self._energy >= before
