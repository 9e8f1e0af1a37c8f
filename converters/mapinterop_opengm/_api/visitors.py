"""Visitors: a protocol in the model's own values, which may also call a user's object."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from mapinterop.plugin import Array, Changes
from mapinterop_opengm._protocol import Protocol
from mapinterop_opengm._runs import Answer

if TYPE_CHECKING:
    from mapinterop_opengm._api.solvers import Inference


class Visitor(Protocol):
    """For a callback object, it keeps the solver's answer up to date."""

    def attach(self, solver: Inference, callback: Any = None) -> Visitor:
        self._solver, self._callback = solver, callback
        return self

    def begin(self, value: float, labeling: Array) -> None:
        self._labeling = labeling.copy()
        super().begin(value, labeling)
        self._solver._progress = None
        self._call("begin", value, -math.inf, labeling)

    def step(self, value: float, bound: float, labeling: Array) -> bool:
        rows, stop = len(self.rows), super().step(value, bound, labeling)
        if len(self.rows) > rows:
            self._solver._progress = self.progress
            self._call("visit", value, bound, labeling)
        return stop

    def _visit(self, changes: Changes, ends: Array, values: Array) -> None:
        if self._callback is None:
            return
        for first, end, value in zip(
            [0, *ends.tolist()], [*ends.tolist(), None], [*values.tolist(), None], strict=True
        ):
            self._labeling[changes.variables[first:end]] = changes.labels[first:end]
            if value is not None:
                self._call("visit", value, -math.inf, self._labeling)

    def end(self, value: float, bound: float, labeling: Array) -> None:
        super().end(value, bound, labeling)
        self._solver._progress = self.progress
        self._call("end", value, bound, labeling)

    def _shown(self, values: Any, bound: float) -> tuple[Any, float]:
        goal = self._solver._goal
        return goal.values(values), goal.bound(bound)

    def getValues(self) -> Array:
        return self.vectors()["values"]

    def getBounds(self) -> Array:
        return self.vectors()["bounds"]

    def getTimes(self) -> Array:
        return self.vectors()["times"]

    def getIterations(self) -> Array:
        return self.vectors()["iteration"]

    def _call(self, method: str, value: float, bound: float, labeling: Array) -> None:
        if self._callback is not None:
            self._solver._answer = Answer(labeling, value, bound)
            getattr(self._callback, method)(self._solver)
