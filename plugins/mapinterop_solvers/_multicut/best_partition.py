"""The best partition of a multicut so far, and the ways to improve it with another."""

from __future__ import annotations

from collections.abc import Generator
from math import inf

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._models.graphs import WeightedGraph, numbered
from mapinterop_solvers._multicut.graph import CutGraph
from mapinterop_solvers._multicut.hyperedges import spread
from mapinterop_solvers._multicut.kernighan_lin import KernighanLin
from mapinterop_solvers._primal.slices import Work

# Estimates of time.
_NS_PER_OFFER = 5e4
_NS_PER_OFFERED_EDGE = 10.0


class Pulls:
    """A multicut as the heuristics see it: with finite weights, and each hyperedge spread over its edges.

    Attributes:
        widest: No finite partition costs this much above the floor. An infinite weight counts as that.
    """

    def __init__(self, cut_graph: CutGraph) -> None:
        self.cut_graph = cut_graph
        sizes = np.abs(cut_graph.weights)
        widest = 2 * (float(sizes[sizes < inf].sum()) + sum(spread(group.costs) for group in cut_graph.hyperedges))
        self.widest = max(widest or 1.0, 2.0**-30 * abs(cut_graph.floor))
        weights = cut_graph.weights.clip(-self.widest, self.widest)
        for group in cut_graph.hyperedges:
            weights += np.bincount(group.pairs.ravel(), group.pulls(self.widest).ravel(), len(sizes))
        self.graph = WeightedGraph(cut_graph.nodes, cut_graph.ends, weights)
        self.adjacency = self.graph.adjacency()


class BestPartition:
    """One thread's best partition.

    Attributes:
        parts: Each node's part, numbered from 0. The array is replaced and never changed.
        energy: Its energy in the multicut itself.
    """

    def __init__(self, pulls: Pulls, parts: Array) -> None:
        self.pulls = pulls
        self.parts = parts
        self.energy = pulls.cut_graph.energy(parts)
        self.offer_ns = _NS_PER_OFFER + _NS_PER_OFFERED_EDGE * len(pulls.graph.weights)
        self._moves = KernighanLin(pulls.graph, pulls.adjacency)

    def offer(self, parts: Array) -> None:
        """Keep a partition if it is the best so far."""
        energy = self.pulls.cut_graph.energy(parts)
        if energy < self.energy or self.energy == inf:
            self.parts = numbered(parts)
            self.energy = energy

    def polish(self, parts: Array, is_new: Array | None = None) -> Generator[float, None, Array]:
        """Improve a partition by Kernighan-Lin moves, in the parts of a mask's nodes or in all, and offer it."""
        parts = yield from self._moves.improved(parts, is_new)
        self.offer(parts)
        yield self.offer_ns
        return parts

    def absorb(self, parts: Array, everywhere: bool = False) -> Work:
        """Polish a partition, by default only where it differs from the best, and fuse the two."""
        before = self.parts
        polished = yield from self.polish(parts, None if everywhere else self._differing_nodes(parts, before))
        yield from self.fuse(before if self.parts is not before else polished)

    def fuse(self, other: Array) -> Work:
        """Search the partitions that cut no edge which both the best and the other leave uncut (Beier et al., 2015)."""
        graph = self.pulls.graph
        before = self.parts
        pieces = graph.components(~graph.is_cut(before) & ~graph.is_cut(other))
        quotient = graph.quotient(pieces)
        yield 2 * graph.quotient_ns
        own = np.empty(quotient.nodes, np.int64)
        own[pieces] = before
        others = np.empty(quotient.nodes, np.int64)
        others[pieces] = other
        fused = yield from KernighanLin(quotient).improved(_better_by_patch(quotient, own, others))
        self.offer(fused[pieces])
        yield self.offer_ns
        if self.parts is not before:
            yield from self.polish(self.parts, self._differing_nodes(self.parts, before))

    def _differing_nodes(self, parts: Array, other: Array) -> Array:
        """Mark the ends of the edges that only one of two partitions cuts."""
        graph = self.pulls.graph
        differs = np.zeros(graph.nodes, bool)
        differs[graph.ends[graph.is_cut(parts) != graph.is_cut(other)]] = True
        return differs


def _better_by_patch(graph: WeightedGraph, parts: Array, other: Array) -> Array:
    """Take the better of two partitions in each patch: a set of nodes that both cut off from all others."""
    is_cut = graph.is_cut(parts)
    is_cut_by_other = graph.is_cut(other)
    patches = graph.components(~(is_cut & is_cut_by_other))
    edge_patches = patches[graph.ends[:, 0]]
    gains = np.bincount(edge_patches, graph.weights * is_cut - graph.weights * is_cut_by_other, graph.nodes)
    takes_other = (gains > 0)[edge_patches]
    return graph.components(~np.where(takes_other, is_cut_by_other, is_cut))
