"""What all methods on a model with sums share: its best labeling, its dual, and the way back to the problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from math import inf

import numpy as np

from _mapinterop_runtime.indices import cheapest_of_each, median
from _mapinterop_runtime.precision import GENEROUS_ERROR
from mapinterop.plugin import Array
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._primal.slices import STEP_NS, Work
from mapinterop_solvers._rules.dual import RuleDual
from mapinterop_solvers._rules.model import Formulated
from mapinterop_solvers._rules.search import EXHAUSTED, FOUND, OPEN, Search
from mapinterop_solvers._rules.searcher import LocalSearcher, RuleSearcher

# Where all energies are whole, a bound within this of the best needs no more work, since it can be rounded up.
_WHOLE_MARGIN = 0.99
_WHOLE_SLACK = 1e-4

# Finding the hidden variables' labels for a labeling of the problem may run into so many dead ends.
_COMPLETION_FAILURES = 100


class RuleIncumbent(ModelIncumbent):
    """The best labeling of a model with sums, and one method's bound. `model` has only the tables.

    `energy` is the least that is known. It may be below the labeling's, if another has come without hidden variables.
    """

    def __init__(self, formulated: Formulated, labeling: Array) -> None:
        self.rules = formulated.model
        self._has_whole_costs = formulated.has_whole_costs
        self.labeling_energy = inf
        super().__init__(formulated.model.tables, labeling)

    def offer(self, labeling: Array) -> None:
        self.take(labeling, self.rules.energy(labeling))

    def take(self, labeling: Array, energy: float) -> None:
        """Keep a copy of a labeling with this energy, if it is the best so far."""
        if energy < self.labeling_energy or self.labeling_energy == inf:
            self.labeling = labeling.astype(np.int64)
            self.labeling_energy = energy
        if energy < self.energy:
            self.energy = energy
            self.set_margin(0.0)  # The margin of a higher energy may be too wide for this one.

    def raise_bound(self, bound: float) -> None:
        """Keep a bound if it is the best so far. Where all energies are whole, it is rounded up."""
        if self._has_whole_costs and math.isfinite(bound):
            bound = max(bound, math.ceil(bound - _WHOLE_SLACK - GENEROUS_ERROR * abs(bound)))
        super().raise_bound(bound)

    def set_margin(self, margin: float) -> None:
        """Set the margin, or a wider one that rounding the bound up makes good."""
        is_whole = self._has_whole_costs and GENEROUS_ERROR * abs(self.energy) < _WHOLE_SLACK
        self.margin = max(margin, _WHOLE_MARGIN) if is_whole else margin


class Workbench:
    """A problem as tables and sums, with what its methods have found. Only the main thread touches it.

    Attributes:
        formulated: The form.
        best: Its best labeling, with the hidden variables, and its best bound.
    """

    def __init__(
        self,
        problem: Problem,
        incumbent: Incumbent,
        formulated: Formulated,
        margin: Callable[[], float],
        gives_bounds: bool = True,
    ) -> None:
        """`margin` gives the gap at which an exact method may stop, for the incumbent as it is then."""
        self._margin = margin
        self._gives_bounds = gives_bounds and formulated.is_bounded
        self._problem = problem
        self._incumbent = incumbent
        self.formulated = formulated
        model = formulated.model
        labeling = (
            cheapest_of_each(model.unaries(), model.tables.label_at) if len(model.tables.labels) else incumbent.labeling
        )
        self.best = RuleIncumbent(formulated, labeling)
        self._reported: Array | None = None
        self._adopted: Array | None = None
        # Then an energy need not be summed again, which would take a call of Python for each distinct rule.
        is_plain = formulated.is_complete and len(labeling) == formulated.visible
        self._has_same_energies = is_plain and bool(model.sums.records["is_whole"].all()) and formulated.has_whole_costs

    @cached_property
    def typical_cost(self) -> float:
        """A common difference between the costs of two labels, which sets the temperatures."""
        records = self.formulated.model.sums.records
        soft = records[records["slope"] < inf]
        penalties = (soft["slope"] + soft["curvature"]) * np.where(soft["is_noisy"], 1.0, soft["widest"])
        scale = self._problem.scale
        has_costly_tables = scale.largest > 0
        return scale.typical if has_costly_tables or not penalties.any() else median(penalties[penalties > 0])

    @cached_property
    def dual(self) -> RuleDual:
        return RuleDual(self.formulated.model, self.typical_cost)

    @cached_property
    def _search(self) -> Search:
        return Search(self.formulated.model)

    def new_incumbent(self) -> RuleIncumbent:
        """Make the incumbent of a method that keeps a bound of its own."""
        return RuleIncumbent(self.formulated, self.best.labeling)

    def new_searcher(self, rng: np.random.Generator) -> RuleSearcher:
        searcher = RuleSearcher(self.formulated, self.typical_cost, rng)
        self.exchange_with(searcher)
        return searcher

    def exchange_with(self, searcher: LocalSearcher) -> None:
        """Take a searcher's labeling if it is the best, and hand it the best one with the best messages."""
        if searcher.energy < inf:
            self.best.take(searcher.labeling, searcher.energy)
        searcher.suggest(self.best.labeling, self.best.labeling_energy, self.dual.best, self.dual.bound)

    def share_with(self, own: RuleIncumbent) -> None:
        """Exchange labelings with a method that keeps a bound of its own, and pass that bound on."""
        best = self.best
        if own.labeling_energy < best.labeling_energy:
            best.take(own.labeling, own.labeling_energy)
        best.raise_bound(own.bound)
        self.report()
        if best.labeling_energy < own.labeling_energy:
            own.take(best.labeling, best.labeling_energy)
        own.energy = best.energy
        own.margin = best.margin

    def report(self) -> None:
        """Exchange labelings with the problem's incumbent, pass the bound on, and take over the margin."""
        best = self.best
        incumbent = self._incumbent
        if best.labeling is not self._reported:
            self._reported = best.labeling
            energy = best.labeling_energy if self._has_same_energies and abs(best.labeling_energy) < 2**40 else None
            before = incumbent.labeling
            incumbent.offer(best.labeling[: self.formulated.visible], energy)
            if incumbent.labeling is not before:
                self._adopted = incumbent.labeling
        if incumbent.labeling is not self._adopted and incumbent.energy < best.labeling_energy:
            self._adopted = incumbent.labeling
            self._adopt(incumbent.labeling)
        if self._gives_bounds:
            best.energy = min(best.energy, incumbent.energy)
            incumbent.prove(best.bound)
        best.set_margin(self._margin())

    def _adopt(self, labeling: Array) -> None:
        """Find labels of the hidden variables for a labeling of the problem, and offer the whole."""
        hidden = np.arange(len(labeling), len(self.best.labeling))
        if len(hidden) == 0:
            self.best.offer(labeling)
            return
        search = self._search_on_best_messages()
        search.restart(hidden, self.best.labeling, np.append(labeling, np.full(len(hidden), OPEN)))
        for _ in range(_COMPLETION_FAILURES):
            outcome = search.advance(self.best.labeling_energy, STEP_NS)
            if outcome == FOUND:
                self.best.offer(search.labeling)
            if outcome == EXHAUSTED or search.failures > _COMPLETION_FAILURES:
                return

    def _search_on_best_messages(self, search: Search | None = None) -> Search:
        search = search or self._search
        search.use(self.dual.best, self.dual.bound)
        return search

    def iterate(self) -> float:
        """Do one iteration of message passing, and return its estimated nanoseconds."""
        self.dual.iterate()
        self.best.raise_bound(self.dual.bound)
        return self.dual.iteration_ns

    @cached_property
    def _tree_search(self) -> Search:
        """A search of its own for `descend`, which goes on while other labelings are adopted."""
        return Search(self.formulated.model)

    def descend(self, most_failures: float) -> Work:
        """Search the whole model from the best messages, until so many dead ends. To get through is a proof."""
        best = self.best
        search = self._search_on_best_messages(self._tree_search)
        search.restart(np.arange(len(best.labeling)), best.labeling)
        ceiling = inf
        leaves = 0
        while search.failures + leaves <= most_failures:
            ceiling = min(ceiling, best.energy - best.margin)
            outcome = search.advance(ceiling, STEP_NS / 4)
            if outcome == FOUND:
                leaves += 1
                best.offer(search.labeling)
                self.report()
            elif outcome == EXHAUSTED:
                best.raise_bound(min(ceiling, best.energy))
                most_failures = -1
            yield search.spent_ns
