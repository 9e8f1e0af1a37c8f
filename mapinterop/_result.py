"""What a solve reports, while it runs and when it ends."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from mapinterop._arrays import Array
from mapinterop._errors import OptionError

OPTIMAL_GAP = 1e-6


class Status(StrEnum):
    """Why a solve ended. Each member equals its name in lower case."""

    OPTIMAL = "optimal"
    CONVERGED = "converged"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"


def _by_variable(values: Array, label_counts: Array) -> list[Array]:
    return np.split(np.asarray(values), np.cumsum(label_counts))[:-1]


def gap_between(energy: float, bound: float) -> float:
    """Subtract a bound from an energy. Two infinities leave no gap."""
    return 0.0 if energy == bound else energy - bound


def is_optimal(energy: float, bound: float, gap: float = OPTIMAL_GAP) -> bool:
    """Test what every optimal result meets. `Solver.is_gap_within` asks for more."""
    return math.isfinite(energy) and energy - bound <= gap * max(1.0, abs(energy))


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace:
    """The course of a solve, as arrays with a row per iteration.

    Attributes:
        iteration: Counted from 1.
        seconds: Wall time since the first iteration began.
        oracle_calls: Minimising passes over a factor so far.
        energy: The best so far.
        bound: The best so far.
    """

    iteration: Array
    seconds: Array
    oracle_calls: Array
    energy: Array
    bound: Array

    def __len__(self) -> int:
        return len(self.iteration)


@dataclass(frozen=True, kw_only=True)
class MethodStatistics:
    """What one method has cost and gained during a solve.

    Attributes:
        seconds: Wall time. For work on other threads, only the time that the solve waited for it.
        calls: Its turns in `auto`, or the iterations of any other solver.
        bound_gain: By how much it raised the best bound. The first finite bound is no gain.
        energy_gain: By how much it lowered the best energy. The first finite energy is no gain.
    """

    seconds: float
    calls: int
    bound_gain: float
    energy_gain: float


@dataclass(frozen=True, eq=False, kw_only=True)
class _Answer:
    labeling: Array
    energy: float
    bound: float

    @property
    def gap(self) -> float:
        """`energy - bound`: the most that any labeling could be better by. 0 for an infeasible model."""
        return gap_between(self.energy, self.bound)


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress(_Answer):
    """What a callback gets after each iteration.

    `unaries` and `min_marginals` are worked out on demand, and so only until the callback returns.

    Attributes:
        labeling: The best so far, read-only.
        energy: Its energy.
        bound: The best lower bound so far.
        iteration: Counted from 1.
        seconds: Wall time since the first iteration began.
    """

    iteration: int
    seconds: float

    @property
    def unaries(self) -> list[Array] | None:
        """The present value of `Result.unaries`."""
        solver = self._running_solver()
        unaries = solver.unaries()
        return None if unaries is None else _by_variable(unaries, solver.model.label_counts)

    def min_marginals(self, factor: int) -> Array:
        """The present value of `Result.min_marginals`."""
        marginals = self._running_solver().factor_marginals()
        if marginals is None:
            raise OptionError("this solver has no min-marginals; use the solver bp")
        return np.asarray(marginals(factor))

    def _running_solver(self) -> Any:
        if self not in RUNNING_SOLVERS:
            raise OptionError("the solver has moved on; ask for its unaries or min-marginals within the callback")
        return RUNNING_SOLVERS[self]


# For the length of each callback. A `Progress` that is kept or pickled must not hold on to the solver's memory.
RUNNING_SOLVERS: dict[Progress, Any] = {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Ranking:
    """The best labelings in order, from `k_best`.

    Attributes:
        labelings: Distinct labelings of finite energy, a row each and the best first.
        energies: Their energies.
        bound: No other labeling is below this.
        proved: None that is left out is better than the last, and a short list has all that are allowed.
    """

    labelings: Array
    energies: Array
    bound: float
    proved: bool

    def __len__(self) -> int:
        return len(self.energies)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(_Answer):
    """The best labeling found, its energy on the model as given, and a true lower bound on every energy.

    Attributes:
        labeling: A label for each variable; from `marginal_map`, for each variable in `query`.
        energy: The labeling's. If it is infinite and the status is not "infeasible", no finite labeling was found,
            though one may exist.
        bound: No labeling has a lower energy than this.
        status: Why the solve ended.
        solver: The name that it was called by.
        seconds: The wall time of the whole solve.
        setup_seconds: The part of that before the first iteration.
        trace: The best energy and bound after each iteration.
        persistent: From solvers such as `qpbo`, a mask of variables whose labels, all together, some optimum has too.
        query: From `marginal_map`, the variables that were asked for.
        ranking: From `k_best`, the whole list.
        statistics: The time and the gains of each method, by its name.
        proved_by: The method that closed the gap; None unless the status is "optimal" or "infeasible".
        found_by: The method that found the labeling; None if its energy is infinite.

    >>> import mapinterop as mi
    >>> model = mi.FactorGraph([2, 2])
    >>> model.add_factor((0, 1), [[3, 1], [7, 5]])
    >>> result = mi.solve(model)
    >>> result.assignment, result.energy, result.gap, result.proved_by
    ({0: 0, 1: 1}, 1.0, 0.0, 'components')
    """

    status: Status
    solver: str
    seconds: float
    setup_seconds: float
    trace: Trace = field(repr=False)
    persistent: Array | None = field(default=None, repr=False)
    query: Array | None = field(default=None, repr=False)
    ranking: Ranking | None = field(default=None, repr=False)
    statistics: dict[str, MethodStatistics] = field(default_factory=dict, repr=False)
    proved_by: str | None = field(default=None, repr=False)
    found_by: str | None = field(default=None, repr=False)
    _unaries: tuple[Array, Array] | None = field(default=None, repr=False)  # flat costs, label counts
    _fractions: tuple[Array, Array] | None = field(default=None, repr=False)
    _factor_marginals: Callable[[int], Array] | None = field(default=None, repr=False)
    _state: object = field(default=None, repr=False)

    _names: tuple[Any, Any] = field(default=(None, None), repr=False)  # of variables, of states

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Results that earlier releases have pickled lack the statistics. The other newer fields have class defaults.
        vars(self).update({"statistics": {}} | state)

    @property
    def assignment(self) -> dict[Any, Any]:
        """The labeling as states by variable, with names where the model has them."""
        return self.named(self.labeling)

    def named(self, labeling: Array) -> dict[Any, Any]:
        """Give another labeling of the same variables as states by variable, as `assignment` does."""
        variable_names, state_names = self._names
        variables = range(len(labeling)) if self.query is None else self.query.tolist()
        assignment = {}
        for variable, label in zip(variables, labeling.tolist(), strict=True):
            name = variable_names[variable] if variable_names else variable
            assignment[name] = state_names[variable][label] if state_names else label
        return assignment

    @cached_property
    def unaries(self) -> list[Array] | None:
        """Each variable's own costs plus all messages to it, if the solver passes messages. Lower is likelier."""
        return None if self._unaries is None else _by_variable(*self._unaries)

    @cached_property
    def fractions(self) -> list[Array] | None:
        """From `ilp` with `relaxed=True`: each variable's weights of its labels in the linear program's solution."""
        return None if self._fractions is None else _by_variable(*self._fractions)

    def min_marginals(self, factor: int) -> Array:
        """Give by how much each labeling of the factor's scope raises the least energy. It is exact on a forest.

        Raises:
            OptionError: The solver was not `bp`.
        """
        if self._factor_marginals is None:
            raise OptionError(f"this result of {self.solver} has no min-marginals; use the solver bp")
        return self._factor_marginals(factor)

    @property
    def iterations(self) -> int:
        return len(self.trace)
