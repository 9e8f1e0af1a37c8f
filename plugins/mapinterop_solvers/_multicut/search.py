"""Local search on partitions: proposals of several kinds, each polished and then fused with the best."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Generator
from functools import cached_property

import numpy as np

from _mapinterop_runtime.indices import inverse
from mapinterop.plugin import Array
from mapinterop_solvers._multicut import dense_annealing, sparse_annealing
from mapinterop_solvers._multicut.best_partition import BestPartition, Pulls
from mapinterop_solvers._multicut.contraction import contracted
from mapinterop_solvers._multicut.cycle_packing import CyclePacking
from mapinterop_solvers._multicut.graph import CutGraph, labeling_of
from mapinterop_solvers._multicut.persistency import ReducedCutGraph
from mapinterop_solvers._primal.slices import Work, within
from mapinterop_solvers._primal.specialist import Specialist, reluctant_doubling

# Annealing starts between these temperatures, in the spread of a typical node's pulls, and cools by this factor.
_DENSE_HEATS = (0.1, 0.3)
_SPARSE_HEATS = (0.08, 0.3)
_COOLING_FACTOR = 3.0
_QUENCHING_SWEEPS = 10
# The shortest runs have so many sweeps, and the longest so many times that.
_DENSE_SWEEPS = 2000
_SPARSE_SWEEPS = 200
_MOST_GROWTH = 2**10
# A dense run has up to so many parts fewer or more than the best partition, or else twice as many.
_PARTS_LEEWAY = 2
_SHARE_WITH_TWICE_THE_PARTS = 0.1
# A dense run is polished and fused only if it is among this share of the best so far.
_PROMISING_SHARE = 0.15
# Before a contraction or a packing, each weight is multiplied by a random factor with up to this spread.
_MOST_NOISE = 0.5
# A kind of proposal gets twice the time after it has gained, and this factor less after it has not.
_FAILURE_FACTOR = 0.9
_MOST_WEIGHT = 8.0


class PartitionProblem:
    """What all threads share: the reduced multicut, and the way between its partitions and the model's labelings."""

    def __init__(self, graph: CutGraph, label_counts: Array, reduced: ReducedCutGraph) -> None:
        self._graph = graph
        self._label_counts = label_counts
        self.reduced = reduced
        self.pulls = Pulls(reduced.graph)

    def labeling_of(self, parts: Array) -> Array:
        return labeling_of(self.reduced.lift(parts), self._graph, self._label_counts)

    @cached_property
    def unit(self) -> float:
        """The spread of the pulls on a typical node, which is the unit of temperature."""
        graph = self.pulls.graph
        # Edges that hold in any case would make every temperature too high.
        ordinary = np.where(np.abs(graph.weights) < self.pulls.widest, graph.weights, 0)
        return graph._replace(weights=ordinary).field_spread()

    @cached_property
    def weight_matrix(self) -> Array:
        return dense_annealing.weight_matrix(self.pulls.graph, self.unit)


