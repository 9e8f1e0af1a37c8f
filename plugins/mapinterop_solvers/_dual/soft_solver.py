"""The soft handshake with a falling temperature, which climbs past the points where coordinate ascent stops."""

from __future__ import annotations

import math
from math import inf
from numbers import Integral

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Settings
from mapinterop_solvers._dual.edge_solvers import MPLPPlusPlus

_WARM_UP, _PLAIN_AFTER = 3, 5  # plain iterations before the first run, and after each
_FALL = 100.0  # first temperature over last


class SoftHandshake(MPLPPlusPlus):
    """MPLP++ with soft minima that harden over `steps` iterations; the tightest bounds on dense, frustrated models."""

    judges_progress = True
    _prefers_tables = True

    def __init__(
        self, model: FactorGraph, settings: Settings, *, steps: int = 100, schedule: str | None = None
    ) -> None:
        if not (isinstance(steps, Integral) and steps >= 0):
            raise OptionError(f"steps must be a whole number of iterations, not {steps!r}")
        self._coming: list[float] = []
        self._steps: int = int(steps)
        self._plain_iterations: int = 0
        super().__init__(model, settings, schedule=schedule)

    @property
    def is_cooling(self) -> bool:
        return bool(self._coming)

    def anneal(self, steps: int) -> None:
        """Plan a run from here. Soft minima lose about a temperature per factor, so the gap sets the first."""
        factors = max(1, len(self._packing.edge_factors) + len(self._packing.clique_factors))
        beliefs = self._packing.packed.beliefs
        scale = (self.energy - self.bound) / factors
        if not math.isfinite(scale):
            scale = float(np.std(beliefs[beliefs < inf], dtype=np.float64)) * self.model.num_variables / factors
        first = min(scale, self._packing.largest_cost)
        self._coming = [0.0] * _PLAIN_AFTER
        if first > 1e-25:
            self._coming += np.geomspace(first / _FALL, first, steps).tolist()

    def step(self) -> None:
        if self._steps and self._plain_iterations == _WARM_UP:
            self.anneal(self._steps)
            self._steps = 0
        temperature = self._coming.pop() if self._coming else 0.0
        changes_kernel = (temperature > 0) != (self._temperature[0] > 0) and self.settings.device == "cpu"
        if changes_kernel:
            self.close()  # idle helpers would still be inside the other kernel
        self._temperature[0] = temperature
        if changes_kernel and self._engine is not None:
            self._renew_engine()
        self._plain_iterations = 0 if temperature else self._plain_iterations + 1
        super().step()
        self.converged = (
            not self._steps and not self._coming and self._plain_iterations > _PLAIN_AFTER and self.stalled(1e-5)
        )
