"""Robust tabu search on a matching (Taillard, 1991), and greedy matchings to start it from.

Each cell keeps its cost beside the other variables' present cells, and each pair of variables what those costs miss
about their swap. So a move is priced in constant time.
"""

from __future__ import annotations

from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, streaming_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float32s, Float64s, Int32s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._matching.instance import NOWHERE, Matching, rows_of
from mapinterop_solvers._rules.model import RuleModel
from mapinterop_solvers._runtime.randomness import next_random, uniform

# The search takes 4 bytes for each entry of the rows, and 24 for each pair of variables or of a variable and a place.
_MOST_ENTRIES = 2**27
_MOST_PAIRS = 2**22

# A variable may not return to a cell for up to so many moves per variable. The time is that times a random cube.
_TENURE = 8.0

# Estimates of time.
_NS_PER_CALL = 2e4
_NS_PER_PAIR = 1.2
_NS_PER_CELL = 4.0
_NS_PER_ENTRY = 0.5
_NS_PER_LINK = 15.0

_NONE = -1

# The cells that two variables would swap to, and the part of that change which their cells' costs do not show.
_SWAP = np.dtype([("first", "i4"), ("second", "i4"), ("correction", "f8")])
_TALLY = np.dtype([("moves", "i8"), ("random", "i8"), ("energy", "f8"), ("best_energy", "f8")])


class TabuTables(NamedTuple):
    """What all searches on one matching share."""

    matching: Matching
    unaries: Float64s
    rows: Float32s  # Two cells in one place cost 0 here.
    offsets: Int32s  # by pair of variables, the offset of the second in a row of the first, or _NONE
    cells: Int32s  # by variable and place, its cheapest cell there, or _NONE
    exits: Int32s  # by variable, its cheapest cell that takes no place, or _NONE
    is_square: bool  # all places are always taken, and every cell takes one, so that swaps are the only moves


class _Walk(NamedTuple):
    tally: Annotated[Array, _TALLY]  # one record; energies are measured from the start
    held: Int64s  # by variable, its cell
    best: Int64s
    holders: Int64s  # by place, its variable or _NONE
    costs: Float64s  # by cell
    held_costs: Float64s  # by variable
    banned_until: Int64s  # by cell
    swaps: Annotated[Array, _SWAP]  # by pair of variables, the lower one first


def tabu_tables(matching: Matching, model: RuleModel, cap: float) -> TabuTables | None:
    """Make the tables for tabu search, or return None if they would be too large. No cost counts above the cap."""
    count = len(matching.label_at) - 1
    if matching.entries > _MOST_ENTRIES or count * max(count, matching.place_count) > _MOST_PAIRS:
        return None
    offsets = np.full((count, count), _NONE, np.int32)
    offsets[np.arange(count).repeat(np.diff(matching.link_at)), matching.links["other"]] = matching.links["offset"]
    unaries = model.unaries()
    dearest_first = np.argsort(-unaries, kind="stable")[np.count_nonzero(unaries == inf) :]
    cells = np.full((count, matching.place_count + 1), _NONE, np.int32)
    cells[matching.owners[dearest_first], matching.places[dearest_first]] = dearest_first
    exits = cells[:, NOWHERE].copy()
    with np.errstate(over="ignore"):
        rows = rows_of(matching, model, np.float32, min(cap, 1e30), same_place=0.0)
    is_square = count == matching.place_count and bool((exits == _NONE).all())
    return TabuTables(matching, unaries.copy(), rows, offsets.ravel(), cells[:, :-1].ravel(), exits, is_square)


class TabuSearch:
    """One thread's search."""

    def __init__(self, tables: TabuTables, rng: np.random.Generator) -> None:
        matching = tables.matching
        count = len(tables.exits)
        self._tables = tables
        self._rng = rng
        self._walk = _Walk(
            tally=np.zeros(1, _TALLY),
            held=np.empty(count, np.int64),
            best=np.empty(count, np.int64),
            holders=np.empty(matching.place_count, np.int64),
            costs=np.empty(len(matching.places)),
            held_costs=np.empty(count),
            banned_until=np.empty(len(matching.places), np.int64),
            swaps=np.empty(count * count, _SWAP),
        )
        self._walk.tally["random"] = rng.integers(2**62)
        row_length = matching.entries / len(matching.places)
        self.move_ns = _NS_PER_PAIR * count * count / 2 + 4 * _NS_PER_ENTRY * row_length + 2 * _NS_PER_LINK * count
        if not tables.is_square:
            self.move_ns += _NS_PER_CELL * len(matching.places)
        self.start_ns = _NS_PER_CALL + count * (_NS_PER_ENTRY * row_length + _NS_PER_LINK * count)

    @property
    def best(self) -> Array:
        """The best labeling since the last start."""
        return np.asarray(self._walk.best - self._tables.matching.label_at[:-1])

    def start(self, labeling: Array, kicks: int = 0) -> None:
        """Begin at a labeling in which no place is taken twice, after so many random swaps."""
        self._walk.held[:] = self._tables.matching.label_at[:-1] + labeling
        _start(self._tables, self._walk, self._rng.integers(len(labeling), size=2 * kicks))

    def advance(self, moves: int) -> float:
        """Make so many moves, and return the estimated nanoseconds."""
        _advance(self._tables, self._walk, moves)
        return _NS_PER_CALL + moves * self.move_ns

    def greedy_labeling(self) -> Array | None:
        """Give the variables, in a random order, their cheapest vacant cells. Returns None if one finds none."""
        self._walk.costs[:] = self._tables.unaries
        if not _place_greedily(self._tables, self._walk, self._rng.permutation(len(self._walk.held))):
            return None
        return np.asarray(self._walk.held - self._tables.matching.label_at[:-1])


