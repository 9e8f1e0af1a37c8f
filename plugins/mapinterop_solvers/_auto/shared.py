"""What the phases of `auto` have in common: the incumbent, and the part of the model that is still undecided."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np

from mapinterop.plugin import Array, FactorArrays, Kind, Settings
from mapinterop_solvers._auto import tuning
from mapinterop_solvers._models.budget import CLAUSE_ENTRIES
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import arrays_of, factor_costs, has_formulas, table_sizes
from mapinterop_solvers._presolve.reduced import Reduced
from mapinterop_solvers._primal.anytime import OPTIMAL_GAP


def _entries(arrays: FactorArrays, in_tables: int) -> int:
    """A measure of the work on a model."""
    in_formulas = np.repeat((arrays.kinds > Kind.TABLE32) & (arrays.kinds != Kind.CUSTOM), np.diff(arrays.scope_at))
    return int(in_tables + tuning.ENTRIES_PER_LABEL * arrays.label_counts[arrays.variables[in_formulas]].sum())


class Shared:
    """Only the main thread touches this. A phase works on a stage, and starts afresh when that has been replaced.

    `core` is the smallest stage so far. `searched` is the same, or else the last stage that had formulas. Both are
    None before presolve, and for a model that is too large for the tabular form.
    """

    def __init__(
        self, problem: Problem, incumbent: Incumbent, settings: Settings, allowed_gap: Callable[[float], float]
    ) -> None:
        """`allowed_gap` turns a relative gap into one in the problem's units."""
        self.allowed_gap, self.oracle_calls = allowed_gap, 0
        self.problem, self.incumbent, self.settings = problem, incumbent, settings
        self.lowered: LoweredModel | None = problem.lowered()  # until no phase needs it any more
        self.tables, self.has_left_out = self.lowered.budget, self.lowered.left_out > 0
        self.seeds = np.random.SeedSequence(settings.seed)
        self.rng = self.new_rng()
        self.core: Reduced | None = None
        self.searched: Reduced | None = None
        self.first_core: Reduced | None = None  # that is small enough to keep
        self.origins = np.empty(0, np.int64)  # of the first tabular model's factors, in the problem
        self.core_energy = inf  # of the core's labeling
        self.is_exhausted = False  # an exact method has run to its end, so no more work can gain anything
        self.entries = _entries(problem.arrays, sum(map(len, self.lowered.pools)))  # the core's, once there is one

    @property
    def is_large(self) -> bool:
        return self.core is None or self.entries >= tuning.LARGE

    def new_rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seeds.spawn(1)[0])

    def margin(self) -> float:
        """The gap at which an exact method may stop. It leaves half of what is allowed for rounding."""
        return 0.5 * self.allowed_gap(self.settings.target_gap)

    def rounding_tolerance(self, stage: Reduced) -> float:
        """Find the error that one more change of the stage's costs may make, without standing in the way of a proof.

        The gap that a proof needs is measured at the optimum, which may be far below the incumbent. So this goes by
        the least that it can be, between the bound and the energy. Half of what is left is kept for later changes.
        """
        incumbent = self.incumbent
        size = max(0.0, incumbent.bound - self.problem.scale.origin)
        low = self.problem.units.energy(incumbent.bound)
        high = self.problem.units.energy(incumbent.energy)
        least_magnitude = max(1.0, low, -high) / self.problem.units.unit
        return 0.5 * max(0.0, tuning.ROUNDING_SHARE * OPTIMAL_GAP * min(size, least_magnitude) - stage.error)

    def labeling_for(self, stage: Reduced) -> Array:
        """The core's best, for a stage that leads to the core."""
        assert self.core is not None
        return self.moved(self.core.labeling, self.core, stage)

    def adopt(self, core: Reduced) -> None:
        """Go on with a reduction of the current core, or with the first one."""
        core.merge(core.project(self.incumbent.labeling) if self.core is None else self._in_stage(core, self.core))
        if self.first_core is None and len(core.model.values) <= CLAUSE_ENTRIES:
            self.first_core = core
        if self.searched is None or not has_formulas(self.searched.model):
            self.searched = core
        self.core, self.core_energy, self.entries = (
            core,
            inf,
            _entries(arrays_of(core.model), table_sizes(core.model).sum()),
        )
        self.offer(core, core.labeling)

    def offer(self, stage: Reduced | None, labeling: Array) -> None:
        """A labeling of the core, of a stage before or after it, or else of the whole problem."""
        core = self.core
        if stage is None or core is None:
            self.incumbent.offer(labeling if stage is None else stage.lift(labeling))
        if core is None:
            return
        if stage is None:
            core.merge(core.project(labeling))
        else:
            stage.merge(labeling)
            core.merge(self._in_stage(core, stage))
        energy = float(factor_costs(core.model, core.labeling).sum())
        if energy < self.core_energy or self.incumbent.energy == inf:
            self.core_energy = energy
            self.incumbent.offer(core.lift(core.labeling))
            if self.searched is not core and self.searched is not None:
                self.searched.merge(self._in_stage(self.searched, core))
        if stage is not None and stage.depth < core.depth:
            self.incumbent.offer(stage.lift(stage.labeling))  # it may use labels that the core has lost

    def _in_stage(self, target: Reduced, source: Reduced) -> Array:
        return self.moved(source.labeling, source, target)

    @staticmethod
    def moved(labeling: Array, source: Reduced, target: Reduced) -> Array:
        """One of the two stages must lead to the other."""
        if source.depth >= target.depth:
            return source.lift(labeling, target.depth)
        return target.project(labeling, source.depth)
