"""The turns of message passing. The choice of its rule is in `_auto/dual.py`."""

from __future__ import annotations

from mapinterop_solvers._auto.method import OpeningMethod, RegularMethod
from mapinterop_solvers._auto.methods import MESSAGE_PASSING
from mapinterop_solvers._auto.methods.presolve import is_large_image, is_presolve_costly, presolve_ns
from mapinterop_solvers._auto.schedule import FAST_PROGRESS, Schedule
from mapinterop_solvers._primal.slices import Work

# A turn has at least so many iterations, since pruning needs messages that have crossed a few factors.
_LEAST_ITERATIONS = 12
# Before a costly presolve, message passing runs for so many times as long as that will take.
_WARM_UP_FACTOR = 2


class WarmUp(OpeningMethod):
    """Passes messages on the problem itself, so that a bound and a good labeling need not wait for a slow presolve."""

    name = MESSAGE_PASSING

    def suits(self) -> bool:
        return is_presolve_costly(self.context) or is_large_image(self.context)

    def run(self, budget_ns: float) -> Work:
        from mapinterop_solvers._auto.dual import WINDOW_ITERATIONS

        context = self.context
        # Where messages gain little on binary pairs, a specialist gains much, and comes next.
        has_time = is_presolve_costly(context) and not context.structure.has_binary_pairs
        left_ns = _WARM_UP_FACTOR * presolve_ns(context) if has_time else 0.0
        dual = context.restart_dual()
        gaps: list[float] = []
        while not dual.is_decided:
            iteration_ns = dual.iterate()
            yield iteration_ns
            left_ns -= iteration_ns
            gaps.append(dual.solver.incumbent.gap)
            # The warm-up goes on beyond its budget for as long as it closes the gap fast.
            is_fast = len(gaps) < WINDOW_ITERATIONS or gaps[-1] < (1 - FAST_PROGRESS) * gaps[-WINDOW_ITERATIONS]
            if left_ns <= 0 and not is_fast:
                dual.solver.round_now()
                break
        dual.exchange()


class MessagePassing(RegularMethod):
    """Raises the bound of the linear relaxation, and gives each new reduced model its messages."""

    name = MESSAGE_PASSING

    def budget_ns(self, schedule: Schedule) -> float:
        dual = self.context.current_dual
        if dual is None:
            return schedule.round_ns
        # It rests while a stronger relaxation holds the best bound, and once its own is solved.
        if schedule.has_had_turn(self) or schedule.leader is not None or dual.is_stuck:
            return 0.0
        return schedule.round_ns

    def run(self, budget_ns: float) -> Work:
        dual = self.context.current_dual or self.context.restart_dual()
        iterations = max(_LEAST_ITERATIONS, 2 * dual.least_iterations)
        left_ns = max(budget_ns, iterations * dual.solver.iteration_ns)
        while (left_ns > 0 or dual.is_cooling) and not dual.is_decided:
            iteration_ns = dual.iterate()
            left_ns -= iteration_ns
            yield iteration_ns
        dual.exchange()
