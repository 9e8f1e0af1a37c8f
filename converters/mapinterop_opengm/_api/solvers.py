"""What all solver classes do. `classes.py` has a row for each of OpenGM's."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from enum import IntEnum
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

import mapinterop as mi
from mapinterop.plugin import Array
from mapinterop_opengm._api.errors import OpenGMError, Refusal, as_opengm_errors, missing
from mapinterop_opengm._api.goals import Goal
from mapinterop_opengm._api.model import GraphicalModel
from mapinterop_opengm._api.parameters import InfParam, keywords_of, resolved
from mapinterop_opengm._api.vectors import IndexVector, indices_below
from mapinterop_opengm._api.visitors import Visitor
from mapinterop_opengm._protocol import Protocol
from mapinterop_opengm._runs import Answer, Plan

MIN_SUM = (Goal("adder", "minimizer"),)
SUMS = (*MIN_SUM, Goal("adder", "maximizer"))
ALL_GOALS = (*SUMS, Goal("multiplier", "minimizer"), Goal("multiplier", "maximizer"))
IGNORED, USED, CONTINUED = range(3)  # what becomes of a starting point; or of the last answer, too


class InferenceTermination(IntEnum):
    UNKNOWN, NORMAL, TIMEOUT, CONVERGENCE, INFERENCE_ERROR = range(5)


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """`plan` gets the model of costs, and the parameters as attributes."""

    summary: str
    plan: Callable[[mi.FactorGraph, Any], Plan]
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    goals: tuple[Goal, ...] = MIN_SUM
    start: int = IGNORED
    solver: str = ""  # whose own options it takes too


def _keywords(function: Callable[..., Any]) -> set[str]:
    parameters = inspect.signature(function).parameters.values()
    return {one.name for one in parameters if one.kind is one.KEYWORD_ONLY} - {"start", "callback"}


def _fill(out: Any, labeling: Array) -> None:
    out[:] = labeling.tolist() if isinstance(out, list) else labeling


class Inference:
    """An adder model is minimised and a multiplier model maximised, unless `accumulator` says otherwise."""

    _algorithm: ClassVar[Algorithm]
    _progress: mi.Progress | mi.Result | None = None  # what a visitor is being shown

    def __init__(self, gm: GraphicalModel, accumulator: str | None = None, parameter: InfParam | None = None) -> None:
        name, algorithm = type(self).__name__, self._algorithm
        self.gm, self._goal = gm, Goal.of(gm.operator, accumulator)
        self.operator, self.accumulator = self._goal
        if self._goal not in algorithm.goals:
            raise Refusal(f"{name} is no {self.accumulator} of {self.operator} models; Auto takes every pair")
        given = keywords_of(name, parameter)
        ours = _keywords(mi.solve) | (_keywords(mi.solvers[algorithm.solver]) if algorithm.solver else set())
        self._options = {key: given.pop(key) for key in given.keys() & ours - algorithm.parameters.keys()}
        self.parameter = SimpleNamespace(**resolved(name, algorithm.parameters, given), **self._options)
        self._source: object = None
        self.reset()

    def _follow_model(self) -> None:
        """The model is live: factors that were added since count."""
        if self._source is not (source := self.gm._snapshot()):
            self._model = self._goal.costs_of(self.gm)
            with as_opengm_errors(type(self).__name__):
                self._plan = self._algorithm.plan(self._model, self.parameter).with_options(**self._options)
            self._source = source

    def reset(self) -> None:
        self._follow_model()
        self._start: Array | mi.Result | None = None
        self._show(np.zeros(self.gm.numberOfVariables, np.int64) if self._plan.start is None else self._plan.start)

    def setStartingPoint(self, labels: ArrayLike) -> None:
        labeling = self.gm._labeling(labels)
        if self._algorithm.start != IGNORED:
            self._start = labeling
            self._show(labeling)

    def _show(self, labeling: Array) -> None:
        self._answer, self._is_running = Answer(labeling, math.nan, -math.inf), False

    def infer(self, visitor: Visitor | None = None, releaseGil: bool = True) -> InferenceTermination:
        self._follow_model()
        self._is_running = True
        try:
            with as_opengm_errors(type(self).__name__):
                self._answer = self._plan(self._model, visitor or Protocol(period=0, gap_limit=-1), self._start)
        finally:
            self._is_running = False
        self._solved = self._source
        self._start = self._next_start()
        return InferenceTermination.NORMAL

    def _next_start(self) -> Array | mi.Result | None:
        return self._answer.labeling if self._algorithm.start == CONTINUED else self._start

    def arg(self, returnAsVector: bool = False, out: Any = None) -> Any:
        labeling = self._answer.labeling
        if out is None:
            return IndexVector(labeling) if returnAsVector else labeling.astype(np.uint64)
        _fill(out, labeling)
        return out

    @property
    def inference(self) -> Self:
        """In OpenGM this is the C++ object within the solver. Here the solver has that one's methods itself."""
        return self

    def _arg(self, out: Any, argNumber: int = 1) -> InferenceTermination:
        """Fill `out` with the labeling of this rank, counted from 1. Past the last, it is left as it is."""
        labelings = self._labelings()
        if not 1 <= argNumber <= len(labelings):
            return InferenceTermination.UNKNOWN
        _fill(out, labelings[argNumber - 1])
        return InferenceTermination.NORMAL

    def _labelings(self) -> Array:
        return self._answer.labeling[None]

    def value(self) -> float:
        if self._is_running and self._answer.value < math.inf:
            return float(self._goal.values(self._answer.value))
        return self.gm.evaluate(self._answer.labeling)

    def bound(self) -> float:
        """None holds once the model has changed."""
        is_current = self._is_running or getattr(self, "_solved", None) is self.gm._snapshot()
        return self._goal.bound(self._answer.bound if is_current else -math.inf)

    def graphicalModel(self) -> GraphicalModel:
        return self.gm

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

    def __getattr__(self, name: str) -> Any:
        raise missing(name, f"{type(self).__name__} has no attribute {name!r}")

    def _result(self) -> mi.Result:
        if not self._answer.results:
            raise OpenGMError(f"{type(self).__name__} has this only after `infer` has ended")
        return self._answer.results[-1]


