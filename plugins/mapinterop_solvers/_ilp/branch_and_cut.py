"""Branch and cut: best bound first, with dives, pseudo-costs, and fixing by reduced costs."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Generator, Iterator
from math import inf
from typing import NamedTuple, Protocol

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._ilp.linear_program import LinearProgram, Rows, Solution

WHOLE = 1e-6  # a value this near to 0 or 1 counts as that
# The search begins anew once the cap that it needs is below this share of the one that it has.
_WORTH_NEW_COSTS = 2.0**-8
# Cutting ends when so many rounds have closed less than this share of the gap. The root gets twice as many.
_TAIL_ROUNDS = 4
_TAIL_GAIN = 0.03
# A cut is dropped after so many solves without a multiplier.
_IDLE_SOLVES = 4
# Strong branching tries up to so many columns, with so many pivots each, and ends after so many that are no better.
_PROBES = 8
_PROBE_PIVOTS = 60
_FRUITLESS_PROBES = 3
# A dive goes on while the child's bound is within this share of the gap from the best open one.
_DIVE_SHARE = 0.5


class Best(Protocol):
    """The incumbent, as the search sees it."""

    margin: float

    @property
    def energy(self) -> float: ...

    def raise_bound(self, bound: float) -> None: ...


class Formulation(Protocol):
    """An integer program. A solution whose first `decisions` columns are whole and that breaks no cut is a labeling."""

    decisions: int
    floor: float  # no labeling costs less
    widest: float  # no finite labeling costs this much above the floor

    def program(self, cap: float) -> LinearProgram:
        """Make the linear relaxation. A cost that is over `cap` above its factor's least may be lowered to that."""

    def cuts(self, values: Array, is_thorough: bool) -> Generator[float, None, Rows]:
        """Find rows that the values break and no labeling does. For whole values it must find one, if any exists."""

    def round(self, values: Array) -> float:
        """Offer a labeling. Returns the nanoseconds, by estimate."""


class _Node(NamedTuple):
    """An open node of the search tree."""

    bound: float
    number: int
    fixed: tuple[int, ...]  # a column that is 1, or `~column` for 0
    change: float  # of the last fixed column's value


