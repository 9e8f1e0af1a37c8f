"""The interface of a solver plugin."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from _mapinterop_runtime import stopping
from _mapinterop_runtime.clock import working_clock
from _mapinterop_runtime.precision import SUM_ERROR
from mapinterop._arrays import Array
from mapinterop._energy_limit import EnergyLimit
from mapinterop._graph import FactorGraph
from mapinterop._least_costs import least_costs
from mapinterop._narrowing import has_many_labels
from mapinterop._result import OPTIMAL_GAP, Ranking, is_optimal

DEFAULT_TOLERANCE = 1e-8


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The validated arguments of `solve` that concern every solver.

    A `dtype` of None leaves the choice to the solver. `start` is a labeling to start from, which agrees with the
    evidence, and `state` is the `Solver.state` behind an earlier result; it may be another solver's.
    """

    device: str
    threads: int
    dtype: np.dtype[Any] | None
    seed: int
    time_limit: float = math.inf
    tolerance: float = DEFAULT_TOLERANCE
    target_gap: float = OPTIMAL_GAP
    start: Array | None = None
    state: object = None
    _began: float = field(default_factory=working_clock, repr=False)
    _energy_limit: EnergyLimit = field(default=EnergyLimit(), repr=False)

    @property
    def seconds_left(self) -> float:
        """Until the time limit, which compiling does not count against; none after Ctrl-C. Long steps should look."""
        return min(self.time_limit - (working_clock() - self._began), stopping.seconds_left())


class Changes(NamedTuple):
    """What a solver's option `record` gets after each iteration, where that has many small steps.

    The arrays have an entry for each label that was set. `energies` holds for the last entry of each step.
    """

    done: int  # steps so far
    steps: Array  # counted from 1
    variables: Array
    labels: Array
    energies: Array


class Solver(ABC):
    """One run of an algorithm on one model. `solve` owns the loop, the limits, the trace and Ctrl-C.

    The constructor does the set-up, and takes the solver's own options as keyword-only arguments.
    Evidence is already part of the model. The first line of the class's docstring shows in `mapinterop plugins`.
    """

    devices: ClassVar[tuple[str, ...]] = ("cpu",)
    judges_progress: ClassVar[bool] = False  # it sets `converged` itself, since its bound may rest for long
    _stops_in_set_up: ClassVar[bool] = False  # at Ctrl-C, its constructor returns soon and leaves an answer
    _ends_at_proof: ClassVar[bool] = True  # or else it wants more than the best labeling
    _options_with_labels: ClassVar[tuple[str, ...]] = ()  # Given one of these, it gets the model with all its labels.
    _may_lose_by_state = False  # it has taken over messages that could lead it to a lower bound than it would reach

    @classmethod
    def why_unavailable(cls, device: str) -> str | None:
        """What is missing to run on one of `devices` here, and the fix; None if nothing is."""
        return None

    @classmethod
    def _takes_many_labels(cls, model: FactorGraph) -> bool:
        """Whether it wants this model as it is, even with far more labels than its factors can tell apart."""
        return True

    def __init__(self, model: FactorGraph, settings: Settings) -> None:
        self.model = model
        self.settings = settings
        self.labeling: Array = np.zeros(model.num_variables, np.int64)
        self.energy = math.inf
        self.bound = -math.inf  # +inf states that the model is infeasible
        self.oracle_calls = 0
        self.converged = False  # a solver that can do no more sets this
        if settings.start is not None:
            self.offer(settings.start, model.energy(settings.start))

    @abstractmethod
    def step(self) -> None:
        """Do one iteration: raise `bound`, `offer` a labeling, or both."""

    def finish(self) -> None:  # noqa: B027
        """A last chance to `offer` a labeling; called once, before the result is made."""

    def unaries(self) -> Array | None:
        """The reparametrised unaries, one variable after the other, if the solver has such."""
        return None

    def factor_marginals(self) -> Callable[[int], Array] | None:
        """What gives `Result.min_marginals` for a factor, if the solver has such. It should be picklable."""
        return None

    def fractions(self) -> Array | None:
        """The weight of each label in a relaxed solution, one variable after the other, if the solver has one."""
        return None

    def ranking(self) -> Ranking | None:
        """The best labelings in order, if the solver looks for several."""
        return None

    def persistent(self) -> Array | None:
        """A mask of variables whose labels in `labeling` some optimum has too, if the solver proves such."""
        return None

    def state(self) -> object:
        """Whatever lets a later solve go on from here; it comes back as `Settings.state`."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release threads and the like; called even after an error."""

    def offer(self, labeling: Array, energy: float) -> None:
        """Keep a copy of the labeling if it is the best so far."""
        if energy < self.energy or self.energy == math.inf:
            self.labeling, self.energy = labeling.astype(np.int64), energy

    @property
    def proved(self) -> bool:
        """Whether the bound shows that the labeling is within the target gap, or that the model is infeasible."""
        return self._is_decided(self.energy, self.bound)

    def _is_decided(self, energy: float, bound: float) -> bool:
        """However small the gap is, a labeling that the model's energy limit forbids is no answer."""
        limit, refuting_bound = self.settings._energy_limit
        return bound >= refuting_bound or (energy < limit and self._is_within(self.settings.target_gap))

    def _energy_of(self, labeling: Array) -> float:
        return self.model.energy(labeling)

    def _is_within(self, gap: float) -> bool:
        """Whether the relative gap is at most this, also by a measure that units and constants do not change."""
        if not is_optimal(self.energy, self.bound, gap):
            return False
        floor, size = self._sums_of_least_costs
        return self.energy - max(self.bound, floor) <= self._allowed_gap(gap, self.energy - floor, size)

    _has_many_labels = staticmethod(has_many_labels)

    @staticmethod
    def _allowed_gap(gap: float, excess: float, size: float) -> float:
        """For an energy `excess` above the sum of the factors' least costs, whose magnitudes add up to `size`."""
        return gap * excess + SUM_ERROR * (size + excess) if excess < math.inf else math.inf

    @cached_property
    def _sums_of_least_costs(self) -> tuple[float, float]:
        least = least_costs(self.model.arrays)
        with np.errstate(over="ignore"):
            return float(least.sum()), float(np.abs(least).sum())

    def _progress(self) -> tuple[float, float]:
        """For the test of `tolerance`: the bound in any units, and what its gains are measured against."""
        return self.bound, abs(self.bound)
