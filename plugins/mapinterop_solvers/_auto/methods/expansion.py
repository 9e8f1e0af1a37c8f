"""Alpha-expansion. It works on the problem itself, since a reduced model renumbers the labels."""

from __future__ import annotations

from functools import cached_property
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._auto.context import Context
from mapinterop_solvers._auto.method import OpeningMethod, RegularMethod
from mapinterop_solvers._auto.methods.presolve import is_large_image
from mapinterop_solvers._auto.schedule import Schedule
from mapinterop_solvers._primal.first_labeling import cheapest_labels, first_labeling
from mapinterop_solvers._primal.slices import Resumable, Work

if TYPE_CHECKING:
    from mapinterop_solvers._cuts.fusion import Fuser

# After its first descent, expansion gets this share of each round.
_ROUNDS_PER_TURN = 0.5
# If the gap is below this share of the energy's excess, the first descent starts from the best labeling.
_NEAR_SHARE = 0.02
# Setting up message passing takes about as long as so many expansions from a fair labeling.
_MOVES_PER_SET_UP = 12
# The first sweep comes within about 0.1% of the local minimum, and the second within about 0.01%.
_FIRST_SWEEPS = 2


class FirstSweeps(OpeningMethod):
    """Gives a large image with few labels a good labeling sooner than message passing could even be set up.

    It starts from iterated conditional modes. From there each flow is small, and takes half as long as from zeros.
    """

    name = "expansion"

    def suits(self) -> bool:
        labels = self.context.problem.arrays.label_counts.max(initial=0)
        return labels <= _MOVES_PER_SET_UP and is_large_image(self.context)

    def run(self, budget_ns: float) -> Work:
        from mapinterop_solvers._cuts.fusion import Fuser

        problem = self.context.problem
        incumbent = self.context.incumbent
        if incumbent.energy == inf:
            first_labeling(problem, incumbent)
        fuser = Fuser(problem)
        for _ in range(_FIRST_SWEEPS):
            for label in range(problem.arrays.label_counts.max()):
                incumbent.offer(*fuser.expand(incumbent.labeling, incumbent.energy, label))
                yield fuser.spent_ns


class Expansion(RegularMethod):
    """Descends to a local minimum, and then again and again in other orders of the labels."""

    name = FirstSweeps.name
    needs_tables = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._first_descent = Resumable(self._descend_first())
        self._later_descents = Resumable(self._descend_for_ever())

    def suits(self) -> bool:
        return self.context.structure.is_potts_like

    def budget_ns(self, schedule: Schedule) -> float:
        # In the first round it follows only a warm-up. A small model may be proved in less time than it would take.
        is_too_soon = schedule.round == 0 and (self.context.dual is None or self.context.reductions.current is not None)
        if schedule.has_had_turn(self) or is_too_soon:
            return 0.0
        if self.record.turns == 0:
            return self.context.longest_attempt_ns  # Nothing else gains as fast as the first descent.
        return _ROUNDS_PER_TURN * schedule.round_ns if self._first_descent.has_ended else schedule.round_ns

    def run(self, budget_ns: float) -> Work:
        descents = self._later_descents if self._first_descent.has_ended else self._first_descent
        return descents.run(budget_ns)

    @cached_property
    def _fuser(self) -> Fuser:
        from mapinterop_solvers._cuts.fusion import Fuser

        return Fuser(self.context.problem)

    def _descend_first(self) -> Work:
        """Descend from the first labels; or from the best labeling, if message passing has come near the optimum."""
        incumbent = self.context.incumbent
        arrays = self.context.problem.arrays
        is_near = incumbent.gap < _NEAR_SHARE * incumbent.excess(incumbent.energy)
        start = incumbent.labeling if is_near else cheapest_labels(arrays, by_cost=False)
        yield from self._descend(start, np.arange(arrays.label_counts.max()))

    def _descend_for_ever(self) -> Work:
        """Descend in random orders, from the best labeling and from the first labels by turns."""
        context = self.context
        arrays = context.problem.arrays
        labels = arrays.label_counts.max()
        while True:
            yield from self._descend(context.incumbent.labeling, context.rng.permutation(labels))
            yield from self._descend(cheapest_labels(arrays, by_cost=False), context.rng.permutation(labels))

    def _descend(self, labeling: Array, labels: Array) -> Work:
        """Expand these labels in turn until none gains, and then fuse the result with the best labeling."""
        context = self.context
        fuser = self._fuser
        energy = context.problem.energy(labeling)
        moves = 0
        labels_without_gain = 0
        while labels_without_gain < len(labels):
            labeling, new_energy = fuser.expand(labeling, energy, int(labels[moves % len(labels)]))
            moves += 1
            # The label that has just gained cannot gain again before another one has.
            labels_without_gain = 1 if new_energy < energy else labels_without_gain + 1
            energy = new_energy
            if energy < inf:
                context.incumbent.offer(labeling, energy)
            yield fuser.spent_ns
        fused, _ = fuser.fuse(labeling, context.incumbent.labeling)
        context.reductions.offer(fused)
        yield fuser.spent_ns
