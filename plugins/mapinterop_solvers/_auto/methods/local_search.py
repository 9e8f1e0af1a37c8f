"""Local search on the main thread, in addition to the threads that always do that."""

from __future__ import annotations

from mapinterop_solvers._auto.method import RegularMethod
from mapinterop_solvers._auto.methods import LOCAL_SEARCH
from mapinterop_solvers._auto.schedule import GAINING_PROGRESS, LEADER_FACTOR, Schedule
from mapinterop_solvers._primal.slices import Work

# Once turns are this long, a proof is unlikely, and the main thread searches too.
_HELPING_FROM_NS = 1.6e8


class LocalSearch(RegularMethod):
    """Spends the end of a round on labelings, unless some method is on its way to a proof."""

    name = LOCAL_SEARCH

    def suits(self) -> bool:
        context = self.context
        return context.searchers is not None and context.dual is not None and context.specialists is None

    def budget_ns(self, schedule: Schedule) -> float:
        turn_ns = schedule.usual_turn_ns
        if schedule.has_had_turn(self) or turn_ns < _HELPING_FROM_NS or schedule.leader is not None:
            return 0.0
        incumbent = self.context.incumbent
        assert self.context.dual is not None
        rise = incumbent.bound - max(schedule.bound_before_round, self.context.dual.bound)
        is_rising = schedule.regular_method_leads or rise > GAINING_PROGRESS * incumbent.gap
        # If no bound beyond that of the messages is rising, better labelings are all that can be had.
        return turn_ns if is_rising else LEADER_FACTOR * turn_ns

    def run(self, budget_ns: float) -> Work:
        assert self.context.searchers is not None
        return self.context.searchers.search_on_this_thread(budget_ns)
