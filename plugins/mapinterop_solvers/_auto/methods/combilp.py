"""Proofs on large sparse models, by an exact solve of only what message passing leaves undecided."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from math import inf

from mapinterop_solvers._auto.context import Context
from mapinterop_solvers._auto.method import RegularMethod
from mapinterop_solvers._auto.schedule import Schedule
from mapinterop_solvers._models.budget import MESSAGE_ENTRIES
from mapinterop_solvers._primal.slices import Work, within

# On fewer variables, pruning and the exact methods do the same with less ado.
_LEAST_VARIABLES = 2000
# The relaxation is worth a look once its gap is below this share of the energy's excess.
_NEAR_SHARE = 0.005
# An attempt is given up for a new one once the gap of message passing is below this share of what it was.
_WORTH_A_RESTART = 0.5


class CombiLP(RegularMethod):
    """Solves the undecided region with a scheduler of its own, and grows it until it fits its boundary."""

    name = "combilp"
    sets_the_pace = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._bound = -inf
        self._attempt: Generator[float, None, None] | None = None
        self._gap_at_start = inf

    @property
    def bound(self) -> float:
        return self._bound

    def suits(self) -> bool:
        dual = self.context.dual
        if dual is None or dual.is_cooling or dual.solver.problem.num_variables < _LEAST_VARIABLES:
            return False
        incumbent = self.context.incumbent
        return self._relaxation_gap < _NEAR_SHARE * incumbent.excess(incumbent.energy)

    def budget_ns(self, schedule: Schedule) -> float:
        """Return as long as the other methods have taken so far: once a round, and whenever a new attempt is due."""
        goes_on = self._attempt is not None and not schedule.has_had_turn(self)
        return max(schedule.round_ns, schedule.elapsed_ns) if goes_on or self._is_due else 0.0

    def run(self, budget_ns: float) -> Work:
        if self._attempt is None or self._is_due:
            self.close()
            self._gap_at_start = self._relaxation_gap
            self._attempt = self._search()
        if (yield from within(self._attempt, budget_ns)):
            self._attempt = None

    def close(self) -> None:
        if self._attempt is not None:
            self._attempt.close()

    @property
    def _relaxation_gap(self) -> float:
        assert self.context.dual is not None
        return self.context.incumbent.energy - self.context.dual.bound

    @property
    def _is_due(self) -> bool:
        return 0 < self._relaxation_gap < _WORTH_A_RESTART * self._gap_at_start

    def _search(self) -> Generator[float, None, None]:
        """Make one attempt, from the messages as they are now."""
        from mapinterop_solvers._auto.growing_region import GrowingRegion
        from mapinterop_solvers._exact.undecided import Reparametrisation, is_pairwise

        context = self.context
        dual = context.dual
        assert dual is not None
        problem = dual.solver.problem
        if (
            not is_pairwise(problem.arrays)
            or problem.arrays.label_counts[problem.arrays.variables].sum() > MESSAGE_ENTRIES
        ):
            return
        reduced = dual.reduced
        units = dual.units
        state = dual.solver.state()
        assert state is not None
        labeling = context.incumbent.labeling if reduced is None else context.reductions.best_labeling(reduced)
        region = GrowingRegion(Reparametrisation(problem, state), labeling, context.settings)
        del dual, state  # Message passing may move on to another model, and free its memory.
        with closing(region.run(context.margin() / units.unit)) as work:
            for slice_ns in work:
                if region.labeling is not labeling:
                    labeling = region.labeling
                    context.reductions.offer(labeling, reduced)
                self._bound = max(self._bound, units.bound(region.bound) - (0.0 if reduced is None else reduced.error))
                context.incumbent.prove(self._bound)
                yield slice_ns
