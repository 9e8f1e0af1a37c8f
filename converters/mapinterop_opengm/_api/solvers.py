from __future__ import annotations

import dataclasses
import math
import warnings
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import mapinterop as mi
from mapinterop.plugin import Array
from mapinterop_opengm._algorithms import Algorithm, Answer, Run, brute_force, icm, message_passing
from mapinterop_opengm._api.model import GraphicalModel, OpenGMError
from mapinterop_opengm._protocol import Protocol


class InfParam:
    def __init__(self, **kwargs: Any) -> None:
        self.kwargs = kwargs


class Visitor(Protocol):
    """Speaks in the model's own values, and keeps the solver's answer up to date for a callback object."""

    def attach(self, solver: Inference, callback: Any = None) -> Visitor:
        self._solver, self._callback = solver, callback
        return self

    def begin(self, value: float, labeling: Array) -> None:
        super().begin(self._solver._see(Answer(labeling, value, -math.inf)).value(), labeling)
        self.rows[0] = (*self.rows[0][:3], self._solver.bound())
        self._call("begin")

    def step(self, value: float, bound: float, labeling: Array) -> bool:
        solver, rows = self._solver._see(Answer(labeling, value, bound)), len(self.rows)
        stop = super().step(solver.value(), solver.bound(), labeling)
        if len(self.rows) > rows:
            self._call("visit")
        return stop

    def end(self, value: float, bound: float, labeling: Array) -> None:
        super().end(self._solver._see(Answer(labeling, value, bound)).value(), self._solver.bound(), labeling)
        self._call("end")

    def getValues(self) -> Array:
        return self.vectors()["values"]

    def getBounds(self) -> Array:
        return self.vectors()["bounds"]

    def getTimes(self) -> Array:
        return self.vectors()["times"]

    def getIterations(self) -> Array:
        return self.vectors()["iteration"]

    def _call(self, method: str) -> None:
        if self._callback is not None:
            getattr(self._callback, method)(self._solver)


class Inference:
    """An adder model is minimised and a multiplier model maximised, unless `accumulator` says otherwise."""

    _solver_name: ClassVar[str]

    def __init__(self, gm: GraphicalModel, accumulator: str | None = None, parameter: InfParam | None = None) -> None:
        self.accumulator = accumulator or ("minimizer" if gm.operator == "adder" else "maximizer")
        if self.accumulator not in ("minimizer", "maximizer"):
            raise OpenGMError(f"accumulator must be 'minimizer' or 'maximizer', not {accumulator!r}")
        self._sign, self._in_logs = (1 if self.accumulator == "minimizer" else -1), gm.operator == "multiplier"
        self._gm, self._model = gm, gm.toFactorGraph(None if self._sign == 1 and not self._in_logs else self._as_costs)
        try:
            self._algorithm = self._make(**(parameter.kwargs if parameter else {}))
        except TypeError as error:
            raise OpenGMError(f"{type(self).__name__} lacks a parameter: {error}") from None
        self.reset()

    def infer(self, visitor: Visitor | None = None, releaseGil: bool = True) -> None:
        self._see(self._algorithm(self._model, visitor or Protocol(period=0, gap_limit=-1), self._start))

    def arg(self, returnAsVector: bool = False, out: Array | None = None) -> Array:
        if out is None:
            return self._answer.labeling.astype(np.uint64)
        out[:] = self._answer.labeling
        return out

    def value(self) -> float:
        return self._as_value(self._answer.value)

    def bound(self) -> float:
        return self._as_value(self._answer.bound)

    def setStartingPoint(self, labels: ArrayLike) -> None:
        self._gm.evaluate(labels)
        self._start: Array | None = np.array(labels, np.int64)
        self._see(Answer(self._start, self._model.energy(labels), -math.inf))

    def reset(self) -> None:
        self.setStartingPoint(np.zeros(self._model.num_variables, np.int64))
        self._start = None

    def verboseVisitor(self, printNth: int = 1, multiline: bool = True) -> Visitor:
        return self.timingVisitor(printNth)

    def timingVisitor(
        self,
        visitNth: int = 1,
        reserve: int = 0,
        verbose: bool = True,
        multiline: bool = True,
        timeLimit: float = math.inf,
    ) -> Visitor:
        return Visitor(visitNth, verbose, timeLimit, gap_limit=-1, memory=0).attach(self)

    def pythonVisitor(self, callbackObject: Any, visitNth: int = 1) -> Visitor:
        return self.timingVisitor(visitNth, verbose=False).attach(self, callbackObject)

    def _make(self, steps: int | None = None, **options: Any) -> Algorithm:
        return Run(self._solver_name, {"max_iterations": steps, **options})

    def _see(self, answer: Answer) -> Inference:
        self._answer = answer
        return self

    def _as_costs(self, values: Array) -> Array:
        if self._in_logs and (values < 0).any():
            raise OpenGMError("a multiplier model with negative values cannot be solved; its values must be weights")
        with np.errstate(divide="ignore"):
            costs = self._sign * (np.log(values) if self._in_logs else values)
        if (costs == -np.inf).any():
            raise OpenGMError(f"a value of 0 or inf makes the {self.accumulator}'s task unbounded; replace it")
        return np.asarray(costs)

    def _as_value(self, energy: float) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self._sign * energy) if self._in_logs else self._sign * energy)


class TrwsExternal(Inference):
    def _make(  # type: ignore[override]
        self,
        steps: int = 1000,
        useRandomStart: bool = False,
        useZeroStart: bool = False,
        doBPS: bool = False,
        energyType: str = "view",
        tolerance: float = 0.0,
        minDualChange: float = 1e-5,
        **options: Any,
    ) -> Algorithm:
        for name, given in (("useRandomStart", useRandomStart), ("doBPS", doBPS), ("energyType", energyType != "view")):
            if given:
                warnings.warn(
                    f"{name} has no effect; TRW-S runs from zero messages", mi.MapinteropWarning, stacklevel=3
                )
        run = message_passing("trws", steps, **options)
        return dataclasses.replace(run, least_gain=minDualChange, gap=tolerance, relative_gap=tolerance)


class Icm(Inference):
    def _make(self) -> Algorithm:  # type: ignore[override]
        return icm


class Bruteforce(Inference):
    def _make(self) -> Algorithm:  # type: ignore[override]
        return brute_force


def registered(attribute: str) -> type[Inference] | None:
    """The class for a registered solver: `Auto` for "auto", `MplpPlusPlus` for "mplp++", and so on."""
    for name in mi.solvers:
        if class_name(name).lower() == attribute.lower():
            return type(class_name(name), (Inference,), {"_solver_name": name})
    return None


def class_name(solver: str) -> str:
    return "".join(filter(str.isalnum, solver.title().replace("+", "Plus")))
