"""Minimising a quadratic binary energy: exactly if it is submodular, and else as far as its roof dual goes.

The roof dual is due to Hammer, Hansen and Simeone (1984). As a cut in a doubled graph, it is known as QPBO.
"""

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

_UNSEEN = 0
_DECIDED = -1


class Partial(NamedTuple):
    """A partial labeling. Giving the persistent variables their values makes no labeling worse."""

    values: Array  # False where not persistent
    persistent: Array


def minimise(energy: Quadratic, flow: MaxFlow, strong: bool = False) -> Partial:
    """Find the persistent values. Of the optima of a submodular energy, this gives the one with the fewest ones.

    With `strong`, only values that every optimum has are persistent.
    """
    linear = energy.linear
    first = energy.first
    second = energy.second
    weights = energy.weights
    lowest = float(weights.min(initial=0))
    largest = max(-lowest, float(weights.max(initial=0)), float(np.abs(linear).max(initial=0)))
    scale = math.ldexp(1.0, min(1000, 60 - math.frexp(largest)[1]))
    count = len(linear)
    if lowest == 0 and not strong:
        return Partial(flow.cut(linear, first, second, weights, scale), np.ones(count, bool))

    # Node `count + v` stands for the negation of v, so that every edge attracts.
    crossing = np.int32(count) * (weights < 0)
    ends = np.concatenate([first, first + count]), np.concatenate([second + crossing, second + count - crossing])
    at_sink = flow.cut(np.concatenate([linear, -linear]), *ends, np.tile(np.abs(weights), 2), scale)
    ones = at_sink[:count]
    zeros = at_sink[count:]
    if strong:
        return Partial(ones, ones | zeros)
    ranks = np.where(np.tile(ones | zeros, 2), _DECIDED, _UNSEEN)
    _rank_components(flow.network, ranks, *np.empty((4, 2 * count), np.int64))
    # The source's side must be closed under residual arcs, so it takes whichever twin comes later along them.
    own = ranks[:count]
    negated = ranks[count:]
    return Partial(ones | (own < negated), ones | zeros | (own != negated))


def roof_bound(energy: Quadratic, partial: Partial) -> float:
    """Compute the relaxation's optimum, which is the energy with 1/2 for each variable that is not persistent."""
    if partial.persistent.all():
        differs = partial.values.take(energy.first) != partial.values.take(energy.second)
        return energy.constant + float(energy.linear[partial.values].sum() + energy.weights[differs].sum())
    values = np.where(partial.persistent, partial.values, 0.5)
    u = values[energy.first]
    v = values[energy.second]
    differing = np.where(energy.weights < 0, 1 - np.abs(u + v - 1), np.abs(u - v))
    return energy.constant + float((energy.linear * values).sum() + (energy.weights * differing).sum())


@stored_kernel
def _rank_components(
    network: Network, ranks: Int64s, lows: Int64s, cursors: Int64s, path: Int64s, stack: Int64s
) -> None:
    """Number the residual graph's strong components -2, -3 and so on, from its sinks back (Tarjan, 1972).

    Until it has its component, a node's rank is the time at which the search found it.
    """
    time = 0
    stacked = 0
    component = _DECIDED
    work = 0
    for root in range(len(ranks)):
        path[0] = root
        depth = 0 if ranks[root] == _UNSEEN else -1
        while depth >= 0:
            node = path[depth]
            work = paced(work + 16)
            if ranks[node] == _UNSEEN:
                time += 1
                ranks[node] = time
                lows[node] = time
                cursors[node] = network.nodes[node].arcs
                stack[stacked] = node
                stacked += 1
            if cursors[node] < network.nodes[node + 1].arcs:
                arc = network.arcs[cursors[node]]
                if arc.residual and ranks[arc.head] == _UNSEEN:
                    path[depth + 1] = arc.head
                    depth += 1
                    continue
                if arc.residual and ranks[arc.head] > 0:
                    lows[node] = minimum(lows[node], lows[arc.head])
                cursors[node] += 1
                continue
            if lows[node] == ranks[node]:
                component -= 1
                while ranks[node] > 0:
                    ranks[stack[stacked - 1]] = component
                    stacked -= 1
            depth -= 1
