"""The best labeling and bound of one tabular model, for a method that works on a reduced one."""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from mapinterop.plugin import Array
from mapinterop_solvers._models.components import Components
from mapinterop_solvers._models.tabular import factor_costs


class ModelIncumbent:
    """The best labeling and bound of a tabular model.

    Attributes:
        margin: A bound within this of the energy needs no more work.
        hint: The last labeling that was offered, good or not. Local search can start from it.
    """

    def __init__(self, model: TabularModel, labeling: Array) -> None:
        self.model = model
        self.labeling = labeling
        self.energy = inf
        self.bound = -inf
        self.margin = 0.0
        self.hint: Array | None = None
        self.offer(labeling)

    def offer(self, labeling: Array) -> None:
        """Take in a labeling. Where it differs from the best in separate patches, the better of each is kept."""
        self.hint = labeling.astype(np.int64)
        patches = Components(self.model, among=labeling != self.labeling)
        mixed = patches.better(self.model, self.labeling, self.hint)
        energy = float(factor_costs(self.model, mixed).sum())
        if energy < self.energy or self.energy == inf:
            self.labeling = mixed
            self.energy = energy

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, min(bound, self.energy))

    @property
    def is_settled(self) -> bool:
        return self.bound >= self.energy - self.margin
