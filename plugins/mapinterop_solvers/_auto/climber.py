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
_FIRST_STEPS = 24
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
        self.is_slow = False  # plain iterations have nearly stopped gaining

    def close(self) -> None:
        self.solver.close()

    def run(self) -> Iterator[float]:
        steps, trws_rate = _FIRST_STEPS, 0.0
        while True:
            rate = yield from self._climb()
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
            self.is_cooling, steps = False, 3 * steps
            if (self.bound - before) / spent < trws_rate:
                self._switch(TRWS)
                yield from self._climb(least=steps)

    def _climb(self, least: int = 0) -> Generator[float, None, float]:
        """Plain iterations until they are slow. Returns their last gain per nanosecond."""
        bounds: list[float] = []
        while True:
            time = self._step()
            bounds.append(self.solver.bound)
            yield time
            if len(bounds) > max(_WINDOW, least):
                gain, gap = bounds[-1] - bounds[-1 - _WINDOW], self.solver.energy - bounds[-1]
                if not gain > _SLOW * (gap if gap < inf else bounds[-1] - bounds[0]):
                    return gain / (_WINDOW * time)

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
