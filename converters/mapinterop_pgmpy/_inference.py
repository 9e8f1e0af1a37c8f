"""A MAP backend with the interface of pgmpy's VariableElimination."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

import mapinterop as mi
from mapinterop.plugin import Array, bayesian_children
from mapinterop_pgmpy._elimination import Plan, Scope
from mapinterop_pgmpy._library import pgmpy
from mapinterop_pgmpy._models import costs_of, from_pgmpy

_DIRECT_ENTRIES = 2**27  # up to here, eliminating in NumPy takes about as long as a solver
_ENTRIES_AT_ONCE = 2**22
_BYTES_PER_ENTRY = 32  # of a sum, with its temporaries


class _Answers(NamedTuple):
    """For each row of evidence."""

    energies: Array
    bounds: Array
    statuses: list[str]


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
        self.model, self.graph = model, from_pgmpy(model, values=values)
        self._names, self._states = self.graph.variable_names or (), self.graph.state_names or ()
        self.variables = list(self._names)
        mi.solvers[solver]
        self._solver, self._memory, self._options = solver, memory, options
        self._counts = self.graph.label_counts.tolist()
        self._factors = [(self.graph.scope(f), self.graph.table(f)) for f in range(self.graph.num_factors)]
        self._plan = lru_cache(maxsize=256)(self._make_plan)
        self._last = threading.local()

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
    ) -> dict[Hashable, Hashable]:
        """The most probable states of `variables`, by default of all that are unobserved.

        Any other unobserved variables are summed out (marginal MAP). With `joint=True` they are maximised too, and
        then left out of the answer, which is cheaper but answers another question. The order is always our own.
        """
        observed = self.graph.indexed(evidence or {})
        asked = self._asked(variables, observed)
        labelings = np.zeros((1, len(self._counts)), np.int64)
        labelings[0, list(observed)] = list(observed.values())
        answers = self._answer(frozenset(observed), asked, joint, self._likelihoods(virtual_evidence), labelings)
        self._report(answers, None)
        labels = labelings[0].tolist()
        return {self._names[v]: self._states[v][labels[v]] for v in asked}

    def map_query_batch(self, data: Any, variables: Iterable[Hashable] | None = None, *, joint: bool = False) -> Any:
        """`map_query` for each row of a DataFrame or list of dicts, where NaN and absent columns are unobserved.

        Returns a DataFrame with the answers filled in. `log_probability`, `bound` and `status` then have a row each.
        """
        import pandas as pd

        frame = pd.DataFrame(data)
        labelings = np.full((len(frame), len(self._counts)), -1)
        for name, column in frame.items():
            codes, found = pd.factorize(column)
            variable = self.graph.variable_index(name)
            labels = [self.graph.label_index(variable, _plain(state)) for state in found]
            labelings[:, variable] = np.array([*labels, -1])[codes]
        wanted = None if variables is None else self._asked(variables, {})
        answers = _Answers(np.empty(len(frame)), np.empty(len(frame)), [""] * len(frame))
        patterns, which = np.unique(np.packbits(labelings >= 0, axis=1), axis=0, return_inverse=True)
        for pattern in range(len(patterns)):
            rows = np.flatnonzero(which == pattern)
            some, observed = labelings[rows], frozenset(np.flatnonzero(labelings[rows[0]] >= 0).tolist())
            asked = [v for v in wanted or range(len(self._counts)) if v not in observed]
            answers.energies[rows], answers.bounds[rows], statuses = self._answer(observed, asked, joint, [], some)
            labelings[rows[:, None], asked] = some[:, asked]
            for row, status in zip(rows.tolist(), statuses, strict=True):
                answers.statuses[row] = status
        self._report(answers, frame.index)
        shown = dict.fromkeys([*map(self.graph.variable_index, frame.columns), *(wanted or range(len(self._counts)))])
        columns = {self._names[v]: np.fromiter([*self._states[v], np.nan], object)[labelings[:, v]] for v in shown}
        return pd.DataFrame(columns, index=frame.index)

    def query(self, *_: Any, **__: Any) -> Any:
        raise mi.OptionError("MAPInference finds the most probable states, not distributions; use VariableElimination")

    def _asked(self, variables: Iterable[Hashable] | None, observed: Mapping[int, int]) -> list[int]:
        if isinstance(variables, str):
            raise mi.ModelError(f"variables must be a list, as in [{variables!r}]")
        asked = list(dict.fromkeys(map(self.graph.variable_index, () if variables is None else variables)))
        for variable in observed.keys() & asked:
            raise mi.ModelError(f"{self._names[variable]!r} is both asked for and observed; leave it out of one")
        return asked or [v for v in range(len(self._counts)) if v not in observed]

    def _likelihoods(self, virtual_evidence: Sequence[Any] | None) -> list[tuple[Scope, Array]]:
        likelihoods: list[tuple[Scope, Array]] = []
        for factor in virtual_evidence or ():
            if len(getattr(factor, "variables", ())) != 1:
                raise mi.ModelError("virtual evidence is a list of TabularCPD or DiscreteFactor, each on one variable")
            name = factor.variables[0]
            variable = self.graph.variable_index(name)
            states, numbers = self._states[variable], range(self._counts[variable])
            is_unnamed = list(factor.state_names[name]) == list(numbers) and set(states) != set(numbers)
            likelihoods.append(((variable,), costs_of(factor, {name: numbers if is_unnamed else states})))
        return likelihoods

    @cached_property
    def _conditionals(self) -> dict[int, int] | None:
        """Each variable's factor, if they all sum to 1."""
        try:
            children = None if self.graph.children is None else bayesian_children(self.graph, tolerance=1e-5)
        except mi.ModelError:
            return None
        return None if children is None else {child: factor for factor, child in enumerate(children.tolist())}

    def _make_plan(self, observed: frozenset[int], asked: frozenset[int], likelihoods: Sequence[Any] = ()) -> Plan:
        factors, summed = self._factors, set(range(len(self._counts))) - observed - asked
        if summed and (conditionals := self._conditionals):
            # A variable with no descendant that is asked for or observed sums to 1.
            needed, frontier = set[int](), {*observed, *asked, *(scope[0] for scope, _ in likelihoods)}
            while frontier:
                needed |= frontier
                frontier = {parent for v in frontier for parent in factors[conditionals[v]][0]} - needed
            factors, summed = [factors[conditionals[v]] for v in sorted(needed)], summed & needed
        direct = _DIRECT_ENTRIES if self._solver == "auto" else 0
        plan = Plan(self._counts, [*factors, *likelihoods], summed, asked, (self._memory / _BYTES_PER_ENTRY, direct))
        if not plan.can_sum:
            raise mi.OptionError(
                f"summing out the other {len(summed)} variables (marginal MAP) needs more than "
                f"{self._memory / 2**20:,.0f} MiB; raise memory, or pass joint=True for these variables' states "
                "in the joint MAP, which can differ"
            )
        return plan

    def _answer(
        self, observed: frozenset[int], asked: list[int], joint: bool, likelihoods: Sequence[Any], labelings: Array
    ) -> _Answers:
        minimised = frozenset(range(len(self._counts))) - observed if joint else frozenset(asked)
        plan = self._make_plan(observed, minimised, likelihoods) if likelihoods else self._plan(observed, minimised)
        energies = np.zeros(len(labelings))
        if plan.is_complete:
            step = max(1, _ENTRIES_AT_ONCE // plan.entries)
            for first in range(0, len(labelings), step):
                energies[first : first + step] = sum(
                    constant for _, constant in plan.run(labelings[first : first + step])
                )
            return _Answers(energies, energies, ["optimal"] * len(labelings))
        free, results = sorted(minimised), []
        number = {variable: index for index, variable in enumerate(free)}
        for labeling in labelings:
            rest = mi.FactorGraph(self.graph.label_counts[free])
            for scope, table in plan.run(labeling[None]):
                rest.add_factor([number[v] for v in scope], table[0])
            results.append(mi.solve(rest, self._solver, **self._options))
            labeling[free] = results[-1].labeling
        energies, bounds = np.array([(result.energy, result.bound) for result in results]).T
        return _Answers(energies, bounds, [str(result.status) for result in results])

    def _report(self, answers: _Answers, index: Any) -> None:
        energies, bounds, statuses = answers
        facts = (
            (-float(energies[0]), -float(bounds[0]), statuses[0]) if index is None else (-energies, -bounds, statuses)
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


def _plain(state: Any) -> Any:
    """A column of integers with gaps comes as floats."""
    return int(state) if isinstance(state, float) and state.is_integer() else state
