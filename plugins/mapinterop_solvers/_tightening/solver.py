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
from mapinterop_solvers._presolve.tabular_solver import TabularSolver
from mapinterop_solvers._tightening.ascent import Tightening

# TRW-S gets so many iterations first, and its labeling is looked at after every so many.
_PLAIN_ITERATIONS = 60
_ROUNDING_EVERY = 10


class Tighten(TabularSolver):
    """Message passing that adds clusters on frustrated cycles, for a bound beyond that of the local polytope."""

    _name = "tighten"

    def _method(self, incumbent: ModelIncumbent) -> Iterator[float]:
        if expanded_sizes(incumbent.model).sum() > CLUSTER_ENTRIES:
            self._refuse()
        return self._ascend(incumbent)

    def _ascend(self, incumbent: ModelIncumbent) -> Iterator[float]:
        """Run TRW-S, which solves most of the local polytope many times faster, and then tighten from its messages."""
        model = incumbent.model
        problem = Problem(arrays_of(model))
        settings = dataclasses.replace(self.settings, dtype=DOUBLE, start=None, state=None)
        with closing(TRWS(problem, settings)) as plain:
            for iteration in range(_PLAIN_ITERATIONS):
                plain.step()
                incumbent.raise_bound(problem.units.bound(plain.bound))
                if plain.proved or iteration % _ROUNDING_EVERY == 0:
                    incumbent.offer(plain.labeling)
                yield 2 * plain.iteration_ns + 1e5
            plain.round_now()
            incumbent.offer(plain.incumbent.labeling)
            state = plain.state()
        if state is not None and not incumbent.is_settled:
            messages = messages_to(state._replace(unit=problem.units.unit), model, numbers_in_problem(model))
            yield from Tightening(incumbent, messages, np.random.default_rng(self.settings.seed)).run()
