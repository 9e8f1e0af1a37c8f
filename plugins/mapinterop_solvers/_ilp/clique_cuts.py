"""Clique inequalities (Padberg, 1973): of labels that all exclude each other, at most one is taken.

A model's sums cover its conflicts with a few cliques. The others are too many to list, and are found as cuts.
"""

from __future__ import annotations

import itertools
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import distinct
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._rules.model import RuleModel

# The graph is a matrix of bytes, with at most so many labels.
_MOST_NODES = 2**12
# A clique's fractions must add up to this much more than 1. A fraction below the second number counts as none.
_LEAST_VIOLATION = 0.02
_LEAST_FRACTION = 1e-4
# One round of separation looks at about so many entries of the matrix, and finds at most so many cliques.
_MOST_WORK = 2**25
_MOST_CLIQUES = 200

# Estimates of time.
_NS_PER_CALL = 2e5
_NS_PER_ENTRY = 1.0


class _Search(NamedTuple):
    excludes: Bools  # by node and node
    fractions: Float64s  # by node
    candidates: Int64s  # the nodes that exclude all members of the growing clique
    members: Int64s  # of all cliques so far
    sizes: Int64s  # by clique


class CliqueSeparator:
    """The graph of the labels that a model's at-most-one sums, or their variables, keep apart."""

    def __init__(self, model: RuleModel, rng: np.random.Generator) -> None:
        self._rng = rng
        sums = model.sums
        records = sums.records
        owners = sums.term_owners[sums.entry_terms]
        least = np.full(len(records), inf)
        np.minimum.at(least, owners, sums.entry_weights)
        # With only positive weights, any two entries of such a sum take it past its limit.
        is_exclusive = (
            (records["slope"] == inf) & (records["is_whole"] != 0) & (least > 0) & (2 * least > records["high"])
        )
        is_used = is_exclusive[owners]
        self._cells = distinct(sums.entry_cells[is_used])
        if len(self._cells) > _MOST_NODES:
            self._cells = self._cells[:0]
            return
        variables = np.searchsorted(model.tables.label_at, self._cells, side="right")
        self._excludes = variables[:, None] == variables
        nodes = np.searchsorted(self._cells, sums.entry_cells[is_used])
        for members in np.split(nodes, np.flatnonzero(np.diff(owners[is_used])) + 1):
            checkpoint()
            self._excludes[members[:, None], members] = True
        np.fill_diagonal(self._excludes, False)

    def broken(self, fractions: Array) -> tuple[list[Array], float]:
        """List maximal cliques whose fractions exceed 1, by their cells. Also returns the estimated nanoseconds."""
        fractions = fractions[self._cells]
        starts = self._rng.permutation(np.flatnonzero(np.abs(fractions - 0.5) < 0.5 - _LEAST_FRACTION))
        if len(starts) == 0:
            return [], 0.0
        count = len(fractions)
        search = _Search(
            excludes=self._excludes,
            fractions=np.where(fractions < _LEAST_FRACTION, 0.0, fractions),
            candidates=np.empty(count, np.int64),
            members=np.empty(_MOST_CLIQUES * count, np.int64),
            sizes=np.zeros(_MOST_CLIQUES, np.int64),
        )
        work = _separate_cliques(search, starts, self._rng.permutation(count))
        clique_at = offsets_of(search.sizes[search.sizes > 0])
        cliques = {tuple(sorted(search.members[first:end].tolist())) for first, end in itertools.pairwise(clique_at)}
        return [self._cells[list(clique)] for clique in sorted(cliques)], _NS_PER_CALL + _NS_PER_ENTRY * work


@stored_kernel
def _separate_cliques(search: _Search, starts: Int64s, order: Int64s) -> int:
    """Grow a clique from each start, and keep those that are broken. Ties go by the order. Returns the work."""
    count = len(search.fractions)
    found = 0
    used = 0
    work = 0
    pace = 0
    for k in range(len(starts)):
        if found == len(search.sizes) or work > _MOST_WORK:
            break
        for place in range(count):
            search.candidates[place] = order[place]
        candidates = count
        member = starts[k]
        size = 0
        total = 0.0
        while member >= 0:
            search.members[used + size] = member
            size += 1
            total += search.fractions[member]
            steps = candidates
            candidates, weighty = _keep_excluded(search, member, candidates)
            steps += weighty * weighty
            work += steps
            pace = paced(pace + steps)
            # Labels without a fraction make a broken inequality stronger, and are wasted on any other.
            if weighty:
                member = _most_promising(search, weighty)
            else:
                member = search.candidates[0] if candidates and total > 1 + _LEAST_VIOLATION else -1
        if total > 1 + _LEAST_VIOLATION:
            search.sizes[found] = size
            found += 1
            used += size
    return work


@inline
def _keep_excluded(search: _Search, member: int, candidates: int) -> tuple[int, int]:
    """Keep the candidates that a new member excludes, with those that have a fraction first. Counts both kinds."""
    kept = 0
    weighty = 0
    for place in range(candidates):
        node = search.candidates[place]
        if search.excludes[member * len(search.fractions) + node]:
            search.candidates[kept] = node
            if search.fractions[node] > 0:
                search.candidates[kept] = search.candidates[weighty]
                search.candidates[weighty] = node
                weighty += 1
            kept += 1
    return kept, weighty


@inline
def _most_promising(search: _Search, weighty: int) -> int:
    """Choose the candidate with the largest fraction, counting half of those that would stay candidates."""
    best = -1
    best_score = -1.0
    for place in range(weighty):
        node = search.candidates[place]
        score = 2 * search.fractions[node]
        for other_place in range(weighty):
            other = search.candidates[other_place]
            score += search.fractions[other] * search.excludes[node * len(search.fractions) + other]
        if score > best_score:
            best = node
            best_score = score
    return best
