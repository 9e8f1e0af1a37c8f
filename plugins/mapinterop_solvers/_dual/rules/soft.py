"""The handshake with soft minima and a falling temperature, which climbs past the points where coordinate ascent stops.

A soft minimum is never above the minimum, so the bound stays true, though it is weak until plain iterations have
collected what is left in the factors. Distance functions and Potts cliques keep the plain minimum.
"""

from __future__ import annotations

import math
from numbers import Integral

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Settings
from mapinterop_solvers._dual.factor_kernel import FactorWork, update_factors
from mapinterop_solvers._dual.factor_solver import FactorRule
from mapinterop_solvers._dual.rules.mplp_plus_plus import MPLPPlusPlus, handshake
from mapinterop_solvers._models.problem import Problem

# So many plain iterations come before the first annealing, and after each.
_WARM_UP_ITERATIONS = 3
_PLAIN_ITERATIONS_AFTER = 5
# The first temperature of an annealing is so many times its last.
_COOLING_FACTOR = 100.0
# Below these temperatures, their reciprocals could overflow.
_COLDEST = {np.dtype(np.float32): 1e-25, np.dtype(np.float64): 1e-280}


@stored_kernel
def _iterate(work: FactorWork) -> None:
    update_factors(work, handshake, True)


class SoftHandshake(MPLPPlusPlus):
    """MPLP++ with soft minima that harden over `steps` iterations; the tightest bounds on dense, frustrated models."""

    judges_progress = True
    _rule = FactorRule(_iterate, passes_per_edge=3, passes_per_slot=2, on_gpu="HANDSHAKE", is_soft=True)

    def __init__(
        self, model: FactorGraph | Problem, settings: Settings, *, steps: int = 100, schedule: str | None = None
    ) -> None:
        if not (isinstance(steps, Integral) and steps >= 0):
            raise OptionError(f"steps must be a whole number of iterations, not {steps!r}")
        self._temperatures_to_come: list[float] = []
        self._steps: int = int(steps)
        self._plain_iterations: int = 0
        super().__init__(model, settings, schedule=schedule)

    @property
    def is_cooling(self) -> bool:
        return bool(self._temperatures_to_come)

    def anneal(self, steps: int) -> None:
        """Plan an annealing from here. Soft minima lose about a temperature per factor, so the gap sets the first."""
        factors = max(1, len(self._packing.edge_factors) + len(self._packing.clique_factors))
        beliefs = self._packing.packed.beliefs
        typical = self.problem.scale.typical
        first = self.incumbent.gap / factors
        if not math.isfinite(first):
            spread = typical * float(np.std(beliefs[beliefs < math.inf].astype(np.float64) / typical))
            first = spread * self.problem.num_variables / factors
        first = min(first, self._packing.largest_cost)
        self._temperatures_to_come = [0.0] * _PLAIN_ITERATIONS_AFTER
        if first > _COLDEST[beliefs.dtype]:
            self._temperatures_to_come += np.geomspace(first / _COOLING_FACTOR, first, steps).tolist()

    def _step(self) -> None:
        if self._steps and self._plain_iterations == _WARM_UP_ITERATIONS:
            self.anneal(self._steps)
            self._steps = 0
        self._temperature[0] = self._temperatures_to_come.pop() if self._temperatures_to_come else 0.0
        self._plain_iterations = 0 if self._temperature[0] else self._plain_iterations + 1
        super()._step()
        is_over = (
            not self._steps and not self._temperatures_to_come and self._plain_iterations > _PLAIN_ITERATIONS_AFTER
        )
        self.converged = is_over and self.stalled(1e-5)
