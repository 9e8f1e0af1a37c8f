"""The stack of reductions, which leads from the problem to the smallest model so far, and carries labelings both ways.

    the whole problem
      -> `problem`: without the connected components that are solved
      -> a `ReducedModel` in tabular form, after presolve
      -> further ones, each pruned from the one before; the last is `current`

A model that is too large for the tabular form has only the first two levels.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np

from mapinterop.plugin import Array, FactorArrays, Kind
from mapinterop_solvers._models.budget import CLAUSE_ENTRIES, TableBudget
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import (
    arrays_of,
    factor_costs,
    fits_tabular,
    has_formulas,
    numbers_in_problem,
    origins_of,
    table_sizes,
    tabular_of,
)
from mapinterop_solvers._presolve.reduced import ReducedModel

# A formula's message takes about as long as so many table entries, for each label of each of its variables.
_ENTRIES_PER_LABEL = 4
# A new model costs the messages and the searchers of the old, so at most this share of the labels may be left in it.
_WORTH_A_RESTART = 0.85


@dataclass(frozen=True)
class Candidate:
    """A reduced model that an exact method should now try to finish.

    Attributes:
        reduced: The model. It need not be on the stack.
        budget_ns: The time that the attempt is worth.
        may_search: Whether branch and bound may follow where elimination alone is too costly.
        pruned_from: If pruning has hardly shrunk the current model, that one.
    """

    reduced: ReducedModel
    budget_ns: float
    may_search: bool
    pruned_from: ReducedModel | None = None


class Reductions:
    """The models of one solve. Each has the same optimum as the one before, and keeps its own best labeling.

    Attributes:
        candidate: What a reducing method has left for the exact methods, until one of them takes it.
    """

    def __init__(self, problem: Problem, incumbent: Incumbent) -> None:
        self.candidate: Candidate | None = None
        self._whole_incumbent = incumbent
        self._problem = problem
        self._incumbent = incumbent
        self._size = _size_of(problem.arrays.label_counts)
        self._entries: int | None = None

        # The solved components: a labeling of the whole problem that is right on them, and their energy.
        self._solved_labeling = incumbent.labeling
        self._solved_energy = 0.0
        self._open_variables: Array | None = None
        self._reported_labeling: Array | None = None

        self._lowered: LoweredModel | None = None
        self._table_budget: TableBudget | None = None
        self._has_left_out_factors = False
        self._origins = np.empty(0, np.int64)
        self._current: ReducedModel | None = None
        self._current_energy = inf
        self._searched: ReducedModel | None = None
        self._first_small: ReducedModel | None = None

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def incumbent(self) -> Incumbent:
        return self._incumbent

    @property
    def current(self) -> ReducedModel | None:
        """The smallest reduced model, or None if there is no tabular form."""
        return self._current

    @property
    def searched(self) -> ReducedModel | None:
        """The model for local search: the current one, or else the last that had formulas, which moves can use."""
        return self._searched

    @property
    def first_small(self) -> ReducedModel | None:
        """The first reduced model that was small enough to keep. No messages have been moved into its costs."""
        return self._first_small

    @property
    def size(self) -> tuple[int, int]:
        """The variables and the labels of the smallest model."""
        return self._size

    @property
    def entries(self) -> int:
        """The work of one pass over the smallest model, in table entries."""
        if self._entries is None:
            arrays = self._problem.arrays
            made = len(self.hold_lowered().derived) if arrays.custom else 0
            self._entries = _work_of_a_pass(arrays, len(arrays.values) + len(arrays.values32) + made)
        return self._entries

    def split_off(self, labeling: Array, energy: float, open_variables: Array, open_problem: Problem) -> None:
        """Go on with the components that are still open. The labeling is optimal on the others, at this energy."""
        assert self._open_variables is None
        assert self._current is None
        self._solved_labeling = labeling
        self._solved_energy = energy
        self._open_variables = open_variables
        self._problem = open_problem
        self._size = _size_of(open_problem.arrays.label_counts)
        self._entries = None
        self._lowered = None
        self._table_budget = None
        self._incumbent = Incumbent(open_problem)
        self._incumbent.raise_bound(-inf)
        if self._whole_incumbent.energy < inf:
            self._incumbent.offer(self._whole_incumbent.labeling[open_variables])

    def report(self) -> None:
        """Bring the whole problem's incumbent up to date with that of the open components."""
        if self._open_variables is None:
            return
        whole = self._whole_incumbent
        own = self._incumbent
        if own.labeling is not self._reported_labeling and own.energy < inf:
            self._reported_labeling = own.labeling
            self._solved_labeling[self._open_variables] = own.labeling
            whole.offer(self._solved_labeling)
        whole.prove(self._solved_energy + own.bound)

    def hold_lowered(self) -> LoweredModel:
        """Lower the problem to unaries, edges and cliques, and hold that so that all who need it share one."""
        if self._lowered is None:
            self._lowered = self._problem.lowered()
            self._table_budget = self._table_budget or self._lowered.budget
            self._has_left_out_factors = self._lowered.left_out > 0
        return self._lowered

    @property
    def has_left_out_factors(self) -> bool:
        """Whether the lowering has met custom functions that are too large for tables."""
        return self._has_left_out_factors

    def release_lowered(self) -> None:
        """Free the lowered model, unless presolve has yet to make the tabular form from it."""
        if self._lowered is not None and (self._current is not None or not fits_tabular(self._lowered)):
            self._lowered = None

    @property
    def table_budget(self) -> TableBudget:
        """The table entries that may still be made."""
        return self._table_budget or self.hold_lowered().budget

    def new_tabular(self) -> ReducedModel:
        """Make the tabular form of the problem, as a reduced model with no steps yet."""
        lowered = self.hold_lowered()
        self._origins = origins_of(lowered)
        return ReducedModel(tabular_of(lowered), self._incumbent.labeling)

    def factor_numbers(self, reduced: ReducedModel) -> Array:
        """For each factor of a reduced model, give its number in the problem that message passing works on."""
        return numbers_in_problem(reduced.model) if reduced.depth else self._origins

    def push(self, reduced: ReducedModel) -> None:
        """Go on with a reduction of the current model, or with the first reduced model."""
        if self._current is None:
            reduced.merge(reduced.project(self._incumbent.labeling))
        else:
            reduced.merge(moved(self._current.labeling, self._current, reduced))
        model = reduced.model
        if self._first_small is None and len(model.values) <= CLAUSE_ENTRIES:
            self._first_small = reduced
        if self._searched is None or not has_formulas(self._searched.model):
            self._searched = reduced
        self._current = reduced
        self._current_energy = inf
        self._size = _size_of(model.labels)
        self._entries = _work_of_a_pass(arrays_of(model), table_sizes(model).sum())
        self.offer(reduced.labeling, reduced)

    def best_labeling(self, reduced: ReducedModel) -> Array:
        """Give the best labeling so far, for a model that leads to the current one."""
        assert self._current is not None
        return moved(self._current.labeling, self._current, reduced)

    def offer(self, labeling: Array, reduced: ReducedModel | None = None) -> None:
        """Take in a labeling of this reduced model, or else of the problem. Each component keeps its better labels."""
        current = self._current
        if current is None:
            self._incumbent.offer(labeling if reduced is None else reduced.lift(labeling))
            return
        if reduced is None:
            self._incumbent.offer(labeling)
            current.merge(current.project(labeling))
        else:
            reduced.merge(labeling)
            current.merge(moved(reduced.labeling, reduced, current))

        energy = float(factor_costs(current.model, current.labeling).sum())
        if energy < self._current_energy or self._incumbent.energy == inf:
            self._current_energy = energy
            self._incumbent.offer(current.lift(current.labeling))
            if self._searched is not current and self._searched is not None:
                self._searched.merge(self.best_labeling(self._searched))
        if reduced is not None and reduced.depth < current.depth:
            self._incumbent.offer(reduced.lift(reduced.labeling))  # It may use labels that the current model has lost.


def moved(labeling: Array, source: ReducedModel, target: ReducedModel) -> Array:
    """Carry a labeling from one reduced model to another. One of the two must lead to the other."""
    if source.depth >= target.depth:
        return source.lift(labeling, target.depth)
    return target.project(labeling, source.depth)


def has_shrunk(later: ReducedModel, earlier: ReducedModel, share: float | None = None) -> bool:
    """Tell whether at most this share of the labels is left; by default, few enough to be worth starting afresh."""
    if share is None:
        share = _WORTH_A_RESTART
    return bool(later.model.label_at[-1] <= share * earlier.model.label_at[-1])


def _size_of(label_counts: Array) -> tuple[int, int]:
    return len(label_counts), int(label_counts.sum())


def _work_of_a_pass(arrays: FactorArrays, table_entries: int) -> int:
    is_formula = (arrays.kinds > Kind.TABLE32) & (arrays.kinds != Kind.CUSTOM)
    in_formulas = arrays.variables[np.repeat(is_formula, np.diff(arrays.scope_at))]
    return int(table_entries + _ENTRIES_PER_LABEL * arrays.label_counts[in_formulas].sum())
