"""An OpenGM algorithm as a plan: runs of registered solvers, with OpenGM's steps and stopping rules."""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

import mapinterop as mi
from mapinterop.plugin import Array
from mapinterop_opengm._protocol import Protocol

_MOST_PROPOSALS = 32


class Answer(NamedTuple):
    labeling: Array
    value: float
    bound: float
    results: tuple[mi.Result, ...] = ()


@dataclass(frozen=True)
class Run:
    """A registered solver, and the rules that stop it. `options` go to `mapinterop.solve`."""

    solver: str
    options: dict[str, Any] = field(default_factory=dict)
    least_gain: float = -math.inf  # of the bound, per step
    least_relative_gain: float = -math.inf
    patience: int = 0  # steps before those two apply
    gap: float = -math.inf
    relative_gap: float = -math.inf
    failures: float = math.inf  # steps in a row without a better labeling
    records: bool = False  # a step is no iteration, but one of the changes that the solver's option `record` gets

    def is_over(self, now: mi.Progress, gain: float, failures: int) -> bool:
        least = max(self.least_gain, self.least_relative_gain * abs(now.bound))
        is_closed = now.gap <= max(self.gap, self.relative_gap * max(abs(now.bound), 1e-300))
        return is_closed or failures >= self.failures or (now.iteration > self.patience and gain < least)


@dataclass(frozen=True)
class Plan:
    """Each run starts from the labeling of the one before."""

    runs: list[Run]
    start: Array | None = None  # unless one is given
    has_bound: bool = True
    fuses_every: int = 0  # a labeling of so many steps is kept, and those are fused at the end
    polish: Run | None = None  # It comes last if a gap is left, and adds no step to the protocol.

    def with_options(self, **options: Any) -> Plan:
        """Keywords of `mapinterop.solve`, for every run; None changes nothing."""
        given = {name: value for name, value in options.items() if value is not None}
        runs = [dataclasses.replace(run, options=run.options | given) for run in self.runs]
        return dataclasses.replace(self, runs=runs)

    def __call__(self, model: mi.FactorGraph, protocol: Protocol, start: Array | mi.Result | None = None) -> Answer:
        return _Progress(self, model, protocol, self.start if start is None else start).run()


class _Progress:
    """One plan being carried out."""

    def __init__(self, plan: Plan, model: mi.FactorGraph, protocol: Protocol, start: Array | mi.Result | None) -> None:
        self._plan, self._model, self._protocol, self._start = plan, model, protocol, start
        labeling = np.asarray(getattr(start, "labeling", start if start is not None else 0 * model.label_counts))
        self._answer = Answer(labeling, math.inf if start is None else model.energy(labeling), -math.inf)
        self._proposals: deque[Array] = deque(maxlen=_MOST_PROPOSALS)
        self._began, self._is_interrupted = perf_counter(), False

    def run(self) -> Answer:
        self._protocol.begin(self._answer.value, self._answer.labeling)
        for run in self._plan.runs:
            self._do(run)
        if self._proposals:
            self._do(Run("fusion", {"proposals": list(self._proposals)}))
        if self._plan.polish is not None:
            self._polish(self._plan.polish)
        self._protocol.progress = self._answer.results[-1] if self._answer.results else None
        self._protocol.end(self._answer.value, self._answer.bound, self._answer.labeling)
        return self._answer

    def _do(self, run: Run) -> None:
        protocol, options, earlier = self._protocol, dict(run.options), self._answer.results
        if protocol.has_stopped or (earlier and self._is_interrupted):
            return
        # Exact methods plan by the limit. The others stop at a row of the protocol, as OpenGM's do.
        if protocol.timeout < math.inf and (mi.solvers[run.solver].judges_progress or not protocol.period):
            left = max(0.0, protocol.timeout - (perf_counter() - self._began))
            options["time_limit"] = min(left, options.get("time_limit") or math.inf)
        if run.records and protocol.period:
            options["record"] = protocol.changes
        self._last, self._failures, self._is_over = (self._answer.value, -math.inf), 0, False
        callback = None if run.records else lambda now: self._step(run, now)
        result = mi.solve(self._model, run.solver, start=self._start, callback=callback, **options)
        if result.status == "time_limit" and protocol.timeout < math.inf:
            protocol.stop("timeout reached")
        self._is_interrupted = result.status == "interrupted" and not self._is_over
        self._answer = Answer(result.labeling, result.energy, self._bound(result), (*earlier, result))
        self._start = result.labeling

    def _polish(self, run: Run) -> None:
        """Improve the last labeling, unless it is proved, or a limit or the user has ended the run."""
        answer = self._answer
        if self._protocol.has_stopped or self._is_interrupted or answer.results[-1].status in ("optimal", "infeasible"):
            return
        shared = {name: value for name, value in self._plan.runs[-1].options.items() if name in ("threads", "seed")}
        left = max(0.0, self._protocol.timeout - (perf_counter() - self._began))
        with suppress(mi.OptionError):  # The solver may refuse a model that the others have taken.
            result = mi.solve(self._model, run.solver, start=answer.labeling, time_limit=left, **run.options, **shared)
            self._answer = Answer(result.labeling, result.energy, self._bound(result), (*answer.results, result))

    def _step(self, run: Run, now: mi.Progress) -> bool:
        (energy, bound), self._last = self._last, (now.energy, now.bound)
        self._failures = 0 if now.energy < energy else self._failures + 1
        if now.iteration == 1 and not self._answer.results:
            self._protocol.begin_clock(now.seconds)
        is_due = self._plan.fuses_every and now.iteration % self._plan.fuses_every == 0 and run.solver != "fusion"
        if is_due and not (self._proposals and np.array_equal(self._proposals[-1], now.labeling)):
            self._proposals.append(now.labeling.copy())
        self._protocol.progress = now
        is_stopped = self._protocol.step(now.energy, self._bound(now), now.labeling)
        self._is_over = is_stopped or run.is_over(now, now.bound - bound, self._failures)
        return self._is_over

    def _bound(self, now: mi.Progress | mi.Result) -> float:
        return min(max(self._answer.bound, now.bound), now.energy) if self._plan.has_bound else -math.inf
