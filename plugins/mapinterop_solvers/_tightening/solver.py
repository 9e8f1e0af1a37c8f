"""The solver `tighten`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from mapinterop_solvers._dual.rules.trws import TRWS
from mapinterop_solvers._dual.warm_start import messages_to
from mapinterop_solvers._models.budget import CLUSTER_ENTRIES
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.packed import DOUBLE
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import arrays_of, expanded_sizes, numbers_in_problem
from mapinterop_solvers._presolve.staged_solver import StagedSolver
from mapinterop_solvers._tightening.ascent import Tightening

_PLAIN_ITERATIONS, _ROUNDING_EVERY = 60, 10


class Tighten(StagedSolver):
    """Message passing that adds clusters on frustrated cycles, for a bound beyond that of the local polytope."""

    _name = "tighten"

    def _method(self, standing: ModelIncumbent) -> Iterator[float]:
        if expanded_sizes(standing.model).sum() > CLUSTER_ENTRIES:
            self._refuse()
        return self._ascend(standing)

    def _ascend(self, standing: ModelIncumbent) -> Iterator[float]:
        """TRW-S comes first, since it solves most of the local polytope many times faster."""
        model = standing.model
        problem = Problem(arrays_of(model))
        settings = dataclasses.replace(self.settings, dtype=DOUBLE, start=None, state=None)
        with closing(TRWS(problem, settings)) as plain:
            for iteration in range(_PLAIN_ITERATIONS):
                plain.step()
                standing.raise_bound(problem.units.bound(plain.bound))
                if plain.proved or iteration % _ROUNDING_EVERY == 0:
                    standing.offer(plain.labeling)
                yield 2 * plain.iteration_time + 1e5
            plain.round_now()
            standing.offer(plain.incumbent.labeling)
            state = plain.state()
        if state is not None and not standing.is_settled:
            messages = messages_to(state._replace(unit=problem.units.unit), model, numbers_in_problem(model))
            yield from Tightening(standing, messages, np.random.default_rng(self.settings.seed)).run()
