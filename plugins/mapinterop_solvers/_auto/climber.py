"""Raising the bound with whichever method is making progress."""

from __future__ import annotations

import dataclasses
from collections.abc import Generator, Iterator
from math import inf
from typing import Any

import numpy as np

from mapinterop import FactorGraph
from mapinterop.plugin import Settings
from mapinterop_solvers._dual.ascent import DualAscent
from mapinterop_solvers._dual.node_solvers import TRWS
from mapinterop_solvers._dual.soft_solver import SoftHandshake

_DENSE_DEGREE = 10
_WINDOW = 8  # iterations over which progress is measured
_SLOW = 0.02  # of the gap, per window
_TRWS_PATIENCE = 60
_FIRST_STEPS = 24
_LONG_ITERATION = 5e6  # nanoseconds; with longer ones, the first window and the first annealing are shorter
_PYTHON_TIME = 50_000
_DOUBLE_COST = 2  # `iteration_time` is for float32, and leaves out rounding
_SOFT_COST = 4  # plain iterations


def suits_trws(model: FactorGraph) -> bool:
    """TRW-S carries news across a sparse graph in one pass. With many neighbours or unlike nodes, MPLP++ is ahead."""
    counts, orders = model.label_counts, np.diff(model.arrays.scope_at)
    return bool(orders[orders > 1].sum() < _DENSE_DEGREE * len(counts) and counts.max() <= 3 * np.median(counts))


class Climber:
    """`energy` and `labeling` come from rounding, or from whoever knows better; `run` sizes its moves by the gap."""

    def __init__(self, model: FactorGraph, settings: Settings) -> None:
        self._model, self._settings = model, settings
        self.solver: DualAscent = (
            TRWS(model, settings) if suits_trws(model) else SoftHandshake(model, settings, steps=0)
        )
        self.bound = self.solver.bound
        self.is_cooling = False  # the messages are then no good for pruning
        self.has_annealed = False
        self.is_slow = False  # plain iterations have nearly stopped gaining

    @property
    def least_iterations(self) -> int:
        """Before anything else is tried. TRW-S's labelings go on improving well after its bound has slowed."""
        return _TRWS_PATIENCE if isinstance(self.solver, TRWS) else 0

    def close(self) -> None:
        self.solver.close()

    def run(self) -> Iterator[float]:
        is_long = self.solver.iteration_time > _LONG_ITERATION
        steps, trws_rate = _FIRST_STEPS * 2 // 5 if is_long else _FIRST_STEPS, 0.0
        window = _WINDOW // 4 if is_long and not isinstance(self.solver, TRWS) else _WINDOW
        while True:
            rate, window = (yield from self._climb(window, self.least_iterations)), _WINDOW
            self.is_slow = True
            if isinstance(self.solver, TRWS):
                trws_rate = rate
                self._switch(SoftHandshake, steps=0)
                yield 10 * self.solver.iteration_time
            solver, before, spent = self.solver, self.bound, 0.0
            assert isinstance(solver, SoftHandshake)
            solver.anneal(steps)
            while solver.is_cooling:
                self.is_cooling = True
                time = _SOFT_COST * self._step()
                spent += time
                yield time
            self.is_cooling, self.has_annealed, steps = False, True, 3 * steps
            if (self.bound - before) / spent < trws_rate:
                self._switch(TRWS)
                yield from self._climb(window, least=steps)

    def _climb(self, window: int, least: int = 0) -> Generator[float, None, float]:
        """Plain iterations until they are slow. Returns their last gain per nanosecond."""
        bounds: list[float] = []
        while True:
            time = self._step()
            bounds.append(self.solver.bound)
            yield time
            if len(bounds) > max(window, least):
                gain, gap = bounds[-1] - bounds[-1 - window], self.solver.energy - bounds[-1]
                if not gain > _SLOW * (gap if gap < inf else bounds[-1] - bounds[0]):
                    return gain / (window * time)

    def _step(self) -> float:
        self.solver.step()
        self.bound = max(self.bound, self.solver.bound)
        return _DOUBLE_COST * self.solver.iteration_time + _PYTHON_TIME

    def _switch(self, kind: type[DualAscent], **options: Any) -> None:
        old = self.solver
        old.close()
        self.solver = kind(self._model, dataclasses.replace(self._settings, state=old.state(), start=None), **options)
        self.solver.offer(old.labeling, old.energy)
        self.solver.bound, self.solver.oracle_calls = max(old.bound, self.solver.bound), old.oracle_calls
