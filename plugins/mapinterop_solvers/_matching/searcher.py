"""One thread's search for a better matching: tabu search from new and from old labelings, and fusion of the results."""

from __future__ import annotations

import itertools
from math import inf

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._matching.fusion import fused
from mapinterop_solvers._matching.hungarian import solve_linear
from mapinterop_solvers._matching.tabu import TabuSearch, TabuTables
from mapinterop_solvers._primal.slices import Work
from mapinterop_solvers._rules.model import RuleModel
from mapinterop_solvers._rules.searcher import LocalSearcher

# The first run of tabu search makes so many moves for each variable. Each later one is longer by the factor.
_FIRST_MOVES = 2.0
_MOVES_GROWTH = 1.2
_MOST_MOVES = 100.0

# One run in so many starts from a new labeling. The others start from the last result, after some random swaps.
_RUNS_PER_NEW_START = 4
_KICKS_PER_VARIABLE = 0.3

# Estimates of time.
_SLICE_NS = 5e6
_FUSION_NS = 1e6
_FUSION_NS_PER_LINK = 100.0


class MatchingSearcher(LocalSearcher):
    """Suits a model that is a matching."""

    def __init__(self, tables: TabuTables, model: RuleModel, typical_cost: float, rng: np.random.Generator) -> None:
        super().__init__(model)
        self._matching = tables.matching
        self._typical_cost = typical_cost
        self._rng = rng
        self._tabu = TabuSearch(tables, rng)

    def run(self) -> Work:
        """Make ever longer runs of tabu search, from a kicked best labeling or a new one, and fuse their results."""
        tabu = self._tabu
        count = len(self.labeling)
        moves_per_variable = _FIRST_MOVES
        for number in itertools.count():
            if number % _RUNS_PER_NEW_START and self.energy < inf:
                tabu.start(self.labeling, int(_KICKS_PER_VARIABLE * count))
            else:
                tabu.start(self._new_labeling())
            yield 2 * tabu.start_ns
            moves = int(moves_per_variable * count)
            step = 1 + int(_SLICE_NS / tabu.move_ns)
            earlier = self.labeling if self.energy < inf else None
            for done in range(0, moves, step):
                spent_ns = tabu.advance(min(step, moves - done))
                self._offer(tabu.best)
                yield spent_ns
            if earlier is not None:
                self._offer(fused(self._matching, self._model, earlier, tabu.best))
                yield _FUSION_NS + _FUSION_NS_PER_LINK * len(self._matching.links)
            moves_per_variable = min(moves_per_variable * _MOVES_GROWTH, _MOST_MOVES)

    def _new_labeling(self) -> Array:
        """Make a greedy matching, or by turns the best one for the reparametrised costs under noise."""
        costs = self._dual[0].costs
        labeling = self._tabu.greedy_labeling() if self._rng.random() < 0.5 else None
        if labeling is None:
            labeling, _, _ = solve_linear(self._matching, costs + self._typical_cost * self._rng.random(len(costs)))
        if labeling is None:
            # The messages have ruled every matching out. Any will do, since all are forbidden.
            labeling, _, _ = solve_linear(self._matching, self._model.unaries().copy())
        assert labeling is not None
        return labeling
