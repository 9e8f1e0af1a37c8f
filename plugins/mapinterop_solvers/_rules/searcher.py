"""One thread's search for better labelings of a model with sums: annealing, and neighbourhoods solved by search."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from math import inf

import numpy as np

from _mapinterop_runtime.indices import ragged_range
from mapinterop.plugin import Array
from mapinterop_solvers._primal.slices import Work
from mapinterop_solvers._rules.annealing import Annealer
from mapinterop_solvers._rules.dual_kernels import Reparametrisation
from mapinterop_solvers._rules.model import Formulated, RuleModel
from mapinterop_solvers._rules.search import EXHAUSTED, FOUND, OPEN, Search

# Runs of annealing start at these temperatures in turn, in typical costs. Each round of them is longer by the factor.
_HEATS = (0.25, 1.0, 0.06, 3.0)
_FIRST_SWEEPS = 8
_SWEEP_GROWTH = 1.5
_MOST_SWEEPS = 2000

# A run ends at this temperature, in typical costs. It is made in pieces of so many moves, or more on a large model.
_LAST_HEAT = 0.01
_MOVES_PER_SLICE = 2**14

# A neighbourhood is searched until so many dead ends. It grows by the factor if that was enough, and else shrinks.
_NEIGHBOURHOOD_FAILURES = 200
_NEIGHBOURHOOD_GROWTH = 1.1
_SMALLEST_NEIGHBOURHOOD = 4
_SEARCH_SLICE_NS = 5e5

# An estimate of the time to choose a neighbourhood, or to add up an energy.
_NS_PER_CALL = 5e4
_NS_PER_SLOT = 10.0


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

    def _offer(self, labeling: Array) -> bool:
        """Keep a labeling that is no worse than the best, so that the search can drift. Tells whether it is better."""
        energy = self._model.energy(labeling)
        is_better = energy < self.energy
        if energy <= self.energy:
            self.labeling = labeling.copy()
            self.energy = energy
        return is_better


class RuleSearcher(LocalSearcher):
    """Suits any model with sums."""

    def __init__(self, formulated: Formulated, typical_cost: float, rng: np.random.Generator) -> None:
        model = formulated.model
        super().__init__(model)
        self._visible = formulated.visible
        self._typical_cost = typical_cost
        self._rng = rng
        self._annealer = Annealer(model, rng)
        self._search = Search(model)
        self._size = float(_SMALLEST_NEIGHBOURHOOD)
        self._overhead_ns = _NS_PER_CALL + _NS_PER_SLOT * (len(model.tables.variables) + len(model.sums.records))

    def run(self) -> Work:
        """Give annealing and neighbourhoods equal time."""
        runs = self.anneal_for_ever()
        neighbourhoods = self.resolve_for_ever()
        lead_ns = 0.0
        while True:
            is_annealing = lead_ns <= 0 or self.energy == inf
            slice_ns = next(runs if is_annealing else neighbourhoods)
            lead_ns = 0.0 if self.energy == inf else lead_ns + (slice_ns if is_annealing else -slice_ns)
            yield slice_ns

    def anneal_for_ever(self) -> Work:
        """Anneal from the best labeling again and again, at several heats, in ever longer runs."""
        sweeps = float(_FIRST_SWEEPS)
        while True:
            for heat in _HEATS:
                yield from self.anneal(int(sweeps), heat * self._typical_cost, _LAST_HEAT * self._typical_cost)
            sweeps = min(sweeps * _SWEEP_GROWTH, _MOST_SWEEPS)

    def anneal(self, sweeps: int, hottest: float, coldest: float) -> Work:
        """Make one run of annealing from the best labeling."""
        labeling = self.labeling.copy()
        moves = sweeps * self._annealer.sweep_moves
        slices = 1 + moves // max(_MOVES_PER_SLICE, len(labeling))
        for first, last in itertools.pairwise(np.geomspace(hottest, coldest, slices + 1).tolist()):
            spent_ns = self._annealer.run(labeling, moves // slices, first, last)
            self._offer(labeling)
            yield spent_ns + self._overhead_ns

    def resolve_for_ever(self) -> Work:
        """Search neighbourhoods of the best labeling, whose size adapts to what search can finish (Shaw, 1998)."""
        search = self._search
        while True:
            order = self._neighbourhood(int(self._size))
            fixed = self.labeling.copy()
            fixed[order] = OPEN
            search.use(*self._dual)
            search.restart(order, self.labeling, fixed)
            yield self._overhead_ns
            outcome = FOUND
            while outcome != EXHAUSTED and search.failures < _NEIGHBOURHOOD_FAILURES:
                outcome = search.advance(self.energy - 1e-9 * self._typical_cost, _SEARCH_SLICE_NS)
                if outcome == FOUND and not self._offer(search.labeling):
                    yield search.spent_ns + self._overhead_ns
                    break  # The bound is too coarse to tell labelings apart here.
                yield search.spent_ns
            size = self._size * _NEIGHBOURHOOD_GROWTH if outcome == EXHAUSTED else self._size / _NEIGHBOURHOOD_GROWTH
            self._size = max(_SMALLEST_NEIGHBOURHOOD, min(size, self._visible))

    def _neighbourhood(self, size: int) -> Array:
        """Choose about so many of the user's variables that share tables or sums, and add all hidden ones."""
        rng = self._rng
        movable = self._annealer.movable
        movable = movable[movable < self._visible]
        is_candidate = np.zeros(len(self.labeling), bool)
        is_candidate[movable] = True
        chosen = front = movable[:0]
        while len(chosen) < min(size, len(movable)):
            near = self._neighbours(front)
            near = near[is_candidate[near]]
            if len(near) == 0:
                near = rng.choice(np.flatnonzero(is_candidate), 1)
            # Each step takes in a part of the neighbours only, so that the set does not come from one wide sum.
            front = np.unique(rng.choice(near, min(size - len(chosen), max(2, len(chosen)))))
            is_candidate[front] = False
            chosen = np.append(chosen, front)
        return np.append(rng.permutation(chosen), np.arange(self._visible, len(self.labeling)))

    def _neighbours(self, variables: Array) -> Array:
        """List variables of the tables of these ones, and of a few of their sums, with repeats."""
        tables, sums = self._model
        slots = tables.slots[ragged_range(tables.slots_at[variables], np.diff(tables.slots_at)[variables])]
        factors = tables.owners[slots]
        in_tables = tables.variables[
            ragged_range(tables.scope_at[factors], tables.scope_at[factors + 1] - tables.scope_at[factors])
        ]
        term_counts = np.diff(sums.variable_term_at)[variables]
        with_terms = variables[term_counts > 0].repeat(2)
        picks = sums.variable_term_at[with_terms] + self._rng.integers(term_counts[term_counts > 0].repeat(2))
        owners = sums.term_owners[sums.variable_terms[picks]]
        in_sums = sums.term_variables[self._rng.integers(sums.term_at[owners], sums.term_at[owners + 1])]
        return np.append(in_tables, in_sums)
