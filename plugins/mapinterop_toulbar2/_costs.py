"""A model's costs as the whole numbers that toulbar2 counts in. They are never rounded up."""

from __future__ import annotations

import math

import numpy as np

import mapinterop as mi
from _mapinterop_runtime.precision import DIFFERENCE_ERROR, GENEROUS_ERROR

_TOTAL_BITS = 50  # so that every sum is exact in float64 too


class WholeCosts:
    """Scales a model's costs to integers, and bounds on those back. `floor` is the sum of the tables' minima."""

    def __init__(self, model: mi.FactorGraph) -> None:
        self._arrays = arrays = model.arrays
        if sum(math.prod(batch.shape) * len(batch.factors) for batch in arrays.batches()) > mi.limits.get("entries"):
            raise mi.OptionError("toulbar2 needs every factor as a table, and those are too large; try the solver auto")
        self._least, self._spreads = np.zeros((2, model.num_factors))
        for batch in arrays.batches():
            tables = arrays.tables(batch).astype(np.float64).reshape(len(batch.factors), -1)
            self._least[batch.factors] = least = tables.min(axis=1)
            excess = tables - np.where(least < np.inf, least, 0)[:, None]
            self._spreads[batch.factors] = excess.max(axis=1, where=excess < np.inf, initial=0)
        self.floor = math.fsum(self._least)
        self._cap = math.inf
        self._scale = 1.0

    def _cap_for(self, energy: float) -> float:
        """Return an excess over a table's least cost that no labeling as good as this energy can have."""
        return 2 * (energy - self.floor) + GENEROUS_ERROR * float(np.abs(self._least).sum()) or 2.0**-1000

    def _total(self, cap: float) -> float:
        """Add up each table's largest excess, capped."""
        return float(np.minimum(self._spreads, cap).sum())

    def gains_by(self, energy: float) -> bool:
        """Tell whether capping for this energy would give the costs at least four more bits."""
        return 16 * self._total(self._cap_for(energy)) < self._total(self._cap)

    def scaled(self, energy: float) -> mi.FactorGraph:
        """Make the model of whole costs: each table less its least cost, capped, in units of a power of two."""
        arrays = self._arrays
        self._cap = self._cap_for(energy)
        self._scale = math.ldexp(1.0, min(1000, _TOTAL_BITS - math.frexp(self._total(self._cap))[1]))
        model = mi.FactorGraph(arrays.label_counts)
        for batch in arrays.batches():
            excess = arrays.tables(batch).reshape(len(batch.factors), -1) - self._least[batch.factors, None]
            units = np.floor(self._scale * np.minimum(excess, self._cap, where=excess < np.inf, out=excess))
            if batch.shape:
                model.add_factors(batch.scopes, units.reshape(-1, *batch.shape))
        return model

    def bound_from(self, scaled_bound: float) -> float:
        """Turn a bound on the last scaled model into one on the original."""
        return self.floor + max(0.0, scaled_bound) / self._scale * (1 - DIFFERENCE_ERROR)
