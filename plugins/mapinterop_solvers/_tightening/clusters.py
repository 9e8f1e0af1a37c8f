"""Choosing clusters: triplets that triangulate frustrated cycles, and the pairs that larger factors have in common."""

from __future__ import annotations

import itertools

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._exact.cycles import Paths, odd_cycles
from mapinterop_solvers._exact.projections import likely_labels, projected_edges
from mapinterop_solvers._tightening.regions import Regions

# By how much a cycle's inequality must be broken, and how many arcs the search for one may scan.
_SEARCHES = ((0.3, 60), (0.3, 400), (0.1, 2000))
_GROWTH = 0.5  # the most that one round adds, as a share of the model's own entries
_LEAST_GROWTH = 2**14  # entries
_WIDEST = 8  # variables of a factor that is linked to its pairs


class Clusters:
    """`time` has the nanoseconds of the last call, by estimate."""

    def __init__(self, regions: Regions, most_entries: float, rng: np.random.Generator) -> None:
        self._regions, self._rng, self.time = regions, rng, 0.0
        self._most_entries, self._growth = most_entries, max(_LEAST_GROWTH, _GROWTH * len(regions.values))
        pairs = np.flatnonzero(regions.orders == 2)
        self._pairs = dict(zip(map(tuple, regions.scopes(pairs, 2).tolist()), pairs.tolist(), strict=True))
        self._triplets: set[tuple[int, ...]] = set()

    def link_cliques(self) -> None:
        """To each pair of their variables, which also lets cycles pass through them."""
        regions, orders = self._regions, self._regions.orders
        for order in range(3, _WIDEST + 1):
            cliques = np.flatnonzero(orders == order)
            scopes = regions.scopes(cliques, order)
            if len(cliques) and len(regions.values) + order**2 * regions.labels[scopes].max() ** 2 * len(cliques) < (
                self._most_entries
            ):
                self._link_to_pairs(cliques, scopes)
                self._triplets.update(map(tuple, scopes.tolist()) if order == 3 else ())
        self.time = 2000.0 * len(self._pairs)

    def add_frustrated(self, temperature: float) -> None:
        """The soft minima stand for a relaxed solution, whose broken cycles get triplets."""
        regions, shares = self._regions, self._regions.shares(temperature)
        pairs = np.flatnonzero(regions.orders == 2)
        variables, labels = likely_labels(regions.labels, shares[: regions.labels.sum()])
        which, ends = projected_edges(variables, regions.scopes(pairs, 2), len(regions.labels))
        differing = _differing(regions, shares, pairs[which], labels[ends])
        self.time, triplets = 3e5 + 40.0 * len(shares) + 200.0 * len(which), list[tuple[int, ...]]()
        for depth, reach in _SEARCHES:
            cycles = odd_cycles(len(variables), ends, differing, self._rng.permutation(len(variables)), depth, reach)
            triplets = self._new_triplets(cycles._replace(nodes=variables[cycles.nodes]))
            self.time += cycles.time + 1000.0 * len(cycles.nodes)
            if 20 * len(triplets) > len(variables):
                break
        if triplets:
            self._triplets.update(triplets)
            self._link_to_pairs(regions.add(np.array(triplets)), np.array(triplets))
            self.time += 5000.0 * len(triplets) + 20.0 * len(shares)

    def _new_triplets(self, cycles: Paths) -> list[tuple[int, ...]]:
        """A fan from each cycle's lowest variable, so that overlapping cycles share chords. Short ones come first."""
        labels, chosen = self._regions.labels.tolist(), dict[tuple[int, ...], None]()
        room = min(self._growth, self._most_entries - len(self._regions.values))
        for cycle in np.argsort(np.diff(cycles.at), kind="stable").tolist():
            around = cycles.nodes[cycles.at[cycle] : cycles.at[cycle + 1]].tolist()
            first = around.index(min(around))
            apex, *rest = around[first:] + around[:first]
            fan = [tuple(sorted({apex, u, v})) for u, v in itertools.pairwise(rest)]
            fan = [three for three in fan if len(three) == 3 and three not in self._triplets and three not in chosen]
            entries = sum(1.5 * labels[u] * labels[v] * labels[w] for u, v, w in fan)
            if entries <= room:
                room -= entries
                chosen.update(dict.fromkeys(fan))
        return list(chosen)

    def _link_to_pairs(self, parents: Array, scopes: Array) -> None:
        """The scopes ascend. A pair that has no region yet gets one."""
        regions, axes = self._regions, np.column_stack(np.triu_indices(scopes.shape[1], 1))
        pairs = list(map(tuple, scopes[:, axes].reshape(-1, 2).tolist()))
        if missing := [pair for pair in dict.fromkeys(pairs) if pair not in self._pairs]:
            chords = regions.add(np.array(missing))
            self._pairs.update(zip(missing, chords.tolist(), strict=True))
        regions.link(np.repeat(parents, len(axes)), np.array([self._pairs[pair] for pair in pairs]))


def _differing(regions: Regions, shares: Array, pairs: Array, labels: Array) -> Array:
    """For each pair, the share of its entries that have just one of these two labels."""
    rows, columns = regions.labels[regions.scopes(pairs, 2)].T
    starts, sums = regions.table_at[pairs], np.append(0, np.cumsum(shares))
    row = starts + labels[:, 0] * columns
    owners = np.repeat(np.arange(len(pairs)), rows)
    steps = np.arange(len(owners)) - (np.cumsum(rows) - rows)[owners]
    in_column = np.bincount(owners, shares[(starts + labels[:, 1])[owners] + steps * columns[owners]], len(pairs))
    return np.asarray(sums[row + columns] - sums[row] + in_column - 2 * shares[row + labels[:, 1]])
