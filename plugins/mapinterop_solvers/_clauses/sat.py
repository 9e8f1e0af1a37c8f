"""An incremental SAT solver: the memory of `learning`, which grows between calls and forgets its worse clauses."""

from __future__ import annotations

from collections.abc import Generator
from math import inf

import numpy as np

from _mapinterop_runtime.indices import ragged_range
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._clauses.learning import FULL, NONE, REFUTED, TALLY, UNDECIDED, VARIABLE, WATCH, Clauses, search

_CALL_TIME, _WORK_TIME = 50_000.0, 15.0  # nanoseconds
_SLICE = 500_000  # of work
_FIRST_ROOM, _ROOM_GROWTH = 4000, 300  # for learnt clauses
_LITERALS_PER_CLAUSE = 64
_KEPT_GLUE = 2


def _grown(array: Array, size: int) -> Array:
    if len(array) >= size:
        return array
    return np.concatenate([array, np.zeros(max(size - len(array), len(array) // 2), array.dtype)])


class SatSolver:
    def __init__(self) -> None:
        kinds = {"tally": TALLY, "variables": VARIABLE, "watches": WATCH}
        self._s = Clauses(*(np.zeros(1, kinds.get(name, np.int32)) for name in Clauses._fields))
        self._tally, self._room, self._is_refuted = self._s.tally[0], _FIRST_ROOM, False
        self._tally["restarts"] = self._tally["bump"] = 1
        self._variables = 0
        self._waiting: list[list[int]] = []
        self.core: list[int] = []  # after a refutation: assumptions that cannot all hold

    def new_variables(self, count: int) -> int:
        """Returns the first one's true literal."""
        self._variables += count
        return 2 * (self._variables - count)

    def add(self, clause: list[int]) -> None:
        """No variable may be in it twice."""
        self._waiting.append(clause)

    def add_rows(self, clauses: Array) -> None:
        """A clause for each row, in which NONE stands for no literal."""
        self._append(clauses[clauses != NONE], np.count_nonzero(clauses != NONE, axis=1))

    def prefer(self, literals: Array) -> None:
        """The next decision on each one's variable makes it true."""
        self._settle()
        self._s.variables["phase"][literals >> 1] = literals & 1

    def holds(self, literals: Array) -> Array:
        """After a search that was satisfied."""
        return np.asarray(self._s.values[literals] > 0)

    def solve(self, assumptions: Array, most_time: float = inf) -> Generator[float, None, int]:
        """Returns an outcome of `learning`. It yields its time in nanoseconds, by estimate."""
        self._settle()
        outcome, self.core = REFUTED if self._is_refuted else UNDECIDED, []
        while outcome == UNDECIDED and most_time > 0:
            outcome = search(self._s, assumptions, int(min(_SLICE, most_time / _WORK_TIME)))
            time = _CALL_TIME + _WORK_TIME * int(self._tally["work"])
            if outcome == FULL:
                outcome, time = UNDECIDED, time + self._forget()
            elif outcome == REFUTED:
                self.core = self._s.found[: self._tally["core"]].tolist()
                self._is_refuted = not self.core
            most_time -= time
            yield time
        return outcome

    def _settle(self) -> None:
        """Take in the new variables and clauses."""
        s, tally, count = self._s, self._tally, self._variables
        if (first := int(tally["variables"])) < count:
            sizes = dict.fromkeys(("values", "heads", "level_at", "marks"), 2 * count + 1)
            sizes |= dict.fromkeys(("variables", "trail", "heap", "found"), count + 1)
            self._s = s = s._replace(**{name: _grown(getattr(s, name), size) for name, size in sizes.items()})
            places = int(tally["queued"]) + np.arange(count - first)
            s.heads[2 * first :], s.heap[places] = NONE, np.arange(first, count)
            s.variables["place"][first:count], s.variables["phase"][first:count] = places, 1
            tally["variables"], tally["queued"] = count, tally["queued"] + count - first
        if waiting := self._waiting:
            self._waiting = []
            self._append(np.array([one for clause in waiting for one in clause]), np.array(list(map(len, waiting))))

    def _append(self, literals: Array, sizes: Array, glues: Array | int = 0) -> None:
        tally = self._tally
        first, at = int(tally["clauses"]), int(tally["literals"])
        end, s = first + len(sizes), self._s
        if end > len(s.glues) or at + len(literals) > len(s.literals):
            s = self._with_room(end, at + len(literals))
        s.watches["at"][2 * first : 2 * end : 2] = at + offsets_of(sizes)[:-1]
        s.watches["size"][2 * first : 2 * end : 2] = sizes
        s.glues[first:end], s.literals[at : at + len(literals)] = glues, literals
        tally["clauses"], tally["literals"] = end, at + len(literals)

    def _with_room(self, clauses: int, literals: int) -> Clauses:
        """For so many, and then for what will be learnt until the next clean-up."""
        s, clauses = self._s, clauses + self._room
        self._s = s._replace(
            watches=_grown(s.watches, 2 * clauses),
            glues=_grown(s.glues, clauses)[:clauses],
            literals=_grown(s.literals, literals + _LITERALS_PER_CLAUSE * self._room + self._variables),
        )
        return self._s

    def _forget(self) -> float:
        """Drop the half of the learnt clauses that have most glue, and attach all others anew. Returns nanoseconds."""
        s, tally = self._s, self._tally
        watches, glues = s.watches[: 2 * tally["clauses"] : 2], s.glues[: tally["clauses"]]
        is_kept, loose = watches["size"] > 0, np.flatnonzero(glues > _KEPT_GLUE)[::-1]
        is_kept[loose[np.argsort(glues[loose], kind="stable")[len(loose) // 2 :]]] = False
        sizes, glues = watches["size"][is_kept], glues[is_kept]
        literals = s.literals[ragged_range(watches["at"][is_kept], sizes)]
        s.heads[:], self._room = NONE, self._room + _ROOM_GROWTH
        tally["clauses"] = tally["attached"] = tally["literals"] = 0
        self._with_room(len(sizes), len(literals))
        self._append(literals, sizes, glues)
        return 2e5 + 40.0 * len(literals)
