"""Neighbourhoods along a tree decomposition (Fontaine, Loudni and Boizumault, 2013; Ouali et al., 2020).

The variables of a cluster are tightly knit, and often have to change together or not at all.
"""

from __future__ import annotations

import numpy as np

from _mapinterop_elimination.ordering import STOP, Planner
from _mapinterop_elimination.tabular import TabularModel
from mapinterop.plugin import Array

# The order ends where each variable has more neighbours than this. All that are left make one cluster.
_MOST_NEIGHBOURS = 48
_ANY_ENTRIES = 2.0**1000


class TreeDecomposition:
    """The maximal clusters of a min-fill order, and the tree that joins them."""

    def __init__(self, model: TabularModel, rng: np.random.Generator) -> None:
        count = len(model.labels)
        order = Planner(model).order(np.arange(count), _ANY_ENTRIES, STOP, rng, _MOST_NEIGHBOURS)
        steps = len(order.variables)
        ranks = np.full(count, steps)
        ranks[order.variables] = np.arange(steps)
        self.clusters: list[set[int]] = [set(np.flatnonzero(ranks == steps).tolist())]
        self.neighbours: list[list[int]] = [[]]
        # From the last variable back, each joins the cluster that has its context, if that has nothing else.
        homes = np.zeros(steps + 1, np.int64)
        for step in reversed(range(steps)):
            context = order.contexts[order.context_at[step] : order.context_at[step + 1]]
            home = int(homes[ranks[context].min(initial=steps)])
            if len(context) < len(self.clusters[home]):
                self.neighbours[home].append(len(self.clusters))
                self.neighbours.append([home])
                home = len(self.clusters)
                self.clusters.append(set(context.tolist()))
            self.clusters[home].add(int(order.variables[step]))
            homes[step] = home

    def region(self, size: int, rng: np.random.Generator) -> Array:
        """List the variables of a random subtree, which grows until it has at least so many."""
        frontier = [int(rng.integers(len(self.clusters)))]
        seen = set(frontier)
        variables: set[int] = set()
        while frontier and len(variables) < size:
            cluster = frontier.pop(int(rng.random() * len(frontier)))
            variables |= self.clusters[cluster]
            frontier += [other for other in self.neighbours[cluster] if other not in seen]
            seen.update(self.neighbours[cluster])
        return np.array(sorted(variables))
