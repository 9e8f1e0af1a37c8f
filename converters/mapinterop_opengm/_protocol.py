"""The record of a run, row by row as OpenGM's timing visitor keeps it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from mapinterop.plugin import Array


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
    _steps: int = 0
    _stopped: bool = False
    _began: float = 0.0

    def begin(self, value: float, labeling: Array) -> None:
        self.rows, self._steps, self._stopped, self._began = [(0, 0.0, value, -math.inf)], 0, False, perf_counter()
        self._say(f"begin: value {value:g} bound -inf", self.memory > 0)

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
            self.rows.append((self._steps, seconds, value, bound))
            self._say(f"step: {self._steps} value {value:g} bound {bound:g} [ {seconds:g}]", self.memory == 2)
        if abs(value - bound) <= self.gap_limit or seconds > self.timeout:
            self._stopped = True
            self._say("gap limit reached" if abs(value - bound) <= self.gap_limit else "timeout reached", False)
        return self._stopped

    def end(self, value: float, bound: float, labeling: Array) -> None:
        seconds = perf_counter() - self._began
        self.rows.append((self._steps + (not self._stopped), seconds, value, bound))
        self._say(f"end: value {value:g} bound {bound:g} [ {seconds:g}]", self.memory > 0)

    def vectors(self) -> dict[str, Array]:
        """The datasets of a result file but for the labeling, in OpenGM's order."""
        iterations, seconds, values, bounds = np.array(self.rows, np.float64).reshape(-1, 4).T
        memory = {"mem": np.full(len(self.rows), np.nan)} if self.memory else {}
        ctime = np.array([self.setup_seconds])
        return {"bounds": bounds, "ctime": ctime, "iteration": iterations, **memory, "times": seconds, "values": values}

    def _say(self, line: str, with_memory: bool) -> None:
        if self.verbose and self.period:
            print(line + (" mem nan MB" if with_memory else ""), flush=True)
