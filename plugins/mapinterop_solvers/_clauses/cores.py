"""Core-guided search (OLL; Morgado, Dodaro and Marques-Silva, 2014), with the heaviest weights first.

It assumes that no weight is paid. A core is a set of those assumptions that cannot all hold, so its least weight goes
to the bound. What is left to pay is that weight for each further literal of the core, which a counter tells.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from math import inf

import numpy as np

from _mapinterop_runtime.precision import RUNNING_TOTAL_ERROR
from mapinterop.plugin import Array
from mapinterop_solvers._clauses.encoding import Encoding
from mapinterop_solvers._clauses.learning import REFUTED, SATISFIED
from mapinterop_solvers._clauses.sat import SatSolver
from mapinterop_solvers._models.model_incumbent import ModelIncumbent

_STRATUM = 0.5  # of the heaviest weight that is not assumed yet, down to which the next round assumes them
_SHRINKING_TIME, _EXHAUSTING_TIME = 2e6, 1e7  # nanoseconds for one try
_LARGEST_SHRUNK = 300  # literals of a core


class Counter:
    """A totaliser, built only as far as it is asked: `at_least(k)` is true if k of its literals are."""

    def __init__(self, literals: list[int]) -> None:
        self.size, half = len(literals), len(literals) // 2
        self._halves = (Counter(literals[:half]), Counter(literals[half:])) if half else None
        self._outputs = [] if half else literals

    def at_least(self, count: int, sat: SatSolver) -> int:
        while self._halves and len(self._outputs) < count:
            self._outputs.append(output := sat.new_variables(1))
            total, (left, right) = len(self._outputs), self._halves
            for part in range(max(0, total - right.size), min(total, left.size) + 1):
                sides = ((left, part), (right, total - part))
                sat.add([output, *(half.at_least(some, sat) ^ 1 for half, some in sides if some)])
        return self._outputs[count - 1]


class CoreSearch:
    """Its generators yield their time in nanoseconds, by estimate."""

    def __init__(self, standing: ModelIncumbent, guide: Array | None = None) -> None:
        """Until there is a finite labeling, decisions follow the `guide`."""
        guide = guide if standing.energy == inf else None
        self._standing, self._guide, self._sat = standing, guide, SatSolver()
        self._counted: dict[int, tuple[Counter, int]] = {}  # what each counter's literal says
        self._postponed: list[tuple[Counter, int, float]] = []

    def run(self) -> Iterator[float]:
        standing = self._standing
        self._encoding = encoding = Encoding(standing.model, self._sat, standing.energy)
        self._weights, self._paid, least = encoding.weights, 0.0, inf
        standing.raise_bound(encoding.floor)
        yield 5e6 + 300.0 * encoding.size + 50.0 * len(standing.model.values)
        while not standing.is_settled:
            self._harden()
            self._sat.prefer(encoding.literals_of(standing.labeling if self._guide is None else self._guide))
            assumed = sorted(
                (one for one, weight in self._weights.items() if weight >= least),
                key=self._weights.__getitem__,
                reverse=True,
            )
            yield 3e4 + 200.0 * len(self._weights)
            if (yield from self._solve(assumed)) == REFUTED:
                yield from self._relax((yield from self._shrunk_core()))
            elif self._postponed:
                yield from self._count_cores()
            elif lighter := [weight for weight in self._weights.values() if weight < least]:
                least = _STRATUM * max(lighter)
            else:
                return

    def _solve(self, unpaid: list[int], most_time: float = inf) -> Generator[float, None, int]:
        outcome = yield from self._sat.solve(np.array(unpaid, np.int64) ^ 1, most_time)
        if outcome == SATISFIED and most_time == inf:
            self._standing.offer(self._encoding.labeling())
            self._guide = None
            yield 3e4 + 10.0 * len(self._standing.model.variables)
        return outcome

    def _harden(self) -> None:
        """No better labeling pays a weight that is more than the gap."""
        gap = self._standing.energy - self._bound
        for literal in [literal for literal, weight in self._weights.items() if weight > gap]:
            self._sat.add([literal ^ 1])
            del self._weights[literal]

    @property
    def _bound(self) -> float:
        return self._encoding.floor + self._paid * (1 - RUNNING_TOTAL_ERROR)

    def _shrunk_core(self) -> Generator[float, None, list[int]]:
        """Each literal, from the lightest up, goes if the others are soon refuted without it."""
        needed, untried = (
            list[int](),
            sorted((one ^ 1 for one in self._sat.core), key=self._weights.__getitem__, reverse=True),
        )
        while 1 < len(needed) + len(untried) <= _LARGEST_SHRUNK and untried:
            literal = untried.pop()
            if (yield from self._solve(needed + untried, _SHRINKING_TIME)) == REFUTED:
                kept = {one ^ 1 for one in self._sat.core}
                needed, untried = ([one for one in some if one in kept] for some in (needed, untried))
            else:
                needed.append(literal)
        return needed + untried

    def _relax(self, core: list[int]) -> Iterator[float]:
        """Its counter waits until no other core is left, so that more cores are simple ones."""
        weight = min((self._weights[literal] for literal in core), default=inf)
        self._pay(weight)
        for literal in core:
            self._weights[literal] -= weight
            if self._weights[literal] <= RUNNING_TOTAL_ERROR * weight:
                del self._weights[literal]
            if literal in self._counted:
                counter, count = self._counted[literal]
                self._postponed.append((counter, count + 1, weight))
        if core:
            self._sat.add(core)
            self._postponed.append((Counter(core), 2, weight))
        yield 1e4 + 2000.0 * len(core)

    def _pay(self, weight: float) -> None:
        self._paid += weight
        self._standing.raise_bound(self._bound)

    def _count_cores(self) -> Iterator[float]:
        postponed, self._postponed = self._postponed, []
        for counter, count, weight in postponed:
            while count <= counter.size:
                literal = counter.at_least(count, self._sat)
                yield 2e4 + 5000.0 * counter.size
                if literal in self._counted or (yield from self._solve([literal], _EXHAUSTING_TIME)) != REFUTED:
                    self._counted[literal] = counter, count
                    self._weights[literal] = self._weights.get(literal, 0.0) + weight
                    break
                self._pay(weight)
                count += 1
