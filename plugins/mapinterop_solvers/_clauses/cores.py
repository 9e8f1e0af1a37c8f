"""Core-guided search (OLL; Morgado, Dodaro and Marques-Silva, 2014), with the heaviest weights first.

It assumes that no weight is paid. A core is a set of those assumptions that cannot all hold, so its least weight goes
to the bound. What is left to pay is that weight for each further literal of the core, which a totaliser tells.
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

# Stratification: the next round assumes all weights down to this share of the heaviest that is not assumed yet.
_STRATUM_SHARE = 0.5
# One try at dropping a literal from a core may take this long, and so may one at raising a totaliser's count.
_SHRINKING_NS = 2e6
_EXHAUSTING_NS = 1e7
# A core with more literals than this is not shrunk.
_LARGEST_SHRUNK_CORE = 300


class Totaliser:
    """Counts true literals in unary (Bailleux and Boufkhad, 2003). It is built only as far as it is asked."""

    def __init__(self, literals: list[int]) -> None:
        self.size = len(literals)
        half = len(literals) // 2
        self._halves = (Totaliser(literals[:half]), Totaliser(literals[half:])) if half else None
        self._outputs = [] if half else literals

    def at_least(self, count: int, sat: SatSolver) -> int:
        """Give a literal that is true if so many of the inputs are, and add the clauses for that."""
        while self._halves and len(self._outputs) < count:
            output = sat.new_variables(1)
            self._outputs.append(output)
            total = len(self._outputs)
            (left, right) = self._halves
            for part in range(max(0, total - right.size), min(total, left.size) + 1):
                sides = ((left, part), (right, total - part))
                sat.add([output, *(half.at_least(some, sat) ^ 1 for half, some in sides if some)])
        return self._outputs[count - 1]


class CoreSearch:
    """Raises the incumbent's bound by unsatisfiable cores. Its generators yield their estimated nanoseconds."""

    def __init__(self, incumbent: ModelIncumbent, guide: Array | None = None) -> None:
        """Until there is a finite labeling, decisions follow the `guide`."""
        guide = guide if incumbent.energy == inf else None
        self._incumbent = incumbent
        self._guide = guide
        self._sat = SatSolver()
        self._counted: dict[int, tuple[Totaliser, int]] = {}  # what each totaliser's literal says
        self._postponed: list[tuple[Totaliser, int, float]] = []

    def run(self) -> Iterator[float]:
        """Find and relax cores, stratum by stratum, until the gap is closed."""
        incumbent = self._incumbent
        self._encoding = encoding = self._encode()
        self._weights = encoding.weights
        self._paid = 0.0
        least = inf
        incumbent.raise_bound(encoding.floor)
        yield 5e6 + 300.0 * encoding.size + 50.0 * len(incumbent.model.values)
        yield from self._prepare()
        while not incumbent.is_settled:
            self._harden()
            self._sat.prefer(encoding.literals_of(incumbent.labeling if self._guide is None else self._guide))
            assumed = sorted(
                (one for one, weight in self._weights.items() if weight >= least),
                key=self._weights.__getitem__,
                reverse=True,
            )
            yield 3e4 + 200.0 * len(self._weights)
            if (yield from self._solve(assumed)) == REFUTED:
                yield from self._relax((yield from self._shrunk_core()))
            elif encoding.refine(encoding.labeling()):
                continue
            elif self._postponed:
                yield from self._count_cores()
            elif lighter := [weight for weight in self._weights.values() if weight < least]:
                least = _STRATUM_SHARE * max(lighter)
            else:
                return

    def _encode(self) -> Encoding:
        return Encoding(self._incumbent.model, self._sat, self._incumbent.energy)

    def _prepare(self) -> Iterator[float]:
        """Do what a subclass wants done before the first search."""
        yield from ()

    def _solve(self, unpaid: list[int], most_ns: float = inf) -> Generator[float, None, int]:
        """Search under the assumption that these weights are not paid. A full search offers its labeling."""
        outcome = yield from self._sat.solve(np.array(unpaid, np.int64) ^ 1, most_ns)
        if outcome == SATISFIED and most_ns == inf:
            self._incumbent.offer(self._encoding.labeling())
            self._guide = None
            yield 3e4 + 10.0 * len(self._incumbent.model.variables)
        return outcome

    def _harden(self) -> None:
        """Forbid each weight that is more than the gap, since no better labeling pays it."""
        gap = self._incumbent.energy - self._bound
        for literal in [literal for literal, weight in self._weights.items() if weight > gap]:
            self._sat.add([literal ^ 1])
            del self._weights[literal]

    @property
    def _bound(self) -> float:
        return self._encoding.floor + self._paid * (1 - RUNNING_TOTAL_ERROR)

    def _shrunk_core(self) -> Generator[float, None, list[int]]:
        """Minimise the last core: each literal, from the lightest up, goes if the others are soon refuted."""
        needed = list[int]()
        untried = sorted((one ^ 1 for one in self._sat.core), key=self._weights.__getitem__, reverse=True)
        while 1 < len(needed) + len(untried) <= _LARGEST_SHRUNK_CORE and untried:
            literal = untried.pop()
            if (yield from self._solve(needed + untried, _SHRINKING_NS)) == REFUTED:
                kept = {one ^ 1 for one in self._sat.core}
                needed, untried = ([one for one in some if one in kept] for some in (needed, untried))
            else:
                needed.append(literal)
        return needed + untried

    def _relax(self, core: list[int]) -> Iterator[float]:
        """Pay a core's least weight. Its totaliser waits until no other core is left, so that more cores are simple."""
        weight = min((self._weights[literal] for literal in core), default=inf)
        self._pay(weight)
        for literal in core:
            self._weights[literal] -= weight
            if self._weights[literal] <= RUNNING_TOTAL_ERROR * weight:
                del self._weights[literal]
            if literal in self._counted:
                totaliser, count = self._counted[literal]
                self._postponed.append((totaliser, count + 1, weight))
        if core:
            self._sat.add(core)
            self._postponed.append((Totaliser(core), 2, weight))
        yield 1e4 + 2000.0 * len(core)

    def _pay(self, weight: float) -> None:
        self._paid += weight
        self._incumbent.raise_bound(self._bound)

    def _count_cores(self) -> Iterator[float]:
        """Give each postponed totaliser its next literal, and pay at once for each count that is forced."""
        postponed = self._postponed
        self._postponed = []
        for totaliser, count, weight in postponed:
            while count <= totaliser.size:
                literal = totaliser.at_least(count, self._sat)
                yield 2e4 + 5000.0 * totaliser.size
                if literal in self._counted or (yield from self._solve([literal], _EXHAUSTING_NS)) != REFUTED:
                    self._counted[literal] = totaliser, count
                    self._weights[literal] = self._weights.get(literal, 0.0) + weight
                    break
                self._pay(weight)
                count += 1