@inline
def _exchange_rows(tables: TabuTables, walk: _Walk, added: int, removed: int, share: float) -> None:
    """Add one cell's row to the costs, and take off this share of the row of another cell of its variable."""
    matching = tables.matching
    variable = matching.owners[added]
    for k in range(matching.link_at[variable], matching.link_at[variable + 1]):
        link = matching.links[k]
        first = matching.label_at[link.other]
        new = matching.row_at[added] + link.offset
        old = matching.row_at[removed] + link.offset
        for label in range(matching.label_at[link.other + 1] - first):
            walk.costs[first + label] += tables.rows[new + label] - share * tables.rows[old + label]


@streaming_kernel
def _place_greedily(tables: TabuTables, walk: _Walk, order: Int64s) -> bool:
    """Give each variable in turn its cheapest cell whose place is free. Tells whether all have found one."""
    matching = tables.matching
    for place in range(len(walk.holders)):
        walk.holders[place] = _NONE
    for k in range(len(order)):
        variable = order[k]
        best = _NONE
        least = inf
        for cell in range(matching.label_at[variable], matching.label_at[variable + 1]):
            place = matching.places[cell]
            if walk.costs[cell] < least and (place == NOWHERE or walk.holders[place] == _NONE):
                best = cell
                least = walk.costs[cell]
        if best == _NONE:
            return False
        _occupy(tables, walk, best)
        _exchange_rows(tables, walk, best, best, 0.0)
    return True


@inline
def _occupy(tables: TabuTables, walk: _Walk, cell: int) -> None:
    walk.held[tables.matching.owners[cell]] = cell
    if tables.matching.places[cell] != NOWHERE:
        walk.holders[tables.matching.places[cell]] = tables.matching.owners[cell]


@inline
def _counterpart(tables: TabuTables, variable: int, cell: int) -> int:
    """Find the variable's cell in the place of another variable's cell, or _NONE."""
    place = tables.matching.places[cell]
    return tables.exits[variable] if place == NOWHERE else tables.cells[variable * tables.matching.place_count + place]  # type: ignore[no-any-return]


@streaming_kernel
def _start(tables: TabuTables, walk: _Walk, kicks: Int64s) -> None:
    """Swap each pair of variables in `kicks` where that is possible, and set the search up from there."""
    count = len(walk.held)
    for k in range(0, len(kicks), 2):
        first = _counterpart(tables, kicks[k], walk.held[kicks[k + 1]])
        second = _counterpart(tables, kicks[k + 1], walk.held[kicks[k]])
        if first != _NONE and second != _NONE:
            walk.held[kicks[k]] = first
            walk.held[kicks[k + 1]] = second
    for cell in range(len(walk.costs)):
        walk.costs[cell] = tables.unaries[cell]
        walk.banned_until[cell] = 0
    for place in range(len(walk.holders)):
        walk.holders[place] = _NONE
    for variable in range(count):
        _occupy(tables, walk, walk.held[variable])
        _exchange_rows(tables, walk, walk.held[variable], walk.held[variable], 0.0)
        _price_swaps(tables, walk, variable)
        walk.best[variable] = walk.held[variable]
    walk.tally[0].moves = 0
    walk.tally[0].energy = 0.0
    walk.tally[0].best_energy = 0.0


@inline
def _correction(tables: TabuTables, walk: _Walk, first: int, second: int) -> float:
    """Work out what the cells' costs miss if two variables go to these cells at once: their own table's part."""
    matching = tables.matching
    other = matching.owners[second]
    offset = tables.offsets[matching.owners[first] * len(walk.held) + other]
    if offset == _NONE:
        return 0.0
    new = matching.row_at[first] + offset - matching.label_at[other]
    old = matching.row_at[walk.held[matching.owners[first]]] + offset - matching.label_at[other]
    both = 1.0 * tables.rows[new + second] + tables.rows[old + walk.held[other]]
    return both - tables.rows[new + walk.held[other]] - tables.rows[old + second]  # type: ignore[no-any-return]


