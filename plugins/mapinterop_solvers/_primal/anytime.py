"""The base of the built-in solvers, which have an answer whenever they are stopped, even during set-up."""

from __future__ import annotations

import math
from abc import abstractmethod
from contextlib import suppress
from typing import ClassVar

from _mapinterop_runtime.precision import GENEROUS_ERROR
from _mapinterop_runtime.stopping import Stopped, checkpoint
from mapinterop import FactorGraph
from mapinterop.plugin import Array, EnergyLimit, Settings, Solver, gap_allowance
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.units import Units
from mapinterop_solvers._primal.first_labeling import first_labeling, set_up_seconds

OPTIMAL_GAP = Settings.target_gap


class AnytimeSolver(Solver):
    """A solver that works on `problem` and `incumbent`, in the problem's units, and reports in the model's.

    `_set_up`, `_step` and `_finish` may end with `Stopped` at any checkpoint. Another solver may pass its `Problem` in
    place of a model, and then gets reports in that problem's units.
    """

    stops_in_set_up = True
    _gives_bounds: ClassVar[bool] = True
    _needs_packing = True  # or another set-up that takes as long

    @classmethod
    def takes_many_labels(cls, model: FactorGraph) -> bool:
        return False

    def __init__(self, model: FactorGraph | Problem, settings: Settings) -> None:
        self.problem = problem = model if isinstance(model, Problem) else Problem(model.arrays, settings.threads)
        self.incumbent = Incumbent(problem)
        self._units = Units() if model is problem else problem.units
        self.settings = settings
        self.oracle_calls = 0
        self.converged = False
        self._reports_on_model = model is not problem
        if isinstance(model, FactorGraph):
            self.model = model
        self._is_set_up = self._was_stopped = False
        if settings.start is not None:
            self.incumbent.offer(settings.start)
        try:
            if not problem.is_infeasible:
                self._prepare()
                # If the set-up may not fit, a labeling comes first. Otherwise `finish` can make up for it.
                if self._reports_on_model and self._needs_packing and settings.seconds_left < set_up_seconds(problem):
                    first_labeling(problem, self.incumbent)
                checkpoint()
                self._set_up()
                self._is_set_up = True
        except Stopped:
            self.close()
            if not self._reports_on_model:
                raise
            self._note_stop()
        self._report()

    def _prepare(self) -> None:
        """Look at the problem, before anything is done that takes memory for each label."""

    @abstractmethod
    def _set_up(self) -> None: ...

    @abstractmethod
    def _step(self) -> None: ...

    def _finish(self) -> None:
        """Take a last chance to offer a labeling. It is called only after a complete set-up."""

    def _fall_back(self) -> None:
        """Find some labeling quickly, after a stop that came before any finite one."""
        first_labeling(self.problem, self.incumbent)

    def step(self) -> None:
        try:
            if self._was_stopped:
                raise Stopped
            if self.incumbent.bound < math.inf:
                self._step()
            else:
                self.converged = True
        except Stopped:
            self._note_stop()
            raise
        finally:
            self._report()

    def finish(self) -> None:
        with suppress(Stopped):
            if self._is_set_up and self.incumbent.bound < math.inf:
                self._finish()
        with suppress(Stopped):
            if self._was_stopped and self.incumbent.energy == math.inf and self.incumbent.bound < math.inf:
                self._fall_back()
        self._report()
        # Where large costs cancel, another order of summing could alone make the gap look large beside the energy.
        size = self._units.unit * (self.incumbent.summed_size + abs(self._units.offset))
        is_cancelled = OPTIMAL_GAP * max(1.0, abs(self.energy)) < GENEROUS_ERROR * size
        if is_cancelled and self.is_gap_within(OPTIMAL_GAP) and self._reports_on_model:
            self.energy = self.model.energy(self.labeling)
            self.bound = self.energy - self._units.unit * self.incumbent.gap

    def offer(self, labeling: Array, energy: float) -> None:
        self.incumbent.offer(labeling)
        self._report()

    @property
    def proved(self) -> bool:
        """Like the base class's, but from the incumbent, which may have moved on within a step."""
        return self._is_decided(self.settings.target_gap)

    def _is_decided(self, relative_gap: float) -> bool:
        """Tell whether the incumbent is within this gap and below any energy limit, or the model is infeasible."""
        limit, refuting_bound = self.settings.energy_limit if self._reports_on_model else EnergyLimit()
        if self._units.bound(self.incumbent.bound) >= refuting_bound:
            return True
        return self._units.energy(self.incumbent.energy) < limit and self.is_gap_within(relative_gap)

    def allowed_gap(self, gap: float) -> float:
        """Turn a relative gap into one in the problem's units. It is 0 while there is no finite labeling."""
        energy = self.incumbent.energy
        if energy == math.inf:
            return 0.0
        given = self._units.energy(energy)
        by_energy = gap * max(1.0, abs(given))
        limit, refuting_bound = self.settings.energy_limit
        if self._reports_on_model and given >= limit:
            by_energy = min(by_energy, given - refuting_bound)  # The bound must show that nothing is below the limit.
        by_excess = gap_allowance(gap, self.incumbent.excess(energy), self.problem.scale.size)
        return min(by_energy / self._units.unit, by_excess)

    def margin(self) -> float:
        """Return the gap at which an exact method may stop. It leaves half of what is allowed for rounding."""
        return 0.5 * self.allowed_gap(self.settings.target_gap)

    def recomputed_energy(self, labeling: Array) -> float:
        """Use the problem's kernel, which gives the same number sooner, if the problem is the model itself."""
        is_same = self.problem.is_as_given and not self.problem.is_infeasible
        return self.problem.energy(labeling) if is_same else self.model.energy(labeling)

    def is_gap_within(self, gap: float) -> bool:
        return self.incumbent.gap <= self.allowed_gap(gap)

    def bound_progress(self) -> tuple[float, float]:
        return self.incumbent.bound, self.incumbent.size_of(self.incumbent.bound)

    def _note_stop(self) -> None:
        self._was_stopped = True
        if self._gives_bounds:
            self.incumbent.raise_bound(-math.inf)

    def _report(self) -> None:
        """Copy the incumbent to the attributes that the driver reads, in the model's units."""
        self.labeling = self.incumbent.labeling
        self.energy = self._units.energy(self.incumbent.energy)
        self.bound = self._units.bound(self.incumbent.bound)
