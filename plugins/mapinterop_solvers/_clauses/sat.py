"""An incremental SAT solver: the memory of `learning`, which grows between calls and forgets its worse clauses."""

from __future__ import annotations

from collections.abc import Generator
from math import inf

import numpy as np

from _mapinterop_runtime.indices import ragged_range
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._clauses.learning import FULL, NONE, REFUTED, TALLY, UNDECIDED, VARIABLE, WATCH, Clauses, search

# Estimates of time.
_NS_PER_CALL = 50_000.0
_NS_PER_WORK = 15.0
_SLICE_WORK = 500_000
# There is room for so many learnt clauses at first, of this average length, and for more after each clean-up.
_FIRST_ROOM_CLAUSES = 4000
_ROOM_GROWTH_CLAUSES = 300
_LITERALS_PER_CLAUSE = 64
# Learnt clauses with at most this LBD are never dropped (Audemard and Simon, 2009).
_KEPT_LBD = 2


def _grown(array: Array, size: int) -> Array:
    """Extend an array with zeros to at least this size, by at least a half."""
    if len(array) >= size:
        return array
    return np.concatenate([array, np.zeros(max(size - len(array), len(array) // 2), array.dtype)])


class SatSolver:
    """Takes variables and clauses at any time, and searches under assumptions."""

    def __init__(self) -> None:
        kinds = {"tally": TALLY, "variables": VARIABLE, "watches": WATCH}
        self._memory = Clauses(*(np.zeros(1, kinds.get(name, np.int32)) for name in Clauses._fields))
        self._tally = self._memory.tally[0]
        self._room = _FIRST_ROOM_CLAUSES
        self._is_refuted = False
        self._tally["restarts"] = self._tally["bump"] = 1
        self._variables = 0
        self._waiting: list[list[int]] = []
        self.core: list[int] = []  # after a refutation: assumptions that cannot all hold

    def new_variables(self, count: int) -> int:
        """Make so many variables, and return the first one's true literal."""
        self._variables += count
        return 2 * (self._variables - count)

    def add(self, clause: list[int]) -> None:
        """Add a clause. No variable may be in it twice."""
        self._waiting.append(clause)

    def add_rows(self, clauses: Array) -> None:
        """Add a clause for each row, in which NONE stands for no literal."""
        self._append(clauses[clauses != NONE], np.count_nonzero(clauses != NONE, axis=1))

    def add_ragged(self, literals: Array, sizes: Array) -> None:
        """Add clauses of these sizes, whose literals lie one after the other."""
        self._append(literals, sizes)

    def prefer(self, literals: Array) -> None:
        """Set the phases, so that the next decision on each literal's variable makes it true."""
        self._take_in_additions()
        self._memory.variables["phase"][literals >> 1] = literals & 1

    def consequences(self, assumption: int, literals: Array) -> tuple[Array | None, float]:
        """Tell which literals unit propagation makes true under an assumption, or None if it refutes that.

        Also returns the estimated nanoseconds.
        """
        self._take_in_additions()
        outcome = search(self._memory, np.array([assumption]), -1)
        spent_ns = _NS_PER_CALL + _NS_PER_WORK * int(self._tally["work"])
        if outcome == FULL:
            return np.zeros(len(literals), bool), spent_ns + self._forget()
        self._is_refuted |= outcome == REFUTED and self._tally["core"] == 0
        return None if outcome == REFUTED else self.holds(literals), spent_ns

    def holds(self, literals: Array) -> Array:
        """Tell which literals are true, after a search that was satisfied."""
        return np.asarray(self._memory.values[literals] > 0)

    def solve(self, assumptions: Array, most_ns: float = inf) -> Generator[float, None, int]:
        """Search under the assumptions, and return an outcome of `learning`. It yields its estimated nanoseconds."""
        self._take_in_additions()
        outcome = REFUTED if self._is_refuted else UNDECIDED
        self.core = []
        while outcome == UNDECIDED and most_ns > 0:
            outcome = search(self._memory, assumptions, int(min(_SLICE_WORK, most_ns / _NS_PER_WORK)))
            spent_ns = _NS_PER_CALL + _NS_PER_WORK * int(self._tally["work"])
            if outcome == FULL:
                outcome = UNDECIDED
                spent_ns = spent_ns + self._forget()
            elif outcome == REFUTED:
                self.core = self._memory.found[: self._tally["core"]].tolist()
                self._is_refuted = not self.core
            most_ns -= spent_ns
            yield spent_ns
        return outcome

    def _take_in_additions(self) -> None:
        """Take in the new variables and clauses."""
        memory = self._memory
        tally = self._tally
        count = self._variables
        if (first := int(tally["variables"])) < count:
            sizes = dict.fromkeys(("values", "heads", "level_at", "marks"), 2 * count + 1)
            sizes |= dict.fromkeys(("variables", "trail", "heap", "found"), count + 1)
            self._memory = memory = memory._replace(
                **{name: _grown(getattr(memory, name), size) for name, size in sizes.items()}
            )
            places = int(tally["queued"]) + np.arange(count - first)
            memory.heads[2 * first :] = NONE
            memory.heap[places] = np.arange(first, count)
            memory.variables["place"][first:count] = places
            memory.variables["phase"][first:count] = 1
            tally["variables"] = count
            tally["queued"] = tally["queued"] + count - first
        if waiting := self._waiting:
            self._waiting = []
            self._append(np.array([one for clause in waiting for one in clause]), np.array(list(map(len, waiting))))

    def _append(self, literals: Array, sizes: Array, lbds: Array | int = 0) -> None:
        """Store clauses of these sizes. The next search attaches them."""
        tally = self._tally
        first = int(tally["clauses"])
        at = int(tally["literals"])
        end = first + len(sizes)
        memory = self._memory
        if end > len(memory.lbds) or at + len(literals) > len(memory.literals):
            memory = self._with_room(end, at + len(literals))
        memory.watches["at"][2 * first : 2 * end : 2] = at + offsets_of(sizes)[:-1]
        memory.watches["size"][2 * first : 2 * end : 2] = sizes
        memory.lbds[first:end] = lbds
        memory.literals[at : at + len(literals)] = literals
        tally["clauses"] = end
        tally["literals"] = at + len(literals)

    def _with_room(self, clauses: int, literals: int) -> Clauses:
        """Make room for so many clauses and literals, and for what will be learnt until the next clean-up."""
        memory = self._memory
        clauses = clauses + self._room
        self._memory = memory._replace(
            watches=_grown(memory.watches, 2 * clauses),
            lbds=_grown(memory.lbds, clauses)[:clauses],
            literals=_grown(memory.literals, literals + _LITERALS_PER_CLAUSE * self._room + self._variables),
        )
        return self._memory

    def _forget(self) -> float:
        """Drop the half of the learnt clauses with the highest LBD, and attach all others anew. Returns nanoseconds."""
        memory = self._memory
        tally = self._tally
        watches = memory.watches[: 2 * tally["clauses"] : 2]
        lbds = memory.lbds[: tally["clauses"]]
        is_kept = watches["size"] > 0
        loose = np.flatnonzero(lbds > _KEPT_LBD)[::-1]
        is_kept[loose[np.argsort(lbds[loose], kind="stable")[len(loose) // 2 :]]] = False
        sizes = watches["size"][is_kept]
        lbds = lbds[is_kept]
        literals = memory.literals[ragged_range(watches["at"][is_kept], sizes)]
        memory.heads[:] = NONE
        self._room = self._room + _ROOM_GROWTH_CLAUSES
        tally["clauses"] = tally["attached"] = tally["literals"] = 0
        self._with_room(len(sizes), len(literals))
        self._append(literals, sizes, lbds)
        return 2e5 + 40.0 * len(literals)