class WithMarginals(Inference):
    """Min- or max-marginals, with the best entry 0 for an adder and 1 for a multiplier."""

    def _next_start(self) -> mi.Result:
        return self._result()

    def _result(self) -> mi.Result:
        if self._answer.results:
            return super()._result()
        start = self._start if isinstance(self._start, mi.Result) else None
        return self._plan.with_options(max_iterations=0)(self._model, Protocol(period=0), start).results[-1]

    def _beliefs(self) -> mi.Progress | mi.Result:
        """Give the source of marginals: within a visitor the present step, and else the last run."""
        return self._progress if self._is_running and self._progress is not None else self._result()

    def marginals(self, vis: Any) -> Array:
        variables, unaries = indices_below(self.gm.numberOfVariables, vis, "variable indices"), self._beliefs().unaries
        if unaries is None:
            raise OpenGMError("there are no marginals, since every labeling is forbidden or the run was cut short")
        return self._stacked([unaries[variable] for variable in variables])

    def factorMarginals(self, fis: Any) -> Array:
        factors, result = indices_below(self.gm.numberOfFactors, fis, "factor indices"), self._beliefs()
        with as_opengm_errors():
            return self._stacked([result.min_marginals(factor) for factor in factors.tolist()])

    def _stacked(self, tables: list[Array]) -> Array:
        if len({table.shape for table in tables}) > 1:
            raise OpenGMError("these differ in their label counts; ask for those of one shape at a time")
        return np.asarray(self._goal.values(np.array(tables)) + 0.0)


class WithRanking(Inference):
    """A* lists the `numberOfOpt` best labelings. The list ends with the first that is worse than `obectiveBound`."""

    def infer(self, visitor: Visitor | None = None, releaseGil: bool = True) -> InferenceTermination:
        status = super().infer(visitor, releaseGil)
        is_short = len(self._labelings()) < self.parameter.numberOfOpt
        return InferenceTermination.UNKNOWN if is_short else status

    def bound(self) -> float:
        """For a list of several, this is the last one's value, as in OpenGM."""
        labelings = self._labelings()
        return self.gm.evaluate(labelings[-1]) if len(labelings) > 1 else super().bound()

    def _labelings(self) -> Array:
        ranking = self._answer.results[-1].ranking if self._answer.results else None
        if ranking is None:
            return super()._labelings()
        worst = self.parameter.obectiveBound
        is_within = self._goal.sign * self._goal.values(ranking.energies) <= self._goal.sign * worst
        return ranking.labelings[: 1 + np.count_nonzero(is_within | math.isinf(worst))]


class WithPersistency(Inference):
    def partialOptimality(self) -> Array:
        persistent = self._answer.results[-1].persistent if self._answer.results else None
        return np.zeros(self.gm.numberOfVariables, bool) if persistent is None else persistent.copy()


class WithPosteriors(Inference):
    def posteriors(self) -> Array:
        """The weight of each variable's labels, in the linear program's solution or in the exact one."""
        result, counts = self._result(), self._model.label_counts
        labels = np.arange(counts.max(initial=0))
        weights = 1.0 * (labels == result.labeling[:, None])
        if result.fractions:
            weights[labels < counts[:, None]] = np.concatenate(result.fractions)
        return np.asarray(weights)


class WithEdges(Inference):
    def getEdgeLabeling(self) -> Array:
        """1 for each pair that is cut: those of pairwise factors as they first appear, and then the others."""
        pairs = self.gm._pairs()
        firsts = np.unique(pairs @ [self.gm.numberOfVariables, 1], return_index=True)[1]
        labels = self._answer.labeling[pairs[np.sort(firsts)]]
        return np.asarray(labels[:, 0] != labels[:, 1], np.float64)

    def getSegmentation(self) -> Array:
        return self.gm.connectedComponentsFromLabels(self._answer.labeling.tolist())[0]
