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
# One round adds at most this share of the model's own entries, or else so many.
_GROWTH_SHARE = 0.5
_LEAST_GROWTH_ENTRIES = 2**14
# A factor on more variables than this is not linked to its pairs.
_WIDEST_LINKED = 8


class Clusters:
    """Adds clusters to the regions. `spent_ns` has the estimated nanoseconds of the last call."""

    def __init__(self, regions: Regions, most_entries: float, rng: np.random.Generator) -> None:
        self._regions = regions
        self._rng = rng
        self.spent_ns = 0.0
        self._most_entries = most_entries
        self._growth = max(_LEAST_GROWTH_ENTRIES, _GROWTH_SHARE * len(regions.values))
        pairs = np.flatnonzero(regions.orders == 2)
        self._pairs = dict(zip(map(tuple, regions.scopes(pairs, 2).tolist()), pairs.tolist(), strict=True))
        self._triplets: set[tuple[int, ...]] = set()

    def link_cliques(self) -> None:
        """Link each larger factor to the pairs of its variables, which also lets cycles pass through it."""
        regions = self._regions
        orders = self._regions.orders
        for order in range(3, _WIDEST_LINKED + 1):
            cliques = np.flatnonzero(orders == order)
            scopes = regions.scopes(cliques, order)
            if len(cliques) == 0:
                continue
            new_entries = order**2 * regions.labels[scopes].max() ** 2 * len(cliques)
            if len(regions.values) + new_entries < self._most_entries:
                self._link_to_pairs(cliques, scopes)
                if order == 3:
                    self._triplets.update(map(tuple, scopes.tolist()))
        self.spent_ns = 2000.0 * len(self._pairs)

    def add_frustrated(self, temperature: float) -> None:
        """Triangulate the cycles that the soft minima break, taken as a relaxed solution."""
        regions = self._regions
        fractions = self._regions.fractions(temperature)
        pairs = np.flatnonzero(regions.orders == 2)
        variables, labels = likely_labels(regions.labels, fractions[: regions.labels.sum()])
        which, ends = projected_edges(variables, regions.scopes(pairs, 2), len(regions.labels))
        differing = _differing(regions, fractions, pairs[which], labels[ends])
        self.spent_ns = 3e5 + 40.0 * len(fractions) + 200.0 * len(which)
        triplets = list[tuple[int, ...]]()
        for depth, reach in _SEARCHES:
            cycles = odd_cycles(len(variables), ends, differing, self._rng.permutation(len(variables)), depth, reach)
            triplets = self._new_triplets(cycles._replace(nodes=variables[cycles.nodes]))
            self.spent_ns += cycles.spent_ns + 1000.0 * len(cycles.nodes)
            if 20 * len(triplets) > len(variables):
                break
        if triplets:
            self._triplets.update(triplets)
            self._link_to_pairs(regions.add(np.array(triplets)), np.array(triplets))
            self.spent_ns += 5000.0 * len(triplets) + 20.0 * len(fractions)

    def _new_triplets(self, cycles: Paths) -> list[tuple[int, ...]]:
        """Choose triplets that fit, as a fan from each cycle's lowest variable, so that cycles share chords."""
        labels = self._regions.labels.tolist()
        chosen = dict[tuple[int, ...], None]()
        room = min(self._growth, self._most_entries - len(self._regions.values))
        for cycle in np.argsort(np.diff(cycles.at), kind="stable").tolist():
            around = cycles.nodes[cycles.at[cycle] : cycles.at[cycle + 1]].tolist()
            first = around.index(min(around))
            apex, *rim = around[first:] + around[:first]
            fan = [tuple(sorted({apex, u, v})) for u, v in itertools.pairwise(rim)]
            fan = [three for three in fan if len(three) == 3 and three not in self._triplets and three not in chosen]
            entries = sum(1.5 * labels[u] * labels[v] * labels[w] for u, v, w in fan)
            if entries <= room:
                room -= entries
                chosen.update(dict.fromkeys(fan))
        return list(chosen)

    def _link_to_pairs(self, parents: Array, scopes: Array) -> None:
        """Link regions with these ascending scopes to their pairs. A pair that has no region yet gets one."""
        regions = self._regions
        axes = np.column_stack(np.triu_indices(scopes.shape[1], 1))
        pairs = list(map(tuple, scopes[:, axes].reshape(-1, 2).tolist()))
        if missing := [pair for pair in dict.fromkeys(pairs) if pair not in self._pairs]:
            chords = regions.add(np.array(missing))
            self._pairs.update(zip(missing, chords.tolist(), strict=True))
        regions.link(np.repeat(parents, len(axes)), np.array([self._pairs[pair] for pair in pairs]))


def _differing(regions: Regions, fractions: Array, pairs: Array, labels: Array) -> Array:
    """For each pair, add up the fractions of its entries that have just one of these two labels."""
    rows, columns = regions.labels[regions.scopes(pairs, 2)].T
    starts = regions.table_at[pairs]
    sums = np.append(0, np.cumsum(fractions))
    row = starts + labels[:, 0] * columns
    owners = np.repeat(np.arange(len(pairs)), rows)
    steps = np.arange(len(owners)) - (np.cumsum(rows) - rows)[owners]
    in_column = np.bincount(owners, fractions[(starts + labels[:, 1])[owners] + steps * columns[owners]], len(pairs))
    return np.asarray(sums[row + columns] - sums[row] + in_column - 2 * fractions[row + labels[:, 1]])
