"""Core-guided search on tables and sums. It first finds sets of weights of which at most one can stay unpaid."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from _mapinterop_runtime.precision import RUNNING_TOTAL_ERROR
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array
from mapinterop_solvers._clauses.cores import CoreSearch
from mapinterop_solvers._clauses.encoding import Encoding
from mapinterop_solvers._clauses.sum_clauses import RuleEncoding
from mapinterop_solvers._rules.workbench import RuleIncumbent

# Only so many of the heaviest weights are compared with each other.
_MOST_COMPARED = 3000

# A candidate for a set is judged by how many of so many others it excludes.
_SAMPLED_CANDIDATES = 64

# An estimate of the time to add a member to a set.
_NS_PER_MEMBER = 2e4


class RuleCoreSearch(CoreSearch):
    """Raises the bound of a model with sums by unsatisfiable cores."""

    _incumbent: RuleIncumbent

    def _encode(self) -> Encoding:
        return RuleEncoding(self._incumbent.rules, self._sat, self._incumbent.energy)

    def _prepare(self) -> Iterator[float]:
        """Pay at once for weights that exclude each other, as RC2 does (Ignatiev, Morgado and Marques-Silva, 2019).

        Cores would find the same bound a pair at a time, and leave many totalisers that slow every later search.
        """
        literals = np.array(
            sorted(self._weights, key=self._weights.__getitem__, reverse=True)[:_MOST_COMPARED], np.int64
        )
        excludes = np.zeros((len(literals), len(literals)), bool)
        for place, literal in enumerate(literals.tolist()):
            are_paid, spent_ns = self._sat.consequences(literal ^ 1, literals)
            if are_paid is None:
                self._sat.add([literal])
                self._pay(self._weights.pop(literal))
            else:
                excludes[place] = are_paid
            yield spent_ns
        excludes |= excludes.T
        is_left = np.array([literal in self._weights for literal in literals.tolist()], bool)
        degrees = np.count_nonzero(excludes[:, is_left], axis=1)
        for first in np.argsort(degrees, kind="stable").tolist():
            while is_left[first] and len(members := _clique(excludes, is_left, first)) > 1:
                self._pay_all_but_one(literals[members].tolist())
                is_left[members] = [literal in self._weights for literal in literals[members].tolist()]
                yield _NS_PER_MEMBER * len(members)

    def _pay_all_but_one(self, literals: list[int]) -> None:
        """Take the least weight off literals of which at most one is false. A new one costs it if none is."""
        weight = min(self._weights[literal] for literal in literals)
        for literal in literals:
            self._weights[literal] -= weight
            if self._weights[literal] <= RUNNING_TOTAL_ERROR * weight:
                del self._weights[literal]
        all_paid = self._sat.new_variables(1)
        self._sat.add([all_paid, *(literal ^ 1 for literal in literals)])
        self._weights[all_paid] = weight
        self._pay(weight * (len(literals) - 1))


def _clique(excludes: Array, is_left: Array, first: int) -> list[int]:
    """Grow a set from one member, always by the candidate that keeps the most others candidates."""
    members = [first]
    candidates = np.flatnonzero(excludes[first] & is_left)
    while len(candidates):
        checkpoint()
        among_sample = excludes[np.ix_(candidates, candidates[:_SAMPLED_CANDIDATES])]
        best = int(candidates[np.count_nonzero(among_sample, axis=1).argmax()])
        members.append(best)
        candidates = candidates[excludes[best, candidates]]
    return members
