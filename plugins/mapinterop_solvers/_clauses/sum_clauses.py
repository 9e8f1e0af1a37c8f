"""The sums of a model as clauses and weighted literals.

Each sum has two sides, above its range and below. On either, every term is measured from its harmless end, so that it
has levels from 0 up, and the cost rises with the total of those. Three encodings share the sides among them:

* A side that is a clause, or lets at most one literal be true, is written as that. These are found all at once.
* A generalised totaliser (Joshi, Martins and Manquinho, 2015) has a literal for each total, where those are few.
* Otherwise adders give the total in binary, and the weights of its costs are added as labelings call for them.
"""

from __future__ import annotations

import bisect
import math
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import distinct, ragged_range
from _mapinterop_runtime.precision import GENEROUS_ERROR
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, group_rows
from mapinterop_solvers._clauses.adders import BinarySum
from mapinterop_solvers._clauses.encoding import Encoding
from mapinterop_solvers._clauses.learning import NONE
from mapinterop_solvers._clauses.sat import SatSolver
from mapinterop_solvers._rules.model import RuleModel
from mapinterop_solvers._rules.sums import costs_at, term_ranges

# A totaliser has at most so many clauses.
_TOTALISER_CLAUSES = 2**17

# Adders take a sum that is not whole with so many bits. Its terms are rounded down, which can only lower a cost.
_FRACTION_BITS = 48


class _Side(NamedTuple):
    """One side of a sum: +1 above its range, and -1 below."""

    record: Array  # of that sum alone
    sign: int

    def costs(self, totals: Array) -> Array:
        """Give the cost that each of these totals of levels has on this side."""
        record = self.record[0]
        values = record["least"] + totals if self.sign > 0 else record["most"] - totals
        is_outside = values > record["high"] if self.sign > 0 else (values < record["low"]) | bool(record["is_noisy"])
        return np.where(is_outside, costs_at(self.record.repeat(len(totals)), values), 0.0)


class _Node(NamedTuple):
    """A node of a totaliser, with the totals that it can have. A leaf is a term, and has no children."""

    totals: Array  # ascending from 0
    term: int
    children: tuple[_Node, ...] = ()


class _Staircase(NamedTuple):
    """A side with adders, and the totals from which its weights so far charge each cost."""

    side: _Side
    terms: range
    unit: float
    total: BinarySum
    thresholds: list[int]
    costs: list[float]
    literals: list[int]


