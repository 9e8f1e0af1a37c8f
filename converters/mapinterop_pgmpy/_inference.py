"""A MAP backend with the interface of pgmpy's VariableElimination."""

from __future__ import annotations

import inspect
import threading
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

import mapinterop as mi
from mapinterop.plugin import Answers, Array, Queries
from mapinterop_pgmpy._library import pgmpy
from mapinterop_pgmpy._models import costs_of, from_pgmpy, why_unnormalised


class MAPInference(pgmpy("inference").Inference):  # type: ignore[misc]
    """Most probable states, as `VariableElimination.map_query` gives them, without building the joint table.

    `values` is as for `from_pgmpy`. `memory` is how many bytes summing variables out may take. Other keywords, such as
    `time_limit`, go to `mapinterop.solve`. The model is converted once, so later changes to it are not seen.

    After a query, `log_probability`, `bound` and `status` describe the answer that this thread got. The probability is
    that of the answer and the evidence together, unnormalised for undirected models; `bound` is an upper bound on it.
    """

    def __init__(
        self, model: Any, solver: str = "auto", *, values: str = "weights", memory: float = 2**30, **options: Any
    ) -> None:
        # Not the base class's constructor: its check_model() is quadratic, and refuses repeated factors.
        if values == "weights" and (reason := why_unnormalised(model)):
            raise mi.ModelError(reason)
        self.model, self.graph = model, from_pgmpy(model, values=values)
        self._names, self._states = self.graph.variable_names or (), self.graph.state_names or ()
        self.variables, self._count = list(self._names), self.graph.num_variables
        mi.solvers[solver]
        self._solver, self._memory, self._options = solver, memory, options
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_queries", "_last")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._queries, self._last = Queries(self.graph, self._memory, trusts_rows=True), threading.local()

    @property
    def log_probability(self) -> Any:
        return getattr(self._last, "log_probability", None)

    @property
    def bound(self) -> Any:
        return getattr(self._last, "bound", None)

    @property
    def status(self) -> Any:
        return getattr(self._last, "status", None)

    def map_query(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: Mapping[Hashable, Hashable] | None = None,
        virtual_evidence: Sequence[Any] | None = None,
        elimination_order: Any = "MinFill",
        show_progress: bool = True,
        *,
        joint: bool = False,
        **options: Any,
    ) -> dict[Hashable, Hashable]:
        """The most probable states of `variables`, by default of all that are unobserved.

        Any other unobserved variables are summed out (marginal MAP). With `joint=True` they are maximised too, and
        then left out of the answer, which is cheaper but answers another question. The order is always our own.
        Other keywords, such as `time_limit`, go to `mapinterop.solve`.
        """
        given = {self.graph.variable_index(name): state for name, state in dict(evidence or {}).items()}
        observed = {variable: self._label(variable, state) for variable, state in given.items()}
        asked = self._asked(variables, observed)
        labelings = np.zeros((1, self._count), np.int64)
        labelings[0, list(observed)] = list(observed.values())
        answers = self._answer(observed, asked, joint, labelings, *self._likelihoods(virtual_evidence), **options)
        self._report(answers, None)
        labels = labelings[0].tolist()
        return {self._names[v]: self._states[v][labels[v]] for v in asked}

    def map_query_batch(
        self, data: Any, variables: Iterable[Hashable] | None = None, *, joint: bool = False, **options: Any
    ) -> Any:
        """`map_query` for each row of a DataFrame or list of dicts, where NaN and absent columns are unobserved.

        Returns a DataFrame with the answers filled in. `log_probability`, `bound` and `status` then have a row each.
        """
        import pandas as pd

        frame = pd.DataFrame(data)
        labelings = np.full((len(frame), self._count), -1)
        for name, column in frame.items():
            codes, found = pd.factorize(column)
            variable = self.graph.variable_index(name)
            labels = [self._label(variable, state) for state in found]
            labelings[:, variable] = np.array([*labels, -1])[codes]
        wanted = None if variables is None else self._asked(variables, {})
        answers = Answers(np.empty(len(frame)), np.empty(len(frame)), [mi.Status.OPTIMAL] * len(frame))
        patterns, which = np.unique(np.packbits(labelings >= 0, axis=1), axis=0, return_inverse=True)
        for pattern in range(len(patterns)):
            rows = np.flatnonzero(which == pattern)
            some, observed = labelings[rows], frozenset(np.flatnonzero(labelings[rows[0]] >= 0).tolist())
            asked = [v for v in wanted or range(self._count) if v not in observed]
            answers.energies[rows], answers.bounds[rows], statuses = self._answer(
                observed, asked, joint, some, **options
            )
            labelings[rows[:, None], asked] = some[:, asked]
            for row, status in zip(rows.tolist(), statuses, strict=True):
                answers.statuses[row] = status
        self._report(answers, frame.index)
        shown = dict.fromkeys([*map(self.graph.variable_index, frame.columns), *(wanted or range(self._count))])
        columns = {self._names[v]: np.fromiter([*self._states[v], np.nan], object)[labelings[:, v]] for v in shown}
        for name, column in frame.items():
            is_observed = column.notna().to_numpy()
            columns[self._names[self.graph.variable_index(name)]][is_observed] = column.to_numpy(object)[is_observed]
        return pd.DataFrame(columns, index=frame.index)

    def query(self, *_: Any, **__: Any) -> Any:
        raise mi.OptionError("MAPInference finds the most probable states, not distributions; use VariableElimination")

    def _asked(self, variables: Iterable[Hashable] | None, observed: Mapping[int, int]) -> list[int]:
        if isinstance(variables, str):
            raise mi.ModelError(f"variables must be a list, as in [{variables!r}]")
        asked = list(dict.fromkeys(map(self.graph.variable_index, () if variables is None else variables)))
        for variable in observed.keys() & asked:
            raise mi.ModelError(f"{self._names[variable]!r} is both asked for and observed; leave it out of one")
        return asked or [v for v in range(self._count) if v not in observed]

    def _likelihoods(self, virtual_evidence: Sequence[Any] | None) -> list[tuple[int, Array]]:
        likelihoods = []
        for factor in virtual_evidence or ():
            if len(getattr(factor, "variables", ())) != 1:
                raise mi.ModelError("virtual evidence is a list of TabularCPD or DiscreteFactor, each on one variable")
            name = factor.variables[0]
            variable = self.graph.variable_index(name)
            states, numbers = self._states[variable], range(len(self._states[variable]))
            is_unnamed = list(factor.state_names[name]) == list(numbers) and set(states) != set(numbers)
            likelihoods.append((variable, costs_of(factor, {name: numbers if is_unnamed else states})))
        return likelihoods

    def _label(self, variable: int, state: Any) -> int:
        """A column of a CSV file has the states "1" and "2" as numbers, and as floats if it has gaps."""
        states, state = self._states[variable], int(state) if isinstance(state, float) and state.is_integer() else state
        is_spelt = isinstance(state, int | np.integer | np.bool_) and state not in states and str(state) in states
        return self.graph.label_index(variable, str(state) if is_spelt else state)

    def _answer(
        self, observed: Collection[int], asked: list[int], joint: bool, labelings: Array, *unaries: Any, **options: Any
    ) -> Answers:
        known = (
            {*inspect.signature(mi.solve).parameters, *inspect.signature(mi.solvers[self._solver]).parameters}
            if options
            else set()
        )
        for name in options.keys() - known:
            raise TypeError(f"map_query has no argument {name!r}; it takes those of mapinterop.solve too")
        minimised = range(self._count) if joint else asked
        try:
            return self._queries.answer(
                observed, minimised, labelings, unaries, self._solver, **self._options | options
            )
        except mi.MemoryLimitError as error:
            if len({*observed, *minimised}) < self._count:
                advice = "or pass joint=True for these variables' states in the joint MAP, which can differ"
                error.args = (f"{error}; {advice}",)
            raise

    def _report(self, answers: Answers, index: Any) -> None:
        energies, bounds, statuses = answers
        facts = (
            (-float(energies[0]), -float(bounds[0]), str(statuses[0]))
            if index is None
            else (-energies, -bounds, list(map(str, statuses)))
        )
        self._last.log_probability, self._last.bound, self._last.status = facts
        if energies.max(initial=0) == np.inf:
            row = int(np.argmax(energies))
            place = "" if index is None else f" in row {index[row]!r}"
            if bounds[row] == np.inf:
                raise mi.ModelError(
                    f"the evidence{place} is impossible: every assignment has probability 0; correct it"
                )
            raise mi.ModelError(f"no possible assignment was found{place}, though one may exist; allow more time")
        if set(statuses) - {"optimal"}:
            message = (
                f"the answer is not proved optimal: its log-probability may be {(energies - bounds).max():.3g} too low"
            )
            warnings.warn(message, mi.MapinteropWarning, stacklevel=3)
