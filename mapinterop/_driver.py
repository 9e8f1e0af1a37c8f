"""`solve`: checks the options, runs a solver, and makes the result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from _mapinterop_runtime.clock import working_clock
from _mapinterop_runtime.cores import available_cores
from _mapinterop_runtime.stopping import Deadline
from mapinterop._energy_limit import EnergyLimit
from mapinterop._errors import OptionError
from mapinterop._io import as_graph
from mapinterop._journal import Journal, new_journal
from mapinterop._loop import FINISH, Limits, Outcome, Row, observed, run
from mapinterop._narrowed_solver import set_up
from mapinterop._registry import check_options, solvers, takes_any_option, takes_option
from mapinterop._result import OPTIMAL_GAP, Progress, Result, Status, Trace
from mapinterop._solver import DEFAULT_TOLERANCE, Settings

# The last rounding and the final energy belong within the time limit too, so this much is kept back for them.
_ENDING_SECONDS_PER_SLOT = 5e-8


def solve(
    model: Any,
    solver: str = "auto",
    *,
    evidence: Mapping[Any, Any] | None = None,
    device: str = "cpu",
    threads: int | None = None,
    dtype: DTypeLike | None = None,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    target_gap: float = OPTIMAL_GAP,
    seed: int = 0,
    callback: Callable[[Progress], object] | None = None,
    start: Result | ArrayLike | None = None,
    verbose: bool | None = None,
    **options: Any,
) -> Result:
    """Find a labeling of low energy, and a lower bound on the least energy.

    Args:
        model: A FactorGraph, or a pgmpy model.
        solver: A name from `mapinterop.solvers`.
        evidence: Observed labels by variable, as numbers or names. The labeling agrees with them,
            and the bound holds for all that do.
        device: "cpu", or "cuda" for solvers that run on a GPU.
        threads: The most threads to use; by default all cores that this process may run on, within its CPU quota.
        dtype: float32 or float64, the precision of the kernels; by default the solver's choice.
        time_limit: Seconds from this call, with set-up but without any compiling.
        max_iterations: Stop after so many iterations.
        tolerance: Stop as "converged" when the bound's relative gain per iteration, averaged over the last 20,
            is less than this. 0 turns the test off.
        target_gap: Stop when `energy - bound` is at most this share of `max(1, |energy|)`, and of the energy's excess
            over the sum of each factor's least cost. "optimal" always means 1e-6.
        seed: For all random choices. A solve repeats exactly, unless a time limit cuts it short.
        callback: Called with a `Progress` after each iteration. It stops the solve, as "interrupted", by returning
            True or raising StopIteration. Ctrl-C does the same.
        start: A labeling to improve on, or an earlier result, whose messages are taken over too. The costs and
            the evidence may have changed since; the variables may not. If other messages lead to no proof, a
            run without them follows, and the better answer is returned.
        verbose: Log a line for each event to the logger "mapinterop", or to stderr if no handler would show it.
        options: The solver's own options.

    Returns:
        The best labeling found, with its energy, a lower bound, and why the solve ended.

    Raises:
        OptionError: An argument is unknown or out of range, or the solver cannot take this model.
        ModelError: The evidence or the start does not fit the model.

    >>> import mapinterop as mi
    >>> model = mi.FactorGraph([2, 2])
    >>> model.add_factor((0, 1), [[0, 1], [7, 5]])
    >>> mi.solve(model, "mplp++", evidence={0: 1}).labeling.tolist()
    [1, 1]
    """
    called = perf_counter()
    began = working_clock()
    journal = new_journal(bool(verbose))
    model = as_graph(model)
    energy_limit = EnergyLimit.of(model)
    if energy_limit.limit < math.inf:
        model = model.with_energy_limit(math.inf)  # to a solver, energies past it still show the way
    limits = Limits(
        iterations=math.inf if max_iterations is None else _at_least(0, max_iterations, "max_iterations", Integral),
        tolerance=_at_least(0, tolerance, "tolerance", Real),
    )
    if evidence is not None:
        model = model.with_evidence(evidence)
        evidence = model.indexed(evidence)
    settings = Settings(
        device=device,
        threads=available_cores() if threads is None else int(_at_least(1, threads, "threads", Integral)),
        dtype=_precision(dtype),
        seed=int(_at_least(0, seed, "seed", Integral)),
        time_limit=math.inf if time_limit is None else _at_least(0, time_limit, "time_limit", Real),
        tolerance=limits.tolerance,
        target_gap=_at_least(0, target_gap, "target_gap", Real),
        start=None if start is None else observed(getattr(start, "labeling", start), model, evidence),
        state=start._state if isinstance(start, Result) else None,
        energy_limit=energy_limit,
        journal=journal,
        _began=began,
    )
    if callback is not None and not callable(callback):
        raise OptionError(f"callback must be a function of one argument, not {callback!r}")
    solver_type = solvers[solver]
    if verbose is not None and (takes_option(solver_type, "verbose") or takes_any_option(solver_type)):
        options["verbose"] = verbose  # A plugin may have an option of this name.
    check_options(solver_type, options, f"solver {solver}")
    if device not in solver_type.devices:
        raise OptionError(f"solver {solver} has no device {device!r}; it runs on {', '.join(solver_type.devices)}")
    if reason := solver_type.why_unavailable(device):
        raise OptionError(f"solver {solver} cannot run on {device}: {reason}")

    reserve = min(settings.time_limit / 4, _ENDING_SECONDS_PER_SLOT * len(model.arrays.variables))
    deadline = Deadline(began, settings.time_limit - reserve)
    outcome = run(solver, lambda: set_up(solver_type, model, settings, options), limits, deadline, evidence, callback)
    # Coordinate ascent can stop at a worse point from one start than from another, so a warm start is checked.
    if (
        outcome.may_lose_by_state
        and outcome.rows
        and outcome.status != Status.INTERRUPTED
        and deadline.seconds_left > 0
    ):
        afresh = dataclasses.replace(settings, start=None, state=None)
        cold = run(solver, lambda: set_up(solver_type, model, afresh, options), limits, deadline, evidence, None)
        outcome = outcome.joined_with(cold)
    result = Result(
        labeling=outcome.labeling,
        energy=outcome.energy,
        bound=outcome.bound,
        status=outcome.status,
        solver=solver,
        seconds=perf_counter() - called,
        setup_seconds=outcome.began - called,
        trace=_trace(outcome),
        persistent=outcome.persistent,
        _unaries=None if outcome.unaries is None else (outcome.unaries, model.label_counts),
        _fractions=None if outcome.fractions is None else (outcome.fractions, model.label_counts),
        ranking=outcome.ranking,
        _factor_marginals=outcome.factor_marginals,
        _state=outcome.state,
        _names=(model.variable_names, model.state_names),
    )
    return _with_statistics(energy_limit.applied_to(result), journal)


def _with_statistics(result: Result, journal: Journal) -> Result:
    """Close the journal, and add what it knows to the result."""
    journal.record(FINISH, calls=1, event=str(result.status))
    statistics = journal.statistics()
    is_proved = result.status in (Status.OPTIMAL, Status.INFEASIBLE)
    return dataclasses.replace(
        result,
        statistics=statistics,
        proved_by=journal.proved_by or FINISH if is_proved else None,
        found_by=journal.found_by or FINISH if result.energy < math.inf else None,
    )


def _trace(outcome: Outcome) -> Trace:
    """Make the trace from a run's rows, with the final energy and bound in the last."""
    energy = outcome.energy
    bound = outcome.bound
    rows = outcome.rows
    if rows:
        rows[-1] = Row(outcome.ended - outcome.began, outcome.oracle_calls, energy, bound)
    seconds, oracle_calls, energies, bounds = np.array(rows, np.float64).reshape(-1, 4).T
    # A solver sums in another order than the model; its last digits must not make the trace turn back.
    return Trace(
        iteration=np.arange(1, len(rows) + 1),
        seconds=seconds.copy(),
        oracle_calls=oracle_calls.astype(np.int64),
        energy=np.maximum(energies, energy),
        bound=np.minimum(bounds, bound),
    )


def _at_least(least: int, value: Any, name: str, kind: type) -> float:
    """Check that an argument is a number of this kind, and at least so large."""
    given = value
    if isinstance(given, bool) or not isinstance(given, kind) or not value >= least:
        noun = "a whole number" if kind is Integral else "a number"
        raise OptionError(f"{name} must be {noun} of at least {least}, not {value!r}")
    return value  # type: ignore[no-any-return]


def _precision(dtype: DTypeLike | None) -> np.dtype[Any] | None:
    """Check the argument `dtype`."""
    if dtype is None:
        return None
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise OptionError(f"dtype must be float32, float64 or None, not {dtype!r}")