@inline
def _price_swaps(tables: TabuTables, walk: _Walk, variable: int) -> None:
    """Renew the swaps of one variable with all others."""
    count = len(walk.held)
    for other in range(count):
        own = _counterpart(tables, variable, walk.held[other])
        others = _counterpart(tables, other, walk.held[variable])
        swap = walk.swaps[variable * count + other if variable < other else other * count + variable]
        swap.first = 0
        swap.second = 0
        swap.correction = inf
        if own != _NONE and others != _NONE and own != walk.held[variable] and others != walk.held[other]:
            swap.first = own
            swap.second = others
            swap.correction = _correction(tables, walk, own, others)


@streaming_kernel
def _advance(tables: TabuTables, walk: _Walk, moves: int) -> None:
    """Make the best move that is not banned, again and again. A move to a new best labeling is never banned."""
    tally = walk.tally[0]
    count = len(walk.held)
    pace = 0
    for _ in range(moves):
        tally.moves += 1
        for variable in range(count):
            walk.held_costs[variable] = walk.costs[walk.held[variable]]
        change, first, second = _best_swap(walk)
        if not tables.is_square:
            change, first, second = _best_entry(tables, walk, change, first, second)
        if first == _NONE:
            continue
        for side in range(1 if second == _NONE else 2):
            _vacate(tables, walk, second if side else first)
        for side in range(1 if second == _NONE else 2):
            _occupy(tables, walk, second if side else first)
        for side in range(1 if second == _NONE else 2):
            _price_swaps(tables, walk, tables.matching.owners[second if side else first])
        tally.energy += change
        if tally.energy < tally.best_energy:
            tally.best_energy = tally.energy
            for variable in range(count):
                walk.best[variable] = walk.held[variable]
        pace = paced(pace + count * count + len(walk.costs))


@inline
def _vacate(tables: TabuTables, walk: _Walk, new: int) -> None:
    """Have the variable of this cell give up its present one, and ban its return for a random time."""
    tally = walk.tally[0]
    old = walk.held[tables.matching.owners[new]]
    if tables.matching.places[old] != NOWHERE:
        walk.holders[tables.matching.places[old]] = _NONE
    _exchange_rows(tables, walk, new, old, 1.0)
    tally.random = next_random(tally.random)
    chance = uniform(tally.random)
    walk.banned_until[old] = tally.moves + 1 + int(_TENURE * len(walk.held) * chance * chance * chance)


@inline
def _is_allowed(walk: _Walk, change: float, first: int, second: int) -> bool:
    tally = walk.tally[0]
    if walk.banned_until[first] < tally.moves or (second != _NONE and walk.banned_until[second] < tally.moves):
        return True
    return tally.energy + change < tally.best_energy  # type: ignore[no-any-return]


@inline
def _best_swap(walk: _Walk) -> tuple[float, int, int]:
    """Find the best swap that is allowed. Returns its change of the energy, and the two new cells."""
    count = len(walk.held)
    least = inf
    first = _NONE
    second = _NONE
    for variable in range(count):
        held_cost = walk.held_costs[variable]
        for other in range(variable + 1, count):
            swap = walk.swaps[variable * count + other]
            change = (
                walk.costs[swap.first]
                + walk.costs[swap.second]
                + (swap.correction - held_cost - walk.held_costs[other])
            )
            if change < least and _is_allowed(walk, change, swap.first, swap.second):
                least = change
                first = swap.first
                second = swap.second
    return least, first, second


@inline
def _best_entry(tables: TabuTables, walk: _Walk, least: float, first: int, second: int) -> tuple[float, int, int]:
    """Find a move that beats this one, in which a variable takes a vacant place, or sends its holder nowhere."""
    matching = tables.matching
    for cell in range(len(walk.costs)):
        variable = matching.owners[cell]
        change = walk.costs[cell] - walk.held_costs[variable]
        holder = _NONE if matching.places[cell] == NOWHERE else walk.holders[matching.places[cell]]
        ejected = _NONE
        if holder != _NONE and holder != variable:
            ejected = tables.exits[holder]
            if ejected == _NONE:
                continue
            change += walk.costs[ejected] - walk.held_costs[holder] + _correction(tables, walk, cell, ejected)
        if change < least and cell != walk.held[variable] and _is_allowed(walk, change, cell, _NONE):
            least = change
            first = cell
            second = ejected
    return least, first, second
