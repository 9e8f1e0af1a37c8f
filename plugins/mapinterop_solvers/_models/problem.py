"""What a solver works on: the model's factors in safe units, their scale, and the way to the other forms."""

from __future__ import annotations

import copy
import math
from weakref import WeakValueDictionary

import numpy as np

from mapinterop.plugin import FactorArrays
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.energy import Energy
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.lowering import lower
from mapinterop_solvers._models.scale import measure
from mapinterop_solvers._models.units import Units, offsets_dominate, rescaled, unit_for, without_constants


class Problem:
    """A model without constant factors, in units that neither overflow nor lose precision.

    Attributes:
        arrays: Its factors.
        energy: Evaluates its labelings.
        scale: How large its costs are.
        fingerprints: By factor, a hash of its table.
        units: Leads from its energies back to those of the factors as they were given.
        is_infeasible: Some factor forbids every labeling.
        is_as_given: Its arrays are the given ones, so that its energies are the model's to the last bit.
    """

    def __init__(self, given: FactorArrays, threads: int = 1, keeps_units: bool = False) -> None:
        """A part of another problem `keeps_units`, so that its energies add up to that one's."""
        self.arrays, constant = without_constants(given)
        self.energy = Energy(self.arrays)
        self.scale, least, self.fingerprints = measure(self.arrays, self.energy, threads)
        self.units = Units(constant)
        self.is_infeasible = constant == math.inf or bool(least.max(initial=0) == math.inf)
        unit = unit_for(self.scale)
        stored = len(given.values) + len(given.values32)
        shifts = offsets_dominate(self.scale, len(least)) and TableBudget.for_model(given).allows(stored)
        if (unit != 1 or shifts) and not (self.is_infeasible or keeps_units):
            self.arrays, offset = rescaled(self.arrays, least, unit)
            self.energy = Energy(self.arrays)
            self.scale, _, self.fingerprints = measure(self.arrays, self.energy, threads)
            self.units = Units(constant, unit, offset)
        self.is_as_given = self.arrays is given
        self._lowered: WeakValueDictionary[bool, LoweredModel] = WeakValueDictionary()

    @property
    def num_variables(self) -> int:
        return len(self.arrays.label_counts)

    def for_another_thread(self) -> Problem:
        """Make a copy whose `energy` has a buffer of its own."""
        twin = copy.copy(self)
        twin.energy = Energy(self.arrays)
        return twin

    def lowered(self, keep_single_labels: bool = False) -> LoweredModel:
        """Lower the problem. The result is shared by all who ask while one of them still holds it."""
        keep_single_labels &= bool(np.any(self.arrays.label_counts == 1))
        if (lowered := self._lowered.get(keep_single_labels)) is None:
            lowered = lower(self.arrays, TableBudget.for_model(self.arrays), keep_single_labels)
            self._lowered[keep_single_labels] = lowered
        return lowered

    def ceiling(self, bound: float = 0.0) -> float:
        """Choose what a forbidden entry costs in local search: far more than any sum of ordinary costs.

        It is still low enough that running sums with it keep the precision of those costs.
        """
        ordinary = max(abs(bound) if math.isfinite(bound) else 0.0, self.scale.size, 100 * self.scale.typical)
        return 1e4 * min(max(self.scale.largest, self.scale.typical), 100 * ordinary)
