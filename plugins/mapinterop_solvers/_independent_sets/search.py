"""Simulated annealing on independent sets, with the push move (Zhou, Hao and Goëffon, 2017).

A push adds a node and drops those in conflict with it. So it is an insertion, a swap or a kick, and the set stays
independent throughout. What each node's push would cost is kept up to date.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.indices import median
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Bools, Float64s, Int32s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._independent_sets.graph import ConflictGraph
from mapinterop_solvers._primal.slices import Work
from mapinterop_solvers._primal.specialist import Specialist
from mapinterop_solvers._runtime.randomness import THRESHOLD_BITS, high_bits, next_random

# The first and the last temperature of a run, by turns, in typical gains of a chosen node. Sets of equal nodes freeze
# in a narrow range. Unequal gains leave differences to settle at much lower temperatures.
_RANGES_IF_EQUAL = ((0.3, 0.12), (0.24, 0.14))
_RANGES = ((0.35, 0.1), (0.7, 0.05), (0.1, 0.005))
# The first run has so many sweeps, and each later one so many times as many, up to this time.
_FIRST_SWEEPS = 50
_GROWTH = 1.5
_LONGEST_RUN_NS = 1e10
# A run ends with so many sweeps that take only gains.
_QUENCHING_SWEEPS = 2
# A push counts as so many temperatures dearer than it is. If every even swap were taken at once, holes in the set would
# only travel along with the sweep.
_HESITATION = 0.1
_SLICE_NS = 2e6

# Estimates of time.
_NS_PER_CALL = 5e4
_NS_PER_NODE = 1.2
_NS_PER_PUSH = 40.0
_NS_PER_ARC = 1.0
_NS_PER_EDGE = 20.0

_PROGRESS = np.dtype([("sweeps", "i8"), ("random", "i8"), ("weight", "f8"), ("best_weight", "f8")])


class _Run(NamedTuple):
    arc_at: Int64s
    heads: Int32s
    gains: Float64s
    order: Int32s  # of a sweep
    losses: Float64s  # by node, the gains of its chosen neighbours less its own
    chosen: Bools
    best: Bools
    thresholds: Float64s  # exponentially distributed
    progress: Annotated[Array, _PROGRESS]


class IndependentSetSearch(Specialist):
    """Anneals for longer and longer, and keeps the better of each patch in which a result differs from the best."""

    def __init__(self, graph: ConflictGraph, labeling: Array, rng: np.random.Generator) -> None:
        super().__init__(labeling, rng)
        self._graph = graph
        self._chosen = graph.chosen_in(labeling)

    def _search(self) -> Work:
        graph = self._graph
        self.best = graph.labeling_of(self._chosen)  # This has no conflicts, even if the first labeling had.
        self._adjacency = graph.conflicts.adjacency()
        ranges = _RANGES_IF_EQUAL if graph.gains.min() == graph.gains.max() else _RANGES
        sweeps = float(_FIRST_SWEEPS)
        for hottest, coldest in itertools.cycle(ranges):
            unit = median(graph.gains[self._chosen] if self._chosen.any() else graph.gains)
            found = yield from self._annealed(unit * hottest, unit * coldest, int(sweeps))
            yield from self._recombine(found)
            if (suggested := self._take_suggestion()) is not None:
                yield from self._recombine(graph.chosen_in(suggested))
            if sweeps * _NS_PER_NODE * len(graph.gains) < _LONGEST_RUN_NS:
                sweeps *= _GROWTH

    def _annealed(self, hottest: float, coldest: float, sweeps: int) -> Generator[float, None, Array]:
        """Anneal from the best set, and return the last. Any better one on the way is taken at once."""
        graph = self._graph
        count = len(graph.gains)
        ends = graph.conflicts.ends
        taken = graph.gains * self._chosen
        run = _Run(
            arc_at=self._adjacency.arc_at,
            heads=self._adjacency.heads,
            gains=graph.gains,
            order=_sweeping_order(count, self._rng),
            losses=np.bincount(ends.ravel(), taken[ends[:, ::-1]].ravel(), count) - graph.gains,
            chosen=self._chosen.copy(),
            best=self._chosen.copy(),
            thresholds=np.empty(2**THRESHOLD_BITS),
            progress=np.zeros(1, _PROGRESS),
        )
        run.progress["random"] = self._rng.integers(2**62)
        yield _NS_PER_CALL + _NS_PER_EDGE * len(ends)
        best_weight = 0.0
        while run.progress["sweeps"][0] < sweeps:
            self._rng.standard_exponential(out=run.thresholds)
            yield _NS_PER_CALL + _anneal(run, hottest, coldest, sweeps)
            if run.progress["best_weight"][0] > best_weight:
                best_weight = run.progress["best_weight"][0]
                yield from self._recombine(run.best)
        return run.chosen

    def _recombine(self, other: Array) -> Work:
        """Take the heavier side of each connected patch of the nodes that only one of two sets has."""
        graph = self._graph
        ends = graph.conflicts.ends
        differs = other != self._chosen
        patches = graph.conflicts.components(differs[ends[:, 0]] & differs[ends[:, 1]])
        gains = np.bincount(patches, graph.gains * other - graph.gains * self._chosen)
        self._chosen = np.where(gains[patches] >= 0, other, self._chosen)
        if (gains > 0).any():
            self.best = graph.labeling_of(self._chosen)
        yield _NS_PER_CALL + _NS_PER_EDGE * len(ends)


def _sweeping_order(count: int, rng: np.random.Generator) -> Array:
    """Go round from a random node, either way. In some orders a dropped node always returns before any other comes."""
    return np.asarray((rng.integers(count) + rng.choice([-1, 1]) * np.arange(count)) % count, np.int32)


@stored_kernel
def _anneal(run: _Run, hottest: float, coldest: float, sweeps: int) -> float:
    """Go on with the sweeps, for about one slice. Returns the estimated nanoseconds."""
    progress = run.progress[0]
    count = len(run.gains)
    spent_ns = 0.0
    pace = 0
    while progress.sweeps < sweeps and spent_ns < _SLICE_NS:
        progress.sweeps += 1
        temperature = hottest * (coldest / hottest) ** (progress.sweeps / sweeps)
        if progress.sweeps > sweeps - _QUENCHING_SWEEPS:
            temperature = 0.0
        progress.random = next_random(progress.random)
        offset = high_bits(progress.random, THRESHOLD_BITS)
        for place in range(count):
            node = run.order[place]
            threshold = run.thresholds[(offset + place) & (2**THRESHOLD_BITS - 1)]
            if (run.losses[node] < temperature * (threshold - _HESITATION)) & ~run.chosen[node]:
                arcs = _push(run, node)
                spent_ns += _NS_PER_PUSH + _NS_PER_ARC * arcs
                pace = paced(pace + arcs)
        spent_ns += _NS_PER_NODE * count
        if progress.weight > progress.best_weight:
            progress.best_weight = progress.weight
            for node in range(count):
                run.best[node] = run.chosen[node]
    return spent_ns


@inline
def _push(run: _Run, node: int) -> int:
    """Choose a node, and drop its chosen neighbours. Returns the arcs that it has walked."""
    run.progress[0].weight -= run.losses[node]
    run.chosen[node] = True
    gain = run.gains[node]
    arcs = run.arc_at[node + 1] - run.arc_at[node]
    for arc in range(run.arc_at[node], run.arc_at[node + 1]):
        neighbour = run.heads[arc]
        run.losses[neighbour] += gain
        if run.chosen[neighbour]:
            run.chosen[neighbour] = False
            lost = run.gains[neighbour]
            arcs += run.arc_at[neighbour + 1] - run.arc_at[neighbour]
            for further in range(run.arc_at[neighbour], run.arc_at[neighbour + 1]):
                run.losses[run.heads[further]] -= lost
    return arcs  # type: ignore[no-any-return]
