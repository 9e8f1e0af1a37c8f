"""The one loop that runs every solver."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from numbers import Integral, Real
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from _mapinterop_runtime.cores import available_cores
from mapinterop._arrays import Array
from mapinterop._checks import checked_labeling
from mapinterop._errors import OptionError
from mapinterop._graph import FactorGraph
from mapinterop._io import as_graph
from mapinterop._registry import check_options, solvers
from mapinterop._result import OPTIMAL_GAP, Progress, Result, Status, Trace, is_optimal
from mapinterop._solver import DEFAULT_TOLERANCE, Settings, Solver

_PROGRESS_WINDOW = 20  # iterations; a bound can rest for a few and then climb again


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
    **options: Any,
) -> Result:
    """Find a labeling of low energy, and a lower bound on the least energy.

    Args:
        model: A FactorGraph, or a pgmpy model.
        solver: A name from `mapinterop.solvers`. Further keyword arguments are that solver's own options.
        evidence: Observed labels by variable, as numbers or names. The labeling agrees with them,
            and the bound holds for all that do.
        threads: The most threads to use; by default all cores that this process may run on.
        dtype: float32 or float64, the precision of the kernels; by default the solver's choice.
        time_limit: Seconds from this call, with set-up but without any compiling. It is tested after each iteration.
        tolerance: Stop as "converged" when the bound's relative gain per iteration, averaged over the last 20,
            is less than this. 0 turns the test off.
        target_gap: Stop when `energy - bound <= target_gap * max(1, |energy|)`. "optimal" always means 1e-6.
        callback: Called with a `Progress` after each iteration. It stops the solve, as "interrupted", by returning
            True or raising StopIteration. Ctrl-C does the same.
        start: A labeling to improve on, or an earlier result, whose messages are taken over too. The costs and
            the evidence may have changed since; the variables may not.

    >>> import mapinterop as mi
    >>> model = mi.FactorGraph([2, 2])
    >>> model.add_factor((0, 1), [[0, 1], [7, 5]])
    >>> mi.solve(model, "mplp++", evidence={0: 1}).labeling.tolist()
    [1, 1]
    """
    called = perf_counter()
    model = as_graph(model)
    limits = _Limits(
        iterations=math.inf if max_iterations is None else _at_least(0, max_iterations, "max_iterations", Integral),
        tolerance=_at_least(0, tolerance, "tolerance", Real),
    )
    if evidence is not None:
        model, evidence = model.with_evidence(evidence), model.indexed(evidence)
    settings = Settings(
        device=device,
        threads=available_cores() if threads is None else int(_at_least(1, threads, "threads", Integral)),
        dtype=_precision(dtype),
        seed=int(_at_least(0, seed, "seed", Integral)),
        time_limit=math.inf if time_limit is None else _at_least(0, time_limit, "time_limit", Real),
        tolerance=limits.tolerance,
        target_gap=_at_least(0, target_gap, "target_gap", Real),
        start=None if start is None else _observed(getattr(start, "labeling", start), model, evidence),
        state=start._state if isinstance(start, Result) else None,
    )
    if callback is not None and not callable(callback):
        raise OptionError(f"callback must be a function of one argument, not {callback!r}")
    solver_type = solvers[solver]
    check_options(solver_type, options, f"solver {solver}")
    if device not in solver_type.devices:
        raise OptionError(f"solver {solver} has no device {device!r}; it runs on {', '.join(solver_type.devices)}")
    if reason := solver_type.why_unavailable(device):
        raise OptionError(f"solver {solver} cannot run on {device}: {reason}")

    with closing(solver_type(model, settings, **options)) as running, _deferred_interrupt() as interrupted:
        began = perf_counter()
        status, rows = _iterate(running, limits, callback, interrupted, began)
        running.finish()
        ended = perf_counter()
        labeling = _observed(running.labeling, model, evidence)
        energy, unaries, state = model.energy(labeling), running.unaries(), running.state()

    bound = min(running.bound, energy)
    if bound == math.inf:
        status = Status.INFEASIBLE
    elif is_optimal(energy, bound):
        status = Status.OPTIMAL
    if rows:
        rows[-1] = _Row(ended - began, running.oracle_calls, energy, bound)
    return Result(
        labeling=labeling,
        energy=energy,
        bound=bound,
        status=status,
        solver=solver,
        seconds=perf_counter() - called,
        setup_seconds=began - called,
        trace=_trace(rows, energy, bound),
        _unaries=None if unaries is None else (unaries, model.label_counts),
        _state=state,
        _names=(model.variable_names, model.state_names),
    )


def _observed(labeling: Any, model: FactorGraph, evidence: Mapping[int, int] | None) -> Array:
    """A checked copy that agrees with the evidence, as every labeling of finite energy does anyway."""
    labels = checked_labeling(labeling, model.label_counts)
    for variable, label in (evidence or {}).items():
        labels[int(variable)] = label
    return labels


class _Row(NamedTuple):
    seconds: float
    oracle_calls: int
    energy: float
    bound: float


@dataclass(frozen=True)
class _Limits:
    iterations: float
    tolerance: float

    def reached(self, solver: Solver, rows: list[_Row]) -> Status | None:
        # `solve` names a proof only once it has checked the energy itself.
        if solver.converged or solver.proved or (not solver.judges_progress and self._stalled(rows)):
            return Status.CONVERGED
        if len(rows) >= self.iterations:
            return Status.ITERATION_LIMIT
        return (
            Status.TIME_LIMIT if solver.settings.time_limit < math.inf and solver.settings.seconds_left <= 0 else None
        )

    def _stalled(self, rows: list[_Row]) -> bool:
        if len(rows) <= _PROGRESS_WINDOW or self.tolerance == 0:
            return False
        bound = rows[-1].bound
        gain = (bound - rows[-1 - _PROGRESS_WINDOW].bound) / _PROGRESS_WINDOW
        # The climb so far gives a scale to a bound that ends near 0.
        climb = bound - rows[0].bound if math.isfinite(rows[0].bound) else 0.0
        return math.isfinite(gain) and gain <= self.tolerance * max(abs(bound), climb)


def _iterate(
    solver: Solver,
    limits: _Limits,
    callback: Callable[[Progress], object] | None,
    interrupted: threading.Event,
    began: float,
) -> tuple[Status, list[_Row]]:
    rows: list[_Row] = []
    status = Status.ITERATION_LIMIT if limits.iterations == 0 else None
    try:
        while status is None:
            solver.step()
            rows.append(_Row(perf_counter() - began, solver.oracle_calls, solver.energy, solver.bound))
            if callback is not None and _asks_to_stop(callback, solver, rows):
                interrupted.set()
            status = Status.INTERRUPTED if interrupted.is_set() else limits.reached(solver, rows)
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    return status, rows


def _asks_to_stop(callback: Callable[[Progress], object], solver: Solver, rows: list[_Row]) -> bool:
    labeling = solver.labeling.view()
    labeling.flags.writeable = False
    seconds, _, energy, bound = rows[-1]
    progress = Progress(
        labeling=labeling, energy=energy, bound=min(bound, energy), iteration=len(rows), seconds=seconds
    )
    try:
        answer = callback(progress)
    except StopIteration:
        return True
    return answer is True or answer is np.True_


def _trace(rows: list[_Row], energy: float, bound: float) -> Trace:
    seconds, oracle_calls, energies, bounds = np.array(rows, np.float64).reshape(-1, 4).T
    # A solver sums in another order than the model; its last digits must not make the trace turn back.
    return Trace(
        iteration=np.arange(1, len(rows) + 1),
        seconds=seconds.copy(),
        oracle_calls=oracle_calls.astype(np.int64),
        energy=np.maximum(energies, energy),
        bound=np.minimum(bounds, bound),
    )


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Let the first Ctrl-C set an event, so that it cannot land halfway through an update. A second one raises."""
    interrupted = threading.Event()
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield interrupted
        return

    def note(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupted.set()

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _at_least(least: int, value: Any, name: str, kind: type) -> float:
    given = value
    if isinstance(given, bool) or not isinstance(given, kind) or not value >= least:
        noun = "a whole number" if kind is Integral else "a number"
        raise OptionError(f"{name} must be {noun} of at least {least}, not {value!r}")
    return value  # type: ignore[no-any-return]


def _precision(dtype: DTypeLike | None) -> np.dtype[Any] | None:
    if dtype is None:
        return None
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise OptionError(f"dtype must be float32, float64 or None, not {dtype!r}")