class BranchAndCut:
    """Solves a formulation. Its generators yield their estimated nanoseconds."""

    def __init__(self, formulation: Formulation, best: Best) -> None:
        self._formulation = formulation
        self._best = best
        self._numbers = itertools.count()
        self._gains = np.zeros((2, formulation.decisions))  # of the bound per unit of change, summed, down and up
        self._tries = np.zeros((2, formulation.decisions))

    def relax(self) -> Iterator[float]:
        """Solve the linear program alone, without cuts."""
        solution = yield from self._formulation.program(inf).solve(inf, report=self._best.raise_bound)
        if solution.values is not None:
            yield self._formulation.round(solution.values)
        self._best.raise_bound(solution.bound)

    def run(self, branches: bool = True) -> Iterator[float]:
        """Search to a proof, or without `branches` only cut. It begins anew if a lower cap would gain precision."""
        self._branches = branches
        while not (yield from self._search()):
            pass

    @property
    def _wanted_cap(self) -> float:
        """The cap on costs that suits the incumbent: twice its excess."""
        widest = self._formulation.widest
        excess = min(max(0.0, self._best.energy - self._formulation.floor), widest)
        return 2 * excess if excess > 0 else widest

    @property
    def _cutoff(self) -> float:
        """The bound from which a node holds no labeling that is worth finding."""
        return min(self._best.energy - self._best.margin, self._formulation.floor + self._formulation.widest)

    def _search(self) -> Generator[float, None, bool]:
        """Search the whole tree with the present cap. Returns False if it should begin anew with a lower one."""
        self._cap = self._wanted_cap
        self._lp = lp = self._formulation.program(self._cap)
        self._lower = lp.lower.copy()
        self._upper = lp.upper.copy()
        self._root: Solution | None = None
        self._open: list[_Node] = []
        self._least_closed = inf
        node: _Node | None = _Node(self._formulation.floor, -1, (), 0.0)
        while node is not None or self._open:
            if self._wanted_cap < _WORTH_NEW_COSTS * self._cap:
                return False
            node = yield from self._visit(node or heapq.heappop(self._open))
            self._report(inf if node is None else node.bound)
        return not self._wanted_cap < _WORTH_NEW_COSTS * self._cap

    def _report(self, current: float) -> None:
        """Raise the incumbent's bound to the least of all nodes, with this for the one under way."""
        bound = min(current, self._least_closed, self._open[0].bound if self._open else inf)
        self._best.raise_bound(inf if bound >= self._formulation.floor + self._formulation.widest else bound)

    def _close(self, bound: float) -> None:
        self._least_closed = min(self._least_closed, bound)

    def _visit(self, node: _Node) -> Generator[float, None, _Node | None]:
        """Solve a node, and close it or branch on it. Returns the child to dive into, if any."""
        if node.bound >= self._cutoff:
            self._close(node.bound)
            return None
        if not self._enter(node.fixed):
            return None
        solution, bound = yield from self._cut(node)
        if not node.fixed:
            self._root = solution
        free = np.flatnonzero((self._lp.lower < self._lp.upper)[: self._formulation.decisions])
        if solution.values is None and len(free) == 0 and bound < self._cutoff:
            yield self._formulation.round(self._lp.lower)
        if bound >= self._cutoff or len(free) == 0 or not self._branches:
            self._close(bound)
            return None
        values = np.full(len(self._lower), 0.5) if solution.values is None else solution.values
        candidates = free[np.abs(values[free] - 0.5) < 0.5 - WHOLE]
        if len(candidates) == 0:
            # Only rounding errors keep the bound from this labeling's energy, and branching cannot mend those.
            self._close(bound)
            return None
        column, bounds = yield from self._choose(candidates, values, bound)
        value = float(values[column])
        down = _Node(bounds[0], -next(self._numbers), (*node.fixed, ~column), value)
        up = _Node(bounds[1], -next(self._numbers), (*node.fixed, column), 1 - value)
        first, second = (down, up) if (bounds[0], value) < (bounds[1], 0.3) else (up, down)
        heapq.heappush(self._open, second)
        least = self._open[0].bound
        if first.bound <= least + _DIVE_SHARE * (self._cutoff - least):
            return first
        heapq.heappush(self._open, first)
        return None

    def _enter(self, fixed: tuple[int, ...]) -> bool:
        """Set a node's limits, after reduced-cost fixing. Tells whether a better labeling could be there."""
        if (root := self._root) is not None:
            is_ruled_out = root.bound + np.abs(root.reduced_costs) * (1 - 1e-9) >= self._best.energy
            is_ruled_out[self._lp.whole_columns :] = False
            self._upper[is_ruled_out & (root.reduced_costs > 0)] = 0
            self._lower[is_ruled_out & (root.reduced_costs < 0) & (self._upper > 0)] = 1
        lower = self._lower.copy()
        upper = self._upper.copy()
        literals = np.array(fixed, np.int64)
        lower[literals[literals >= 0]] = 1
        upper[~literals[literals < 0]] = 0
        if (lower > upper).any():
            return False
        self._lp.limit(lower, upper)
        return True

    def _cut(self, node: _Node) -> Generator[float, None, tuple[Solution, float]]:
        """Solve and add cuts until that gains little. Also returns the node's best bound."""
        formulation = self._formulation
        lp = self._lp
        bounds = [node.bound]
        while True:
            # HiGHS must go a little past the cutoff, or the bound made from its answer could fall short.
            solution = yield from lp.solve(self._cutoff + 0.5 * self._best.margin, report=self._report)
            if solution.values is None and solution.bound < self._cutoff:
                solution = yield from lp.solve(inf)
            if len(bounds) == 1 and node.fixed:
                self._learn(node.fixed[-1], node.change, solution.bound - node.bound)
            bounds.append(max(bounds[-1], solution.bound))
            self._report(bounds[-1])
            if solution.values is None or bounds[-1] >= self._cutoff:
                return solution, bounds[-1]
            yield formulation.round(solution.values)
            is_whole = np.all(np.abs(solution.values[: formulation.decisions] - 0.5) >= 0.5 - WHOLE)
            rounds = _TAIL_ROUNDS if node.fixed else 2 * _TAIL_ROUNDS
            gain = bounds[-1] - bounds[-1 - rounds] if len(bounds) > rounds else inf
            if bounds[-1] >= self._cutoff or (not is_whole and gain < _TAIL_GAIN * (self._cutoff - bounds[-1])):
                return solution, bounds[-1]
            cuts = yield from formulation.cuts(solution.values, is_thorough=not node.fixed)
            if len(cuts.lower) == 0:
                return solution, bounds[-1]
            if bounds[-1] > bounds[-2]:  # or else the same cuts could come and go for ever
                lp.drop_idle_cuts(solution.values, _IDLE_SOLVES)
            lp.add(cuts)

    def _learn(self, literal: int, change: float, gain: float) -> None:
        """Update the pseudo-cost of fixing this literal."""
        place = int(literal >= 0), max(literal, ~literal)
        self._gains[place] += min(max(gain, 0.0), self._cutoff - self._formulation.floor) / change
        self._tries[place] += 1

    def _choose(
        self, candidates: Array, values: Array, bound: float
    ) -> Generator[float, None, tuple[int, list[float]]]:
        """Pick the column whose children's bounds should rise most, and give those bounds.

        It goes by pseudo-costs, and by strong branching for columns that have none yet.
        """
        tries = self._tries[:, candidates]
        changes = np.stack([values[candidates], 1 - values[candidates]])
        usual = self._gains.sum() / max(1.0, self._tries.sum()) or 1.0
        gains = np.where(tries > 0, self._gains[:, candidates] / np.maximum(tries, 1) / usual, 1.0) * changes
        scores = np.maximum(gains, 1e-4).prod(axis=0)
        best = 0
        best_score = -1.0
        best_bounds = [bound, bound]
        failures = 0
        lower = self._lp.lower
        upper = self._lp.upper
        for k in np.argsort(-scores, kind="stable")[:_PROBES].tolist():
            column = int(candidates[k])
            score = float(scores[k])
            bounds = [bound, bound]
            if tries[:, k].min() == 0 and len(candidates) > 1:
                for side in range(2):
                    is_fixed = np.arange(len(lower)) == column
                    self._lp.limit(np.where(is_fixed, side, lower), np.where(is_fixed, side, upper))
                    bounds[side] = max(bound, (yield from self._lp.solve(self._best.energy, _PROBE_PIVOTS)).bound)
                    self._learn(column if side else ~column, changes[side, k], bounds[side] - bound)
                if max(bounds) >= self._cutoff:
                    return column, bounds
                score = max((bounds[0] - bound) / usual, 1e-4) * max((bounds[1] - bound) / usual, 1e-4)
            if score > best_score:
                best = column
                best_score = score
                best_bounds = bounds
                failures = 0
            else:
                failures += 1
                if failures == _FRUITLESS_PROBES:
                    break
        return best, best_bounds
