"""Correlation clustering, by the methods of the solver `multicut`."""

from __future__ import annotations

from functools import partial

from mapinterop_solvers._auto import schedule
from mapinterop_solvers._auto.method import OpeningMethod
from mapinterop_solvers._primal.anytime import OPTIMAL_GAP
from mapinterop_solvers._primal.slices import Resumable, Work

PARTITION_SEARCH = "partition search"

# A multicut that is solved in less time than this needs no other threads.
_THREADS_FROM_NS = 1e7


class Multicut(OpeningMethod):
    """Searches for a partition and its proof. The other methods follow only if the labels are too few for it."""

    name = "multicut"

    def suits(self) -> bool:
        return self.context.structure.multicut is not None

    def run(self, budget_ns: float) -> Work:
        context = self.context
        incumbent = context.incumbent
        search = Resumable(self._search())
        round_ns = schedule.FIRST_ROUND_NS
        while not search.has_ended:
            energy_before = incumbent.energy
            bound_before = incumbent.bound
            yield from search.run(round_ns)
            if schedule.has_stalled(context, round_ns, energy_before, bound_before):
                context.is_finished = True
                return
            round_ns = min(2 * round_ns, schedule.LONGEST_ROUND_NS)
        context.replace_specialists(None)
        # No other method can close a gap that is mere rounding.
        context.is_finished = context.structure.has_many_labels or incumbent.gap <= context.allowed_gap(OPTIMAL_GAP)

    def _search(self) -> Work:
        """Go through the stages, with local search on the other threads. It gives up if other methods can do better."""
        from mapinterop_solvers._auto.specialists import Specialists
        from mapinterop_solvers._multicut.search import PartitionSearch
        from mapinterop_solvers._multicut.stages import MulticutStages

        context = self.context
        graph = context.structure.multicut
        assert graph is not None
        label_counts = context.problem.arrays.label_counts
        stages = MulticutStages(graph, label_counts, context.incumbent, context.margin, context.new_rng())
        spent_ns = 0.0
        for slice_ns in stages.run("proof", is_patient=True):
            if stages.lacks_labels and not context.structure.has_many_labels:
                return
            spent_ns += slice_ns
            is_worth_threads = context.settings.threads > 1 and spent_ns > _THREADS_FROM_NS
            if is_worth_threads and stages.problem is not None and context.specialists is None:
                make = partial(PartitionSearch, stages.problem)
                context.replace_specialists(Specialists(context, PARTITION_SEARCH, 1.0, make, None))
            yield slice_ns
