"""The best labeling and bound of one tabular model, for a method that works on a reduced one."""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from mapinterop.plugin import Array
from mapinterop_solvers._models.components import Components
from mapinterop_solvers._models.tabular import factor_costs


class ModelIncumbent:
    """A bound within `margin` of the energy needs no more work. `hint` is the last labeling offered, good or not."""

    def __init__(self, model: TabularModel, labeling: Array) -> None:
        self.model, self.labeling, self.energy, self.bound, self.margin = model, labeling, inf, -inf, 0.0
        self.hint: Array | None = None
        self.offer(labeling)

    def offer(self, labeling: Array) -> None:
        """Where it differs from the best in separate patches, the better of each is kept."""
        self.hint = labeling.astype(np.int64)
        mixed = Components(self.model, among=labeling != self.labeling).better(self.model, self.labeling, self.hint)
        if (energy := float(factor_costs(self.model, mixed).sum())) < self.energy or self.energy == inf:
            self.labeling, self.energy = mixed, energy

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, min(bound, self.energy))

    @property
    def is_settled(self) -> bool:
        return self.bound >= self.energy - self.margin
