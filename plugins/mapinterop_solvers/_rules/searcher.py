"""One thread's search for better labelings of a model with sums: annealing, and neighbourhoods solved by search."""

from __future__ import annotations

from abc import ABC, abstractmethod
from math import inf

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._primal.slices import Work
from mapinterop_solvers._rules.annealing import Annealer
from mapinterop_solvers._rules.dual_state import Reparametrisation
from mapinterop_solvers._rules.model import Formulated, RuleModel
from mapinterop_solvers._rules.neighbourhoods import NeighbourhoodSearch

# Runs of annealing start at these temperatures in turn, in typical costs. Each round of them is longer by the factor.
_HEATS = (0.25, 1.0, 0.06, 3.0)
_FIRST_SWEEPS = 8
_SWEEP_GROWTH = 1.5
_MOST_SWEEPS = 2000

# A run ends at this temperature, in typical costs.
_LAST_HEAT = 0.01

# A neighbourhood is searched for labelings that are better by this share of a typical cost, so that ties are cut off.
_LEAST_GAIN = 1e-6

# A slice is about this long. Each needs the GIL a few times, for which it may have to wait as long again.
_SLICE_NS = 5e6

# An estimate of the time to add up an energy.
_NS_PER_CALL = 5e4
_NS_PER_SLOT = 10.0

# An estimate of the time of a move, until some have been made.
_FIRST_MOVE_NS = 1000.0


class LocalSearcher(ABC):
    """Local search on one copy of the best labeling. Each thread has its own.

    Attributes:
        labeling: Its best, with the hidden variables. It is replaced and never changed.
        energy: The energy of that.
    """

    def __init__(self, model: RuleModel) -> None:
        self._model = model
        self.energy = inf

    def suggest(self, labeling: Array, energy: float, dual: Reparametrisation, bound: float) -> None:
        """Take over a labeling if it is better, and the best reparametrisation with its bound."""
        self._dual = dual, bound
        if energy < self.energy or self.energy == inf:
            self.labeling = labeling
            self.energy = energy

    @abstractmethod
    def run(self) -> Work:
        """Search for ever. `suggest` must come first."""

    def _offer(self, labeling: Array) -> None:
        """Keep a labeling that is no worse than the best, so that the search can drift."""
        energy = self._model.energy(labeling)
        if energy <= self.energy:
            self.labeling = labeling.copy()
            self.energy = energy


class RuleSearcher(LocalSearcher):
    """Suits any model with sums."""

    def __init__(self, formulated: Formulated, typical_cost: float, rng: np.random.Generator) -> None:
        model = formulated.model
        super().__init__(model)
        self._typical_cost = typical_cost
        self._annealer = Annealer(model, rng)
        self._neighbourhoods = NeighbourhoodSearch(model, self._annealer.movable, formulated.visible, rng)
        self._move_ns = _FIRST_MOVE_NS
        self._overhead_ns = _NS_PER_CALL + _NS_PER_SLOT * (len(model.tables.variables) + len(model.sums.records))

    def run(self) -> Work:
        """Give annealing and neighbourhoods equal time."""
        runs = self.anneal_for_ever()
        lead_ns = 0.0
        while True:
            is_annealing = lead_ns <= 0 or self.energy == inf
            slice_ns = next(runs) if is_annealing else self._resolve()
            lead_ns = 0.0 if self.energy == inf else lead_ns + (slice_ns if is_annealing else -slice_ns)
            yield slice_ns

    def anneal_for_ever(
        self, sweeps: int | None = None, hottest: float | None = None, coldest: float | None = None
    ) -> Work:
        """Anneal from the best labeling again and again: by default at several heats, and in ever longer runs."""
        usual_sweeps = float(_FIRST_SWEEPS)
        last = coldest or _LAST_HEAT * self._typical_cost
        while True:
            for heat in _HEATS:
                yield from self.anneal(sweeps or int(usual_sweeps), hottest or heat * self._typical_cost, last)
            usual_sweeps = min(usual_sweeps * _SWEEP_GROWTH, _MOST_SWEEPS)

    def anneal(self, sweeps: int, hottest: float, coldest: float) -> Work:
        """Make one run of annealing from the best labeling."""
        labeling = self.labeling.copy()
        moves = sweeps * self._annealer.sweep_moves
        done = 0
        while done < max(1, moves):
            step = min(max(1, moves) - done, max(len(labeling), int(_SLICE_NS / self._move_ns)))
            first, last = (hottest * (coldest / hottest) ** (count / max(1, moves)) for count in (done, done + step))
            spent_ns = self._annealer.run(labeling, step, first, last)
            self._move_ns = spent_ns / step
            done += step
            self._offer(labeling)
            yield spent_ns + self._overhead_ns

    def _resolve(self) -> float:
        """Search neighbourhoods of the best labeling for one slice, and return the estimated nanoseconds."""
        labeling = self.labeling.copy()
        self._neighbourhoods.use(*self._dual)
        spent_ns = self._neighbourhoods.improve(labeling, _LEAST_GAIN * self._typical_cost, _SLICE_NS)
        self._offer(labeling)
        return spent_ns + self._overhead_ns
