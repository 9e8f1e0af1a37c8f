"""Minimising a quadratic binary energy: exactly if it is submodular, and else as far as its roof dual goes (QPBO)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._cuts.max_flow import MaxFlow, Network
from mapinterop_solvers._cuts.quadratic import Quadratic

_UNSEEN, _DECIDED = 0, -1


class Partial(NamedTuple):
    """Giving the persistent variables their values makes no labeling worse, so some optimum has them all."""

    values: Array  # False where not persistent
    persistent: Array


def minimise(energy: Quadratic, flow: MaxFlow, strong: bool = False) -> Partial:
    """Of the optima of a submodular energy, this finds the one with the fewest ones.

    With `strong`, only values that every optimum has are persistent.
    """
    linear, first, second, weights = energy.linear, energy.first, energy.second, energy.weights
    lowest = float(weights.min(initial=0))
    largest = max(-lowest, float(weights.max(initial=0)), float(np.abs(linear).max(initial=0)))
    scale, count = math.ldexp(1.0, min(1000, 60 - math.frexp(largest)[1])), len(linear)
    if lowest == 0 and not strong:
        return Partial(flow.cut(linear, first, second, weights, scale), np.ones(count, bool))

    # Node `count + v` stands for the negation of v, so that every edge attracts.
    crossing = np.int32(count) * (weights < 0)
    ends = np.concatenate([first, first + count]), np.concatenate([second + crossing, second + count - crossing])
    at_sink = flow.cut(np.concatenate([linear, -linear]), *ends, np.tile(np.abs(weights), 2), scale)
    ones, zeros = at_sink[:count], at_sink[count:]
    if strong:
        return Partial(ones, ones | zeros)
    ranks = np.where(np.tile(ones | zeros, 2), _DECIDED, _UNSEEN)
    _rank_components(flow.network, ranks, *np.empty((4, 2 * count), np.int64))
    # The source's side must be closed under residual arcs, so it takes whichever twin comes later along them.
    own, negated = ranks[:count], ranks[count:]
    return Partial(ones | (own < negated), ones | zeros | (own != negated))


def roof_bound(energy: Quadratic, partial: Partial) -> float:
    """The energy with 1/2 for each variable that is not persistent, which is the least of the relaxation."""
    if partial.persistent.all():
        differs = partial.values.take(energy.first) != partial.values.take(energy.second)
        return energy.constant + float(energy.linear[partial.values].sum() + energy.weights[differs].sum())
    values = np.where(partial.persistent, partial.values, 0.5)
    u, v = values[energy.first], values[energy.second]
    differing = np.where(energy.weights < 0, 1 - np.abs(u + v - 1), np.abs(u - v))
    return energy.constant + float((energy.linear * values).sum() + (energy.weights * differing).sum())


@stored_kernel
def _rank_components(g: Network, ranks: Int64s, lows: Int64s, cursors: Int64s, path: Int64s, stack: Int64s) -> None:
    """Tarjan's strong components of the residual graph, numbered -2, -3, ... from the ends of its paths backwards.

    Until it has its component, a node's rank is the time at which the search found it.
    """
    time, stacked, component, work = 0, 0, _DECIDED, 0
    for root in range(len(ranks)):
        path[0], depth = root, 0 if ranks[root] == _UNSEEN else -1
        while depth >= 0:
            node, work = path[depth], paced(work + 16)
            if ranks[node] == _UNSEEN:
                time += 1
                ranks[node], lows[node], cursors[node] = time, time, g.nodes[node].arcs
                stack[stacked], stacked = node, stacked + 1
            if cursors[node] < g.nodes[node + 1].arcs:
                arc = g.arcs[cursors[node]]
                if arc.residual and ranks[arc.head] == _UNSEEN:
                    path[depth + 1], depth = arc.head, depth + 1
                    continue
                if arc.residual and ranks[arc.head] > 0:
                    lows[node] = minimum(lows[node], lows[arc.head])
                cursors[node] += 1
                continue
            if lows[node] == ranks[node]:
                component -= 1
                while ranks[node] > 0:
                    ranks[stack[stacked - 1]], stacked = component, stacked - 1
            depth -= 1
