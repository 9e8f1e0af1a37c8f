"""The record of a run, row by row as OpenGM's timing visitor keeps it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from mapinterop import Progress, Result
from mapinterop.plugin import Array, Changes


@dataclass
class Protocol:
    """Records every `period`-th step, or none for 0. `memory` is OpenGM's --memlogging; the figures are always NaN."""

    period: int = 1
    verbose: bool = False
    timeout: float = math.inf
    gap_limit: float = 0.0
    memory: int = 1
    setup_seconds: float = 0.0
    rows: list[tuple[float, float, float, float]] = field(default_factory=list)  # iteration, seconds, value, bound
    has_stopped: bool = False
    progress: Progress | Result | None = None  # of the step that is being recorded, or at the end of the last run
    _steps: int = 0
    _began: float = 0.0
    _value: float = math.inf  # after the last change
    _seconds: float = 0.0  # at which the last changes came

    def begin(self, value: float, labeling: Array) -> None:
        self._steps, self.has_stopped, self._value, self._seconds = 0, False, value, 0.0
        value, bound = self._shown(value, -math.inf)
        self.rows, self._began = [(0, 0.0, value, bound)], perf_counter()
        self._say([f"begin: value {value:g} bound {bound:g}"], self.memory > 0)

    def begin_clock(self, seconds_ago: float) -> None:
        """What came before was set-up."""
        now = perf_counter() - seconds_ago
        self.setup_seconds, self._began = now - self._began, now

    def step(self, value: float, bound: float, labeling: Array) -> bool:
        """Says whether to stop. With a protocol, the limits are tested only at its rows."""
        self._steps += 1
        if self._steps % max(1, self.period):
            return False
        seconds = perf_counter() - self._began
        if self.period:
            self._add([(self._steps, seconds, *self._shown(value, bound))])
        if abs(value - bound) <= self.gap_limit:
            self.stop("gap limit reached")
        elif seconds > self.timeout:
            self.stop("timeout reached")
        return self.has_stopped

    def changes(self, changes: Changes) -> bool:
        """Many steps at once, from a solver without a bound. Their times are spread evenly."""
        steps = np.arange(self._steps - self._steps % self.period + self.period, changes.done + 1, self.period)
        ends, seconds = np.searchsorted(changes.steps, steps, "right"), perf_counter() - self._began
        values = np.append(self._value, changes.energies)
        times = np.interp(steps, [self._steps, changes.done], [self._seconds, seconds])
        shown, bound = self._shown(values[ends], -math.inf)
        self._add(list(zip(steps.tolist(), times.tolist(), shown.tolist(), itertools.repeat(bound))))
        self._visit(changes, ends, values[ends])
        self._steps, self._value, self._seconds = changes.done, float(values[-1]), seconds
        if seconds > self.timeout:
            self.stop("timeout reached")
        return self.has_stopped

    def stop(self, reason: str) -> None:
        if not self.has_stopped:
            self.has_stopped = True
            self._say([reason], False)

    def end(self, value: float, bound: float, labeling: Array) -> None:
        seconds, (value, bound) = perf_counter() - self._began, self._shown(value, bound)
        self.rows.append((self._steps + (not self.has_stopped), seconds, value, bound))
        self._say([f"end: value {value:g} bound {bound:g} [ {seconds:g}]"], self.memory > 0)

    def _shown(self, values: Any, bound: float) -> tuple[Any, float]:
        """Energies and a bound, as the rows have them."""
        return values, bound

    def _visit(self, changes: Changes, ends: Array, values: Array) -> None:
        """Each new row has the changes up to its end, and this energy."""

    def _add(self, rows: list[tuple[float, float, float, float]]) -> None:
        self.rows += rows
        lines = (f"step: {step} value {value:g} bound {bound:g} [ {seconds:g}]" for step, seconds, value, bound in rows)
        self._say(lines, self.memory == 2)

    def vectors(self) -> dict[str, Array]:
        """The datasets of a result file but for the labeling, in OpenGM's order."""
        iterations, seconds, values, bounds = np.array(self.rows, np.float64).reshape(-1, 4).T
        memory = {"mem": np.full(len(self.rows), np.nan)} if self.memory else {}
        ctime = np.array([self.setup_seconds])
        return {"bounds": bounds, "ctime": ctime, "iteration": iterations, **memory, "times": seconds, "values": values}

    def _say(self, lines: Iterable[str], with_memory: bool) -> None:
        if self.verbose and self.period:
            print("".join(f"{line}{' mem nan MB' * with_memory}\n" for line in lines), end="", flush=True)