class PartitionSearch(Specialist):
    """Anneals a dense graph. On a sparse one, it shares its time among three kinds of proposal by their success.

    Attributes:
        partition: The best partition of the reduced graph.
    """

    def __init__(self, problem: PartitionProblem, labeling: Array, rng: np.random.Generator) -> None:
        super().__init__(labeling, rng)
        self._problem = problem
        self._graph = problem.pulls.graph
        self.partition = BestPartition(problem.pulls, problem.reduced.project(labeling))
        self._growths = reluctant_doubling(_MOST_GROWTH)
        self._dense_results: list[float] = []

    def _search(self) -> Work:
        if len(self._graph.weights) == 0:
            return
        published_energy = self.partition.energy
        for slice_ns in self._try_for_ever():
            if self.partition.energy < published_energy:
                published_energy = self.partition.energy
                self.best = self._problem.labeling_of(self.partition.parts)
                slice_ns += 3 * self.partition.offer_ns
            yield slice_ns

    def _try_for_ever(self) -> Work:
        """Make proposals by stride scheduling: the next is of the kind with the least time per unit of weight."""
        partition = self.partition
        kinds: list[Callable[[], Work]] = [self._anneal_sparsely, self._contract_with_noise, self._pack_with_noise]
        if dense_annealing.is_dense(self._graph):
            kinds = [self._anneal_densely]
        else:
            yield from partition.polish(partition.parts)
        weights = np.ones(len(kinds))
        weighted_ns = np.zeros(len(kinds))
        while True:
            if (suggested := self._take_suggestion()) is not None and not np.array_equal(suggested, self.best):
                before = partition.parts
                other = self._problem.reduced.project(suggested)
                partition.offer(other)
                yield from partition.fuse(other if partition.parts is before else before)
            chosen = int(np.argmin(weighted_ns))
            energy_before = partition.energy
            for slice_ns in kinds[chosen]():
                weighted_ns[chosen] += slice_ns / weights[chosen]
                yield slice_ns
            factor = 2.0 if partition.energy < energy_before else _FAILURE_FACTOR
            weights[chosen] = np.clip(factor * weights[chosen], 1, _MOST_WEIGHT)

    def _noisy_weights(self) -> Array:
        noise = _MOST_NOISE * self._rng.random()
        return np.asarray(self._graph.weights * self._rng.lognormal(0, noise, len(self._graph.weights)))

    def _contract_with_noise(self) -> Work:
        parts, spent_ns = contracted(self._graph._replace(weights=self._noisy_weights()))
        yield spent_ns
        yield from self.partition.absorb(parts)

    def _pack_with_noise(self) -> Work:
        packing = CyclePacking(self._graph._replace(weights=self._noisy_weights()))
        yield from within(packing.run(), packing.usual_ns)
        parts, spent_ns = packing.rounded()
        yield spent_ns
        yield from self.partition.absorb(parts)

    def _anneal_sparsely(self) -> Work:
        """Anneal the nodes that are in a conflict, or attracted by one that is."""
        graph = self._graph
        parts = self.partition.parts
        is_near = np.zeros(graph.nodes, bool)
        is_near[graph.ends[graph.is_cut(parts) == (graph.weights > 0)]] = True
        is_near[graph.ends[(is_near[graph.ends[:, 0]] | is_near[graph.ends[:, 1]]) & (graph.weights > 0)]] = True
        temperatures = self._problem.unit * self._temperatures(_SPARSE_HEATS, _SPARSE_SWEEPS)
        adjacency = self._problem.pulls.adjacency
        parts = yield from sparse_annealing.annealed(adjacency, parts, np.flatnonzero(is_near), temperatures, self._rng)
        yield from self.partition.absorb(parts)

    def _anneal_densely(self) -> Work:
        parts = yield from self._annealed_with_limited_parts()
        weight = self._graph.cut_weight(parts)
        results = self._dense_results
        is_promising = bisect.bisect_left(results, weight) <= _PROMISING_SHARE * len(results)
        if weight not in results:
            bisect.insort(results, weight)
        elif self.partition.pulls.cut_graph.energy(parts) >= self.partition.energy:
            is_promising = False  # It has most likely been here before.
        yield self.partition.offer_ns
        if is_promising:
            yield from self.partition.absorb(parts)

    def _annealed_with_limited_parts(self) -> Generator[float, None, Array]:
        """Anneal from the best partition. If that has too many parts, the nodes of the smallest start anywhere."""
        rng = self._rng
        sizes = np.bincount(self.partition.parts)
        count = len(sizes) + int(rng.integers(-_PARTS_LEEWAY, _PARTS_LEEWAY + 1))
        if rng.random() < _SHARE_WITH_TWICE_THE_PARTS:
            count = 2 * len(sizes)
        count = max(2, min(count, self._graph.nodes))
        ranks = inverse(np.argsort(-sizes, kind="stable"))[self.partition.parts]
        start = np.where(ranks < count, ranks, rng.integers(count, size=len(ranks)))
        temperatures = self._temperatures(_DENSE_HEATS, _DENSE_SWEEPS)
        return dense_annealing.annealed(self._problem.weight_matrix, start, count, temperatures, rng)

    def _temperatures(self, heats: tuple[float, float], sweeps: int) -> Array:
        hottest = self._between(heats)
        cooling = np.geomspace(hottest, hottest / _COOLING_FACTOR, sweeps * next(self._growths))
        return np.append(cooling, np.zeros(_QUENCHING_SWEEPS))
