"""The one loop that runs every solver: limits, the trace, the callback and Ctrl-C."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from _mapinterop_runtime.stopping import Deadline, Stopped
from mapinterop._arrays import Array
from mapinterop._checks import checked_labeling
from mapinterop._errors import OptionError
from mapinterop._graph import FactorGraph
from mapinterop._interruptions import deferred_ctrl_c, stopped_at_exit
from mapinterop._registry import solvers
from mapinterop._result import OPTIMAL_GAP, RUNNING_SOLVERS, Progress, Ranking, Status, is_optimal
from mapinterop._solver import Solver

_PROGRESS_WINDOW = 20  # iterations; a bound can rest for a few and then climb again

# What the driver's own work is called in `Result.statistics`.
SET_UP = "set-up"
CALLBACK = "callback"
FINISH = "finish"


class Row(NamedTuple):
    """The state after one iteration."""

    seconds: float
    oracle_calls: int
    energy: float
    bound: float


class Limits(NamedTuple):
    """The reasons to stop that do not depend on the clock."""

    iterations: float
    tolerance: float

    def reached(self, solver: Solver, progress: list[tuple[float, float]]) -> Status | None:
        """Give the status to stop with after this iteration, or None to go on."""
        # `run` names a proof only once it has checked the energy itself.
        is_proved = solver.proved and solver.ends_at_proof
        if solver.converged or is_proved or (not solver.judges_progress and self._is_stalled(progress)):
            return Status.CONVERGED
        if len(progress) >= self.iterations:
            return Status.ITERATION_LIMIT
        is_late = solver.settings.time_limit < math.inf and solver.settings.seconds_left <= 0
        return Status.TIME_LIMIT if is_late else None

    def _is_stalled(self, progress: list[tuple[float, float]]) -> bool:
        """Tell whether the bound's mean gain over the last iterations is within the tolerance."""
        if len(progress) <= _PROGRESS_WINDOW or self.tolerance == 0:
            return False
        (first, _) = progress[0]
        (earlier, _) = progress[-1 - _PROGRESS_WINDOW]
        (bound, size) = progress[-1]
        gain = (bound - earlier) / _PROGRESS_WINDOW
        # The climb so far gives a scale to a bound that ends near 0.
        return math.isfinite(gain) and gain <= self.tolerance * max(size, bound - first if math.isfinite(first) else 0)


class Outcome(NamedTuple):
    """All that is kept of one run of a solver, after that has been closed."""

    labeling: Array
    energy: float
    bound: float
    status: Status
    rows: list[Row]
    oracle_calls: int
    began: float  # the first iteration
    ended: float
    unaries: Array | None
    state: object
    may_lose_by_state: bool
    persistent: Array | None
    fractions: Array | None
    factor_marginals: Callable[[int], Array] | None
    ranking: Ranking | None

    def joined_with(self, later: Outcome) -> Outcome:
        """Take the better labeling and the better bound of two runs on one model, with this one's trace."""
        primal = later if later.energy < self.energy else self
        dual = later if later.bound > self.bound else self
        is_final = later.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.INTERRUPTED)
        return dual._replace(
            labeling=primal.labeling,
            energy=primal.energy,
            persistent=primal.persistent,
            bound=min(dual.bound, primal.energy),
            status=later.status if is_final else self.status,
            rows=self.rows,
            oracle_calls=self.oracle_calls + later.oracle_calls,
            began=self.began,
            ended=later.ended,
        )


