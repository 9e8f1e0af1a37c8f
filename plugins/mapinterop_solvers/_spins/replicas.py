"""Simulated annealing of 16 copies of a spin system at once, one in each lane of a vector.

A sweep has no branch that depends on a spin, and so takes about as long as one copy's would with a table of gains.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float32s, Float64s, Int32s, Int64s, Width
from mapinterop.plugin import Array
from mapinterop_solvers._models.graphs import WeightedGraph, in_single_precision
from mapinterop_solvers._models.packed import aligned_empty
from mapinterop_solvers._runtime.randomness import THRESHOLD_BITS, high_bits, next_random
from mapinterop_solvers._runtime.vectors import sign_of, span, splat

REPLICAS = 16
_LANES = (True,) * REPLICAS
_SLICE_NS = 2e6

# Estimates of time.
_NS_PER_CALL = 4e4
_NS_PER_NODE = 3.0
_NS_PER_ARC = 1.1


class _System(NamedTuple):
    arc_at: Int64s
    heads: Int32s
    weights: Float32s
    spins: Float32s  # 1 or -1, by node and replica
    thresholds: Float32s  # exponentially distributed


class Replicas:
    """Copies of the spins of one graph. Their temperatures are in units of its `field_spread`.

    Attributes:
        sweep_ns: The estimated time of one sweep.
    """

    def __init__(self, graph: WeightedGraph, rng: np.random.Generator) -> None:
        self._rng = rng
        arc_at, heads, weights = graph.adjacency()
        self._system = _System(
            arc_at=arc_at,
            heads=heads,
            weights=in_single_precision(weights, graph.field_spread()),
            spins=aligned_empty(REPLICAS * graph.nodes, np.float32),
            thresholds=np.empty(2**THRESHOLD_BITS + REPLICAS, np.float32),
        )
        self.sweep_ns = _NS_PER_NODE * graph.nodes + _NS_PER_ARC * len(heads)

    def annealed(self, start: Array, temperatures: Array) -> Generator[float, None, Array]:
        """Do one Metropolis sweep at each temperature, from these spins. Returns a row of spins for each replica."""
        spins = self._system.spins.reshape(-1, REPLICAS)
        spins[:] = np.where(start, 1, -1)[:, None]
        step = 1 + int(_SLICE_NS / self.sweep_ns)
        for first in range(0, len(temperatures), step):
            some = temperatures[first : first + step]
            self._rng.standard_exponential(dtype=np.float32, out=self._system.thresholds)
            _sweep(self._system, some, int(self._rng.integers(2**62)), _LANES)
            yield _NS_PER_CALL + self.sweep_ns * len(some)
        return np.ascontiguousarray((spins > 0).T)


@stored_kernel
def _sweep(
    system: _System, temperatures: Float64s, random: int, lanes: Annotated[tuple[bool, ...], Width(REPLICAS)]
) -> None:
    """Visit every node once at each temperature."""
    spins = span(system.spins, 0, lanes)
    thresholds = span(system.thresholds, 0, lanes)
    pace = 0
    for sweep in range(len(temperatures)):
        temperature = splat(spins, temperatures[sweep])
        for node in range(len(system.arc_at) - 1):
            field = splat(spins, 0.0)
            for arc in range(system.arc_at[node], system.arc_at[node + 1]):
                field += spins[REPLICAS * system.heads[arc]] * system.weights[arc]
            random = next_random(random)
            threshold = temperature * thresholds[high_bits(random, THRESHOLD_BITS)]
            # A flip costs the spin times its field. So the spin flips where that is below the threshold.
            spins[REPLICAS * node] = sign_of(field - spins[REPLICAS * node] * threshold)
        pace = paced(pace + len(system.arc_at) + len(system.heads))
