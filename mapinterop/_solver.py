"""The interface of a solver plugin. The built-in solvers use nothing of the driver's that is not here."""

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
from mapinterop._journal import Journal
from mapinterop._least_costs import least_costs
from mapinterop._result import OPTIMAL_GAP, Ranking, is_optimal

DEFAULT_TOLERANCE = 1e-8  # the bound's relative gain per iteration, below which a solve has converged


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The validated arguments of `solve` that concern every solver.

    Attributes:
        device: One of the solver's `devices`.
        threads: The most threads to use.
        dtype: The precision of the kernels. None leaves the choice to the solver.
        seed: For all random choices.
        time_limit: In seconds; see `seconds_left`.
        tolerance: The driver's test for convergence, unless the solver `judges_progress`.
        target_gap: The relative gap at which the solve may end.
        start: A labeling to start from, which agrees with the evidence.
        state: The `Solver.state` behind an earlier result. It may be another solver's.
        energy_limit: Labelings from this energy on are no answer. The solver's model does not have this limit.
        journal: Where a solver that `keeps_journal` records its methods' work.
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
    energy_limit: EnergyLimit = field(default=EnergyLimit(), repr=False)
    journal: Journal = field(default_factory=Journal, repr=False, compare=False)
    _began: float = field(default_factory=working_clock, repr=False)

    @property
    def seconds_left(self) -> float:
        """The time until the limit, which compiling does not count against. After Ctrl-C none is left."""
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


def gap_allowance(relative_gap: float, excess: float, size: float) -> float:
    """Turn a relative gap into an absolute one, by a measure that units and added constants do not change.

    Args:
        relative_gap: A share, such as `Settings.target_gap`.
        excess: By how much the energy is above the sum of the factors' least costs.
        size: The sum of the magnitudes of those least costs. Rounding errors of that scale count as no gap.
    """
    if not excess < math.inf:
        return math.inf
    return relative_gap * excess + SUM_ERROR * (size + excess)


class Solver(ABC):
    """One run of an algorithm on one model. `solve` owns the loop, the limits, the trace and Ctrl-C.

    The constructor does the set-up, and takes the solver's own options as keyword-only arguments. Evidence is already
    part of the model. The first line of the class's docstring shows in `mapinterop plugins`. Only `step` is required.

    Attributes:
        labeling: The best labeling so far, which `offer` keeps.
        energy: Its energy.
        bound: A lower bound on all energies. +inf states that the model is infeasible.
        oracle_calls: Minimising passes over a factor so far, for the trace.
        converged: A solver that can do no more sets this.
        devices: Where it can run.
        judges_progress: It sets `converged` itself, since its bound may rest for long.
        keeps_journal: It has several methods, and records their work in `settings.journal`.
        stops_in_set_up: At Ctrl-C its constructor returns soon, and leaves an answer. Otherwise Ctrl-C during the
            set-up raises KeyboardInterrupt.
        ends_at_proof: If false, the solve goes on after the gap has closed, as for a list of labelings.
        options_with_labels: Options that name labels. Given one of these, the solver gets the model with all labels.
        may_lose_by_state: It has taken over `settings.state`, which could lead it to a lower bound than it would reach
            by itself. Unless it ends in a proof, `solve` then runs it again without.
    """

    devices: ClassVar[tuple[str, ...]] = ("cpu",)
    judges_progress: ClassVar[bool] = False
    keeps_journal: ClassVar[bool] = False
    stops_in_set_up: ClassVar[bool] = False
    ends_at_proof: ClassVar[bool] = True
    options_with_labels: ClassVar[tuple[str, ...]] = ()
    may_lose_by_state = False

    @classmethod
    def why_unavailable(cls, device: str) -> str | None:
        """Say what is missing to run on one of `devices` here, and the fix; or return None if nothing is."""
        return None

    @classmethod
    def takes_many_labels(cls, model: FactorGraph) -> bool:
        """Tell whether it wants this model as it is, even with far more labels than its factors can tell apart.

        A solver that needs memory for each label returns False, and gets a model with a few that stand for all.
        """
        return True

    @classmethod
    def class_for(cls, model: FactorGraph, settings: Settings) -> type[Solver]:
        """Name the class that runs in this one's place on this model, with the same options: by default itself."""
        return cls

    def __init__(self, model: FactorGraph, settings: Settings) -> None:
        self.model = model
        self.settings = settings
        self.labeling: Array = np.zeros(model.num_variables, np.int64)
        self.energy = math.inf
        self.bound = -math.inf
        self.oracle_calls = 0
        self.converged = False
        if settings.start is not None:
            self.offer(settings.start, model.energy(settings.start))

    @abstractmethod
    def step(self) -> None:
        """Do one iteration: raise `bound`, `offer` a labeling, or both. A long one should call `checkpoint`."""

    def finish(self) -> None:  # noqa: B027
        """Take a last chance to `offer` a labeling. It is called once, before the result is made."""

    def unaries(self) -> Array | None:
        """Return the reparametrised unaries, one variable after the other, if the solver has such."""
        return None

    def factor_marginals(self) -> Callable[[int], Array] | None:
        """Return what gives `Result.min_marginals` for a factor, if the solver has such. It should be picklable."""
        return None

    def fractions(self) -> Array | None:
        """Return the weight of each label in a relaxed solution, one variable after the other, if there is one."""
        return None

    def ranking(self) -> Ranking | None:
        """Return the best labelings in order, if the solver looks for several."""
        return None

    def persistent(self) -> Array | None:
        """Return a mask of variables whose labels in `labeling` some optimum has too, if the solver proves such."""
        return None

    def state(self) -> object:
        """Return whatever lets a later solve go on from here. It comes back as `Settings.state`."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release threads and the like. It is called even after an error."""

    def offer(self, labeling: Array, energy: float) -> None:
        """Keep a copy of the labeling if it is the best so far."""
        if energy < self.energy or self.energy == math.inf:
            self.labeling = labeling.astype(np.int64)
            self.energy = energy

    @property
    def proved(self) -> bool:
        """Whether the bound shows that the labeling is within the target gap, or that the model is infeasible.

        However small the gap is, a labeling that the model's energy limit forbids is no answer.
        """
        limit, refuting_bound = self.settings.energy_limit
        if self.bound >= refuting_bound:
            return True
        return self.energy < limit and self.is_gap_within(self.settings.target_gap)

    def is_gap_within(self, relative_gap: float) -> bool:
        """Tell whether the gap is at most this share of `max(1, |energy|)`, and within its `gap_allowance` too."""
        if not is_optimal(self.energy, self.bound, relative_gap):
            return False
        floor, size = self._sums_of_least_costs
        return self.energy - max(self.bound, floor) <= gap_allowance(relative_gap, self.energy - floor, size)

    def recomputed_energy(self, labeling: Array) -> float:
        """Work out the energy that the result will state. A solver overrides this if it gets the same number sooner."""
        return self.model.energy(labeling)

    def bound_progress(self) -> tuple[float, float]:
        """Return what the test of `tolerance` looks at: the bound in any units, and the scale of its gains."""
        return self.bound, abs(self.bound)

    @cached_property
    def _sums_of_least_costs(self) -> tuple[float, float]:
        """The sum of the factors' least costs, and the sum of their magnitudes."""
        least = least_costs(self.model.arrays)
        with np.errstate(over="ignore"):
            return float(least.sum()), float(np.abs(least).sum())
