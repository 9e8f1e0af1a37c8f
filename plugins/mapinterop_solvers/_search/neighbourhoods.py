"""Exact re-solving of some variables with the rest fixed. It never makes a labeling worse."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.kernels import kernel
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._exact.buckets import Buckets
from mapinterop_solvers._exact.net import Net
from mapinterop_solvers._exact.ordering import FIX, Planner


class Neighbourhoods:
    def __init__(self, net: Net, rng: np.random.Generator) -> None:
        self._net, self._rng = net, rng
        self._planner, self._buckets = Planner(net), Buckets(net)
        self._seen = np.zeros(len(net.labels), bool)
        self._degrees = np.diff(net.slots_at)

    def around(self, centre: int, size: int) -> Array:
        """The variables nearest to one, by a breadth-first search that takes them in a partly random order."""
        found = np.empty(min(size, len(self._seen)), np.int64)
        return found[: _grow(self._net, centre, self._rng.random(len(found)), self._seen, found)]

    def resolve(self, labeling: Array, free: Array, most_entries: float) -> float:
        """Set as many of the variables to their best labels as tables of this size allow. Returns the nanoseconds."""
        order = self._planner.order(free, most_entries, FIX, self._rng)
        self._buckets.begin(order, labeling)
        self._buckets.advance()
        if np.isfinite(self._buckets.constants()[0]).all():
            self._buckets.decode(labeling)
        return 300_000 + 1.5 * self._buckets.work + 600.0 * (len(order.contexts) + int(self._degrees[free].sum()))


@kernel
def _grow(net: Net, centre: int, noise: Float64s, seen: Bools, found: Int64s) -> int:
    found[0], seen[centre], count, done = centre, True, 1, 0
    while done < count < len(found):
        pick = done + int(noise[done] * (count - done))
        found[done], found[pick] = found[pick], found[done]
        for k in range(net.slots_at[found[done]], net.slots_at[found[done] + 1]):
            factor = net.owners[net.slots[k]]
            for slot in range(net.scope_at[factor], net.scope_at[factor + 1]):
                if count < len(found) and not seen[net.variables[slot]]:
                    found[count], seen[net.variables[slot]], count = net.variables[slot], True, count + 1
        done += 1
    for k in range(count):
        seen[found[k]] = False
    return count
