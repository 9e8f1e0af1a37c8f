"""Local search for models with custom functions that are too large for tables, which no other method sees."""

from __future__ import annotations

from math import inf

import numpy as np

from mapinterop_solvers._auto.context import Context
from mapinterop_solvers._auto.method import RegularMethod
from mapinterop_solvers._auto.schedule import Schedule
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._primal.slices import Resumable, Work


class FormulaSearch(RegularMethod):
    """Iterated local search, with the functions' own `costs`."""

    name = "formula search"
    needs_tables = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._search = Resumable(self._search_for_ever())

    def suits(self) -> bool:
        context = self.context
        if context.structure.needs_sums:
            # In an image, a rule such as a cost for each label in use calls for changes of whole labels.
            return not context.rules.bench.formulated.is_complete or context.structure.is_potts_like
        return context.reductions.has_left_out_factors

    def budget_ns(self, schedule: Schedule) -> float:
        return 0.0 if schedule.has_had_turn(self) else schedule.usual_turn_ns

    def run(self, budget_ns: float) -> Work:
        return self._search.run(budget_ns)

    def _search_for_ever(self) -> Work:
        """Search from the best labeling, and then from that with a random share of its labels changed."""
        from mapinterop_solvers._primal import formula_search

        problem = self.context.problem
        best = self.context.incumbent
        rng = self.context.rng
        label_counts = problem.arrays.label_counts
        start = best.labeling
        while True:
            own = Incumbent(problem)
            own.offer(start)
            for slice_ns in formula_search.FormulaSearch(problem, own, rng).run():
                if own.energy < inf:
                    best.offer(own.labeling, own.energy)
                yield slice_ns
            best.offer(own.labeling, own.energy)
            is_changed = rng.random(len(label_counts)) < rng.random() ** 2
            start = np.where(is_changed, rng.integers(label_counts), best.labeling)
