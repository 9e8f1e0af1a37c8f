"""Correlation clustering, by the methods of the solver `multicut`."""

from __future__ import annotations

import numpy as np

from mapinterop_solvers._auto import schedule
from mapinterop_solvers._auto.method import OpeningMethod
from mapinterop_solvers._primal.anytime import OPTIMAL_GAP
from mapinterop_solvers._primal.slices import Resumable, Work


class Multicut(OpeningMethod):
    """Searches for a partition and its proof. The other methods follow only if the labels are too few for it."""

    name = "multicut"

    def suits(self) -> bool:
        return self.context.structure.multicut is not None

    def run(self, budget_ns: float) -> Work:
        from mapinterop_solvers._multicut.solver import solve_multicut

        context = self.context
        incumbent = context.incumbent
        graph = context.structure.multicut
        assert graph is not None
        is_only_method = context.structure.has_many_labels
        rng = np.random.default_rng(context.settings.seed)
        label_counts = context.problem.arrays.label_counts
        search = Resumable(
            solve_multicut(graph, label_counts, incumbent, context.margin, rng, gives_up=not is_only_method)
        )
        round_ns = schedule.FIRST_ROUND_NS
        while not search.has_ended:
            energy_before = incumbent.energy
            bound_before = incumbent.bound
            yield from search.run(round_ns)
            if schedule.has_stalled(context, round_ns, energy_before, bound_before):
                context.is_finished = True
                return
            round_ns = min(2 * round_ns, schedule.LONGEST_ROUND_NS)
        # No other method can close a gap that is mere rounding.
        context.is_finished = is_only_method or incumbent.gap <= context.allowed_gap(OPTIMAL_GAP)
