"""The specialists of one structure, on the main thread and on all others."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mapinterop.plugin import Array
from mapinterop_solvers._auto.methods import MESSAGE_PASSING
from mapinterop_solvers._auto.side_threads import SideThreads, worker_for
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._primal.slices import Work
from mapinterop_solvers._primal.specialist import SpecialistMaker

if TYPE_CHECKING:
    from mapinterop_solvers._auto.context import Context

# Each specialist takes about a hundred bytes for each variable-factor pair. All together get at most so many pairs,
# even if that leaves threads idle.
_MOST_SLOTS = 2**24


class Specialists(SideThreads):
    """Searches that share their best labelings between slices.

    Attributes:
        share: The part of the other threads' time that they take from the general local search.
    """

    def __init__(
        self, context: Context, name: str, share: float, make: SpecialistMaker, reduced: ReducedModel | None
    ) -> None:
        """They work on this reduced model, or else on the problem."""
        self._context = context
        self.name = name
        self.share = share
        self._reduced = reduced
        labeling = self._best_labeling()
        # The last is the main thread's. With one thread in all, that also runs the first after each of its own slices.
        count = max(2, min(context.settings.threads, _MOST_SLOTS // max(1, len(context.problem.arrays.variables))))
        self._specialists = [make(labeling, context.new_rng()) for _ in range(count)]
        self._collected = [specialist.best for specialist in self._specialists]
        super().__init__(context, [worker_for(specialist.work) for specialist in self._specialists[:-1]])

    def _shares_its_threads(self, method: str) -> bool:
        return method == MESSAGE_PASSING and self._context.is_large

    def search_on_this_thread(self, budget_ns: float) -> Work:
        return self._specialists[-1].work.run(budget_ns)

    def collect(self) -> None:
        for index, specialist in enumerate(self._specialists):
            if specialist.best is not self._collected[index]:
                self._collected[index] = specialist.best
                self._context.reductions.offer(specialist.best, self._reduced)

    def hand_out_labelings(self) -> None:
        if self._note_gain():
            labeling = self._best_labeling()
            for specialist in self._specialists:
                specialist.suggest(labeling)

    def _best_labeling(self) -> Array:
        if self._reduced is None:
            return self._context.incumbent.labeling
        return self._context.reductions.best_labeling(self._reduced)