def run(
    name: str,
    set_up: Callable[[], Solver],
    limits: Limits,
    deadline: Deadline,
    evidence: Mapping[int, int] | None,
    callback: Callable[[Progress], object] | None,
) -> Outcome:
    """Set a solver up, iterate until something stops it, and check what it claims."""
    with ExitStack() as stack:
        stack.enter_context(deadline.in_force())
        stack.enter_context(stopped_at_exit(deadline))
        if solvers[name].stops_in_set_up:
            stack.enter_context(deferred_ctrl_c(deadline))
        solver = stack.enter_context(closing(set_up()))
        stack.enter_context(deferred_ctrl_c(deadline))
        journal = solver.settings.journal
        size = (solver.model.num_variables, int(solver.model.label_counts.sum()))
        journal.record(SET_UP, solver.energy, solver.bound, calls=1, size=size, event="start")
        began = perf_counter()
        status, rows = _iterate(solver, name, limits, callback, deadline, began)
        with deadline.finishing(), suppress(Stopped):
            solver.finish()
        ended = perf_counter()
        journal.record(FINISH if solver.keeps_journal else name, solver.energy, solver.bound)
        labeling = observed(solver.labeling, solver.model, evidence)
        energy = solver.recomputed_energy(labeling)
        unaries = solver.unaries()
        state = solver.state()
        findings = solver.persistent(), solver.fractions(), solver.factor_marginals(), solver.ranking()

    _check_bound(name, solver, energy)
    solver.energy = energy
    bound = min(solver.bound, energy)
    if solver.bound == math.inf:
        status = Status.INFEASIBLE
    elif (
        is_optimal(energy, bound) and solver.is_gap_within(OPTIMAL_GAP) and energy < solver.settings.energy_limit.limit
    ):
        status = Status.OPTIMAL
    is_decided = status in (Status.OPTIMAL, Status.INFEASIBLE) or bound >= solver.settings.energy_limit.refuting_bound
    if is_decided and not solver.keeps_journal:
        journal.record(name, is_proved=True)
    may_lose = solver.may_lose_by_state and not solver.proved
    return Outcome(
        labeling, energy, bound, status, rows, solver.oracle_calls, began, ended, unaries, state, may_lose, *findings
    )


def observed(labeling: Any, model: FactorGraph, evidence: Mapping[int, int] | None) -> Array:
    """Check and copy a labeling, and make it agree with the evidence, as every one of finite energy does anyway."""
    labels = checked_labeling(labeling, model.label_counts)
    for variable, label in (evidence or {}).items():
        labels[int(variable)] = label
    return labels


def _check_bound(name: str, solver: Solver, energy: float) -> None:
    """Refuse a bound that is above the solver's own energy by more than the rounding of its terms."""
    excess = solver.bound - energy
    if math.isnan(solver.bound) or excess > OPTIMAL_GAP * abs(energy):
        floor, size = solver._sums_of_least_costs
        if not (excess < math.inf and excess <= OPTIMAL_GAP * (size + abs(energy - floor))):
            raise OptionError(
                f"solver {name} claims the bound {solver.bound:.12g}, but its own labeling has the energy "
                f"{energy:.12g}; report this to its authors, and use another solver"
            )


def _iterate(
    solver: Solver,
    name: str,
    limits: Limits,
    callback: Callable[[Progress], object] | None,
    deadline: Deadline,
    began: float,
) -> tuple[Status, list[Row]]:
    """Step the solver until a limit, the callback or Ctrl-C stops it. Returns why, and a row for each iteration."""
    journal = solver.settings.journal
    rows: list[Row] = []
    progress: list[tuple[float, float]] = []
    status = Status.ITERATION_LIMIT if limits.iterations == 0 else None
    try:
        while status is None:
            try:
                solver.step()
            except Stopped:
                status = Status.TIME_LIMIT
            rows.append(Row(perf_counter() - began, solver.oracle_calls, solver.energy, solver.bound))
            progress.append(solver.bound_progress())
            if not solver.keeps_journal:
                # The iterations 1, 2, 4, 8 and so on are logged, whatever they have brought.
                event = f"iteration {len(rows)}" if len(rows).bit_count() == 1 else ""
                journal.record(name, solver.energy, solver.bound, calls=1, event=event)
            if callback is not None:
                asks_to_stop = _asks_to_stop(callback, solver, rows)
                journal.record(CALLBACK, calls=1)
                if asks_to_stop:
                    return Status.INTERRUPTED, rows
            status = status or limits.reached(solver, progress)
            if deadline.is_interrupted:  # this comes last, as Ctrl-C also ends the time
                return Status.INTERRUPTED, rows
    except KeyboardInterrupt:
        deadline.interrupt()
        status = Status.INTERRUPTED
    return status, rows


def _asks_to_stop(callback: Callable[[Progress], object], solver: Solver, rows: list[Row]) -> bool:
    """Call the callback with the progress so far, and tell whether it wants the solve to end."""
    labeling = solver.labeling.view()
    labeling.flags.writeable = False
    seconds, _, energy, bound = rows[-1]
    progress = Progress(
        labeling=labeling, energy=energy, bound=min(bound, energy), iteration=len(rows), seconds=seconds
    )
    RUNNING_SOLVERS[progress] = solver
    try:
        answer = callback(progress)
    except StopIteration:
        return True
    finally:
        del RUNNING_SOLVERS[progress]
    return answer is True or answer is np.True_
