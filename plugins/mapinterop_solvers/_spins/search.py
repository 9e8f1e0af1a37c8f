"""Annealing of many replicas, and their recombination by genetic renormalisation (Houdayer and Martin, 1999).

Neighbours that stand in the same relation in several good labelings very likely do so in the best. Contracting their
edges leaves a much smaller problem of the same kind, whose nodes are the clusters that flip as a whole.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._primal.slices import Work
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
# After each long run, short ones go on until they have gained nothing for this share of its time.
_PATIENCE_SHARE = 0.25
# Each long run has so many times the sweeps of the one before, up to this time.
_GROWTH = 2
_LONGEST_RUN_NS = 3e10
# The best labeling is recombined with so many replicas at once, by turns. With more, the clusters are smaller.
_PARENTS = (8, 4, 4)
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

    def _search(self) -> Work:
        self.best = self._system.labeling_of(self._spins)
        if len(self._graph.weights) == 0:
            return
        self._replicas = Replicas(self._graph, self._rng)
        self._heat = yield from self._best_heat()
        sweeps = _SHORT_SWEEPS
        while True:
            if sweeps * self._replicas.sweep_ns < _LONGEST_RUN_NS:
                sweeps *= _GROWTH
            patience_ns = _PATIENCE_SHARE * sweeps * self._replicas.sweep_ns
            fruitless_ns = 0.0
            while fruitless_ns < patience_ns:
                energy_before = self._energy
                for slice_ns in self._generation(_SHORT_SWEEPS):
                    fruitless_ns += slice_ns
                    yield slice_ns
                if self._energy < energy_before:
                    fruitless_ns = 0.0
            yield from self._generation(sweeps)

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
        yield REPLICAS * self._energy_ns
        return sum(map(self._graph.cut_weight, replicas))

    def _annealed(self, start: Array, heat: float, sweeps: int) -> Generator[float, None, Array]:
        cold = _COLD_SHARE * heat
        quenching = np.geomspace(cold, cold / _QUENCHING_FACTOR, int(_QUENCHING_SHARE * sweeps))
        return self._replicas.annealed(start, np.append(np.linspace(heat, cold, sweeps), quenching))

    def _generation(self, sweeps: int) -> Work:
        """Anneal the replicas from the best spins, and recombine those with them."""
        replicas = yield from self._annealed(self._spins, self._heat, sweeps)
        if (suggested := self._take_suggestion()) is not None:
            spins = self._system.spins_of(suggested)
            self._offer(spins)
            yield from self._recombine(spins[None])
        if sweeps > _SHORT_SWEEPS:
            # Where recombination does little, it could not even reach the best replica.
            before = self._spins
            self._offer(min(replicas, key=self._graph.cut_weight))
            yield REPLICAS * self._energy_ns
            yield from self._recombine(before[None])
        for first, end in itertools.pairwise([0, *itertools.accumulate(_PARENTS)]):
            yield from self._recombine(replicas[first:end])

    def _recombine(self, others: Array) -> Work:
        """Flip the best set of clusters. Within a cluster, each row of spins is the best ones or their opposite."""
        graph = self._graph
        # Each node's differences from the best spins are the bits of one number.
        patterns = np.packbits(others ^ self._spins, axis=0)[0]
        clusters = graph.components(~graph.is_cut(patterns))
        quotient = gauged(graph, self._spins).quotient(clusters)
        yield _NS_PER_CALL + _NS_PER_QUOTIENT_EDGE * len(graph.weights)
        minor = Minor(quotient)
        core = minor.remainder()
        yield minor.spent_ns
        flips = np.zeros(core.nodes, bool)
        if 0 < len(core.weights) <= _MOST_EDGES_PER_CLUSTER * core.nodes:
            for _ in range(_MINORS):
                flips, spent_ns = resolved(core, flips, _MINOR_NOISE, self._rng)
                yield spent_ns
        self._offer(self._spins ^ minor.lift(flips, int(self._rng.integers(2**62)))[clusters])
        yield self._energy_ns

    def _offer(self, spins: Array) -> None:
        """Go on from these spins unless they are worse. Moving among equal ones opens new ways down."""
        energy = self._graph.cut_weight(spins)
        if energy < self._energy:
            self.best = self._system.labeling_of(spins)
        if energy <= self._energy:
            self._spins = spins
            self._energy = energy