class RuleEncoding(Encoding):
    """Adds the clauses of a model's tables and sums to a SAT solver."""

    def __init__(self, model: RuleModel, sat: SatSolver, energy: float) -> None:
        super().__init__(model.tables, sat, energy)
        self._staircases: list[_Staircase] = []
        if self.floor == inf:
            return
        sums = model.sums
        records = sums.records
        self._sums = sums
        self._is_alive = model.unaries() < inf
        self._true = sat.new_variables(1)
        sat.add([self._true])
        self._lows, self._highs = term_ranges(sums, model.living_labels())
        self._at_top, is_counting = self._term_literals()
        self.size += len(sums.entry_cells)
        for sign, is_needed in (
            (1, records["most"] > records["high"]),
            (-1, (records["least"] < records["low"]) | (records["is_noisy"] != 0)),
        ):
            is_done = self._add_simple_sides(sign, is_needed & is_counting)
            for owner in np.flatnonzero(is_needed & ~is_done).tolist():
                checkpoint()
                self._add_side(_Side(records[owner : owner + 1], sign), range(*sums.term_at[owner : owner + 2]))

    def _term_literals(self) -> tuple[Array, Array]:
        """Give each term of one weight a literal for its upper value. Also tells which sums merely count those."""
        sums = self._sums
        starts = sums.entry_at[:-1]
        lengths = np.diff(sums.entry_at)
        weights = sums.entry_weights[starts]
        is_even = np.bincount(sums.entry_terms, sums.entry_weights != weights[sums.entry_terms], len(starts)) == 0
        literals = self.literals[sums.entry_cells[starts]]

        # A term with several entries gets a new literal, which is true if one of theirs is.
        terms = np.flatnonzero(is_even & (lengths > 1))
        literals[terms] = self._new(len(terms))
        cells = self.literals[sums.entry_cells[ragged_range(starts[terms], lengths[terms])]]
        self._add(cells ^ 1, literals[terms].repeat(lengths[terms]))
        self._sat.add_ragged(np.insert(cells, np.cumsum(lengths[terms]), literals[terms] ^ 1), lengths[terms] + 1)

        spans = self._highs - self._lows
        is_odd = (spans > 0) & ~(is_even & (spans == sums.records["widest"][sums.term_owners]))
        is_counting = np.bincount(sums.term_owners, is_odd, len(sums.records)) == 0
        is_counting &= (sums.records["is_whole"] != 0) & (sums.records["widest"] > 0)
        return np.where(spans > 0, np.where(is_even, literals ^ (weights < 0), NONE), NONE), is_counting

    def _add_simple_sides(self, sign: int, is_chosen: Array) -> Array:
        """Among sums that count literals, add the sides that are clauses or allow at most one, and tell which."""
        sums = self._sums
        records = sums.records
        is_literal = self._at_top != NONE
        counts = np.bincount(sums.term_owners, is_literal, len(records)).astype(np.int64)
        room = records["high"] - records["least"] if sign > 0 else records["most"] - records["low"]
        allowed = np.floor(np.divide(room, records["widest"], out=np.full(len(room), -1.0), where=is_chosen))
        is_clause = is_chosen & (allowed == counts - 1)
        is_at_most_one = is_chosen & ~is_clause & (allowed == 1) & (records["slope"] == inf)
        is_none = is_chosen & ~is_clause & (allowed == 0) & (records["slope"] == inf)
        literals = self._at_top ^ (sign < 0)
        self._add(literals[is_literal & is_none[sums.term_owners]] ^ 1)

        costs = costs_at(records[is_clause], records["most" if sign > 0 else "least"][is_clause])
        is_soft = (costs <= self._gap) & (costs < inf)
        payments = self._new(int(is_soft.sum()))
        self.weights.update(zip(payments.tolist(), costs[is_soft].tolist(), strict=True))
        negations = literals[is_literal & is_clause[sums.term_owners]] ^ 1
        self._sat.add_ragged(
            np.insert(negations, np.cumsum(counts[is_clause])[is_soft], payments), counts[is_clause] + is_soft
        )

        exclusive = literals[is_literal & is_at_most_one[sums.term_owners]]
        starts = np.cumsum(counts[is_at_most_one]) - counts[is_at_most_one]
        for (count,), rows in group_rows(counts[is_at_most_one, None]):
            checkpoint()
            self._at_most_one(exclusive[starts[rows, None] + np.arange(count)])
        return np.asarray(is_clause | is_at_most_one | is_none)

    def _levels(self, sign: int, term: int) -> tuple[Array, Array]:
        """List the living cells of a term's variable, and the level of each."""
        sums = self._sums
        first, end = self._model.label_at[sums.term_variables[term] : sums.term_variables[term] + 2]
        entries = slice(*sums.entry_at[term : term + 2])
        weights = np.zeros(end - first)
        weights[sums.entry_cells[entries] - first] = sums.entry_weights[entries]
        labels = np.flatnonzero(self._is_alive[first:end])
        return first + labels, weights[labels] - self._lows[term] if sign > 0 else self._highs[term] - weights[labels]

    def _is_allowed(self, side: _Side, totals: Array) -> Array:
        costs = side.costs(totals)
        return np.asarray((costs <= self._gap) & (costs < inf))

    def _add_side(self, side: _Side, terms: range) -> None:
        root = self._plan_totaliser(side, terms)
        if root is None:
            self._add_adders(side, terms)
            return
        literals = self._add_totaliser(side, root)
        literals[0] = self._true
        costs = side.costs(root.totals)
        is_allowed = self._is_allowed(side, root.totals)
        self._add(literals[~is_allowed] ^ 1)
        steps = np.diff(costs[is_allowed], prepend=0.0)
        # A term's own literal may be in other sums too, so each step gets a new one.
        payments = self._new(int(np.count_nonzero(steps > 0)))
        self._add(literals[is_allowed][steps > 0] ^ 1, payments)
        self.weights.update(zip(payments.tolist(), steps[steps > 0].tolist(), strict=True))

    def _plan_totaliser(self, side: _Side, terms: range) -> _Node | None:
        """Join the terms in a balanced tree, or return None if that would take too many clauses."""
        nodes = [
            _Node(distinct(self._levels(side.sign, term)[1]), term)
            for term in terms
            if self._highs[term] > self._lows[term]
        ]
        clauses = 0
        while len(nodes) > 1:
            joined = []
            for left, right in zip(nodes[::2], nodes[1::2], strict=False):
                checkpoint()
                clauses += len(left.totals) * len(right.totals)
                if clauses > _TOTALISER_CLAUSES:
                    return None
                totals = distinct(left.totals[:, None] + right.totals)
                joined.append(_Node(totals[self._is_allowed(side, totals) | (totals == 0)], NONE, (left, right)))
            nodes = joined + nodes[2 * len(joined) :]
        return nodes[0] if nodes else _Node(np.zeros(1), NONE)

    def _add_totaliser(self, side: _Side, node: _Node) -> Array:
        """Give each total of a node a literal, which is true if the node's terms reach it. For 0 it is NONE."""
        if node.term != NONE and self._at_top[node.term] != NONE:
            return np.array([NONE, self._at_top[node.term] ^ (side.sign < 0)])
        checkpoint()
        literals = np.append(NONE, self._new(len(node.totals) - 1))
        self._add(literals[2:] ^ 1, literals[1:-1])
        if node.children:
            left, right = node.children
            first, second = np.meshgrid(*(self._add_totaliser(side, child) for child in node.children), indexing="ij")
            places = np.searchsorted(node.totals, left.totals[:, None] + right.totals)
            # A total beyond the node's last is forbidden, so its clause has no literal to make true.
            columns = (_negated(first), _negated(second), np.append(literals, NONE)[places])
            self._add(*(column[places > 0] for column in columns))
        elif node.term != NONE:
            cells, levels = self._levels(side.sign, node.term)
            self._add(self.literals[cells[levels > 0]] ^ 1, literals[np.searchsorted(node.totals, levels[levels > 0])])
        return literals

    def _add_adders(self, side: _Side, terms: range) -> None:
        """Add up the levels in binary, and forbid the totals that cost too much."""
        record = side.record[0]
        span = record["most"] - record["least"]
        unit = 1.0 if record["is_whole"] else math.ldexp(1.0, math.frexp(span)[1] - _FRACTION_BITS)
        columns: list[list[int]] = [[] for _ in range(int(span / unit).bit_length() + 1)]
        for term in terms:
            checkpoint()
            cells, levels = self._levels(side.sign, term)
            numbers = (levels / unit).astype(np.int64)
            for place in range(int(numbers.max()).bit_length()):
                having = self.literals[cells[numbers >> place & 1 == 1]].tolist()
                if len(having) > 1:
                    bit = self._sat.new_variables(1)
                    for clause in ([*having, bit ^ 1], *([literal ^ 1, bit] for literal in having)):
                        self._sat.add(clause)
                    having = [bit]
                columns[place] += having
        total = BinarySum(self._sat, columns, self._true)
        self.size += 50 * sum(map(len, columns))
        totals = range(int(span / unit) + 1)
        forbidden = bisect.bisect(
            totals, False, key=lambda number: not self._is_allowed(side, np.array([number * unit]))[0]
        )
        self._sat.add([total.at_least(forbidden) ^ 1])
        if record["slope"] < inf:
            self._staircases.append(_Staircase(side, terms, unit, total, [-1], [0.0], [self._true]))

    def refine(self, labeling: Array) -> bool:
        """Add a step to each staircase that charges this labeling too little. It reaches up to the next step."""
        is_refined = False
        for stairs in self._staircases:
            total = 0
            for term in stairs.terms:
                variable = self._sums.term_variables[term]
                cells, levels = self._levels(stairs.side.sign, term)
                total += int(levels[cells == self._model.label_at[variable] + labeling[variable]][0] / stairs.unit)
            cost = float(stairs.side.costs(np.array([total * stairs.unit]))[0])
            place = bisect.bisect(stairs.thresholds, total)
            if cost * (1 - GENEROUS_ERROR) <= stairs.costs[place - 1]:
                continue
            reached = stairs.total.at_least(total)
            payment = self._sat.new_variables(1)
            self._sat.add([reached ^ 1, payment, *stairs.literals[place : place + 1]])
            self.weights[payment] = cost - stairs.costs[place - 1]
            stairs.thresholds.insert(place, total)
            stairs.costs.insert(place, cost)
            stairs.literals.insert(place, reached)
            is_refined = True
        return is_refined


def _negated(literals: Array) -> Array:
    return np.where(literals == NONE, NONE, literals ^ 1)
