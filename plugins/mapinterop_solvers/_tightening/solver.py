"""The solver `tighten`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mapinterop_solvers._models.budget import CLUSTER_ENTRIES
from mapinterop_solvers._models.standing import Standing
from mapinterop_solvers._models.tabular import expanded_sizes
from mapinterop_solvers._presolve.staged_solver import StagedSolver
from mapinterop_solvers._tightening.ascent import Tightening


class Tighten(StagedSolver):
    """Message passing that adds clusters on frustrated cycles, for a bound beyond that of the local polytope."""

    _name = "tighten"

    def _method(self, standing: Standing) -> Iterator[float]:
        if expanded_sizes(standing.model).sum() > CLUSTER_ENTRIES:
            self._refuse()
        return Tightening(standing, np.random.default_rng(self.settings.seed)).run()
