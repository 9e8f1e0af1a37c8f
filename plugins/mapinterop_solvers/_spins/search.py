"""Annealing of many replicas, and their recombination by genetic renormalisation (Houdayer and Martin, 1999).

Neighbours that stand in the same relation in several good labelings very likely do so in the best. Contracting their
edges leaves a much smaller problem of the same kind, whose nodes are the clusters that flip as a whole.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Generator
from math import inf

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._primal.slices import Work, timed
from mapinterop_solvers._primal.specialist import Specialist
from mapinterop_solvers._spins.minors import Minor, gauged, resolved
from mapinterop_solvers._spins.replicas import REPLICAS, Replicas
from mapinterop_solvers._spins.system import SpinSystem

# A run starts at this temperature, in the replicas' unit, unless trial runs prefer another. Spin glasses freeze near
# 0.5.
_USUAL_HEAT = 0.45
# The trials halve or double that at most so many times.
_MOST_TRIALS = 12
# The temperature falls in a line to this share of the first. Then a share of the sweeps cools on by a further factor,
# for the parts of the graph with light edges.
_COLD_SHARE = 0.2
_QUENCHING_SHARE = 0.1
_QUENCHING_FACTOR = 30.0
# A short run has so many sweeps. On a lattice, recombining many of those gains far more than one long run does.
_SHORT_SWEEPS = 40
# A lineage of short runs ends after so many in a row that have gained nothing.
_PATIENCE_RUNS = 2
# Long runs grow by this factor each, from so many sweeps and up to this time.
_FIRST_LONG_SWEEPS = 1000
_GROWTH = 2
_LONGEST_RUN_NS = 3e10
# Of lineages and long runs, the kind whose last result was better gets so many times the other's time.
_WINNER_FACTOR = 8.0
# Spins are recombined with so many replicas at once, by turns. With more, the clusters are smaller.
_PARENTS = (8, 4, 4)
# The best spins are recombined with so many of the last results, its elders.
_ELDERS = 6
# The clusters are re-solved on so many random minors. In those, an edge counts for at least 1 - noise of its weight.
_MINORS = 2
_MINOR_NOISE = 0.5
# Minors are of no use, and slow to find, if the clusters have more than so many edges each.
_MOST_EDGES_PER_CLUSTER = 8

# Estimates of time.
_NS_PER_CALL = 3e5
_NS_PER_QUOTIENT_EDGE = 70.0
_NS_PER_ENERGY_EDGE = 8.0


class SpinSearch(Specialist):
    """Local search on a binary quadratic model."""

    def __init__(self, system: SpinSystem, labeling: Array, rng: np.random.Generator) -> None:
        super().__init__(labeling, rng)
        self._system = system
        self._graph = system.graph
        self._spins = system.spins_of(labeling)
        self._energy = self._graph.cut_weight(self._spins)
        self._energy_ns = _NS_PER_ENERGY_EDGE * len(self._graph.weights)
        self._elders: deque[Array] = deque(maxlen=_ELDERS)
        self._lineage: Array | None = None
        self._lineage_energy = inf
        self._last_lineage_energy = inf
        self._fruitless_runs = 0
        self._long_sweeps = _FIRST_LONG_SWEEPS
        self._long_run_energy = inf

    def _search(self) -> Work:
        self.best = self._system.labeling_of(self._spins)
        if len(self._graph.weights) == 0:
            return
        self._replicas = Replicas(self._graph, self._rng)
        self._heat = yield from self._best_heat()
        # This is stride scheduling. A long run takes long to show anything, so it starts with a debt.
        kinds = (self._short_run, self._long_run)
        weighted_ns = np.array([0, self._long_sweeps * self._replicas.sweep_ns / _WINNER_FACTOR])
        while True:
            chosen = int(np.argmin(weighted_ns))
            _, spent_ns = yield from timed(kinds[chosen]())
            energies = (min(self._last_lineage_energy, self._lineage_energy), self._long_run_energy)
            weighted_ns[chosen] += spent_ns / (_WINNER_FACTOR if energies[chosen] == min(energies) else 1.0)
            if (suggested := self._take_suggestion()) is not None:
                spins = self._system.spins_of(suggested)
                if self._graph.cut_weight(spins) < self._energy:
                    yield from self._learn_from(spins)

    def _short_run(self) -> Generator[float, None, None]:
        """Go on with a lineage of recombinations. It knows nothing of the best spins, which would hold it back."""
        self._lineage = yield from self._generation(self._lineage, _SHORT_SWEEPS)
        energy = self._graph.cut_weight(self._lineage)
        self._fruitless_runs = 0 if energy < self._lineage_energy else self._fruitless_runs + 1
        self._lineage_energy = energy
        if energy < self._energy or self._fruitless_runs == _PATIENCE_RUNS:
            yield from self._learn_from(self._lineage)
        if self._fruitless_runs == _PATIENCE_RUNS:
            self._last_lineage_energy = energy
            self._lineage = None
            self._lineage_energy = inf

    def _long_run(self) -> Generator[float, None, None]:
        spins = yield from self._generation(None, self._long_sweeps)
        self._long_run_energy = self._graph.cut_weight(spins)
        if self._long_sweeps * self._replicas.sweep_ns < _LONGEST_RUN_NS:
            self._long_sweeps *= _GROWTH
        yield from self._learn_from(spins)

    def _learn_from(self, spins: Array) -> Work:
        """Let the worse of these and the best spins join the elders, and recombine the better with those."""
        before = self._spins
        self._offer(spins)
        self._elders.append(spins if self._spins is before else before)
        # One elder is nearly always recombined exactly, and more of them reach further.
        for count in sorted({1, len(self._elders)}):
            self._offer((yield from self._recombined(self._spins, np.array(self._elders)[-count:])))

    def _best_heat(self) -> Generator[float, None, float]:
        """Halve the first temperature for as long as short runs end lower on average; or else double it."""
        heat = _USUAL_HEAT
        least = yield from self._trial(heat)
        for factor in (0.5, 2.0):
            for _ in range(_MOST_TRIALS):
                energy = yield from self._trial(factor * heat)
                if energy >= least:
                    break
                least = energy
                heat *= factor
            if heat != _USUAL_HEAT:
                break
        return heat

    def _trial(self, heat: float) -> Generator[float, None, float]:
        """Do a short run from random spins, and return the sum of the replicas' energies."""
        replicas = yield from self._annealed(self._rng.random(self._graph.nodes) < 0.5, heat, _SHORT_SWEEPS)
        energies = np.array([self._graph.cut_weight(spins) for spins in replicas])
        self._offer(replicas[energies.argmin()])
        yield REPLICAS * self._energy_ns
        return float(energies.sum())

    def _annealed(self, start: Array, heat: float, sweeps: int) -> Generator[float, None, Array]:
        cold = _COLD_SHARE * heat
        quenching = np.geomspace(cold, cold / _QUENCHING_FACTOR, int(_QUENCHING_SHARE * sweeps))
        return self._replicas.annealed(start, np.append(np.linspace(heat, cold, sweeps), quenching))

    def _generation(self, spins: Array | None, sweeps: int) -> Generator[float, None, Array]:
        """Anneal the replicas, and recombine them with these spins, or else with the best of themselves."""
        replicas = yield from self._annealed(self._spins if spins is None else spins, self._heat, sweeps)
        if spins is None:
            spins = min(replicas, key=self._graph.cut_weight)
            yield REPLICAS * self._energy_ns
        for first, end in itertools.pairwise([0, *itertools.accumulate(_PARENTS)]):
            spins = yield from self._recombined(spins, replicas[first:end])
        return spins

    def _recombined(self, spins: Array, others: Array) -> Generator[float, None, Array]:
        """Flip the best set of clusters. Within one, each of up to 8 other rows is these spins or their opposite."""
        graph = self._graph
        # Each node's differences from the spins are the bits of one number.
        patterns = np.packbits(others ^ spins, axis=0)[0]
        clusters = graph.components(~graph.is_cut(patterns))
        quotient = gauged(graph, spins).quotient(clusters)
        yield _NS_PER_CALL + _NS_PER_QUOTIENT_EDGE * len(graph.weights)
        minor = Minor(quotient)
        core = minor.remainder()
        yield minor.spent_ns
        flips = np.zeros(core.nodes, bool)
        if 0 < len(core.weights) <= _MOST_EDGES_PER_CLUSTER * core.nodes:
            for _ in range(_MINORS):
                flips, spent_ns = resolved(core, flips, _MINOR_NOISE, self._rng)
                yield spent_ns
        return np.asarray(spins ^ minor.lift(flips, int(self._rng.integers(2**62)))[clusters])

    def _offer(self, spins: Array) -> None:
        """Go on from these spins unless they are worse. Moving among equal ones opens new ways down."""
        energy = self._graph.cut_weight(spins)
        if energy < self._energy:
            self.best = self._system.labeling_of(spins)
        if energy <= self._energy:
            self._spins = spins
            self._energy = energy
