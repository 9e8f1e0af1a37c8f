"""A sum in binary, as a network of adders (Warners, 1998). It propagates little, but is small for any weights."""

from __future__ import annotations

import itertools

import numpy as np

from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array
from mapinterop_solvers._clauses.sat import SatSolver


class BinarySum:
    """Literals that spell the sum of some weighted literals, from its lowest bit up."""

    def __init__(self, sat: SatSolver, columns: list[list[int]], true: int) -> None:
        """`columns[k]` has the literals that each add 2**k if they are true. `true` is a literal that always is."""
        self._sat = sat
        self._true = true
        self._bits: list[int] = []
        carries = np.empty(0, np.int64)
        while len(self._bits) < len(columns) or len(carries):
            checkpoint()
            place = len(self._bits)
            given = columns[place] if place < len(columns) else []
            column = np.append(carries, np.array(given, np.int64))
            carries = carries[:0]
            while len(column) > 1:
                if len(column) == 2:
                    column = np.append(column, true ^ 1)
                whole = len(column) - len(column) % 3
                sums, new_carries = self._full_adders(column[:whole].reshape(-1, 3))
                column = np.append(column[whole:], sums)
                carries = np.append(carries, new_carries)
            self._bits.append(int(column[0]) if len(column) else true ^ 1)

    def _full_adders(self, inputs: Array) -> tuple[Array, Array]:
        """Define the sum and the carry of each row of three literals."""
        count = len(inputs)
        sums, carries = self._sat.new_variables(2 * count) + 2 * np.arange(2 * count).reshape(2, count)
        for values in itertools.product((0, 1), repeat=3):
            self._sat.add_rows(np.column_stack([inputs ^ np.array(values), sums ^ (1 - sum(values) % 2)]))
        for pair in itertools.combinations(range(3), 2):
            for value in (0, 1):
                self._sat.add_rows(np.column_stack([inputs[:, pair] ^ value, carries ^ (1 - value)]))
        return sums, carries

    def at_least(self, threshold: int) -> int:
        """Define a literal that is true if and only if the sum is at least this."""
        if threshold >> len(self._bits):
            return self._true ^ 1
        so_far = self._true
        for place, bit in enumerate(self._bits):
            # Where the threshold has a 1, the bit and the lower ones must both reach it; and where a 0, either may.
            negated = threshold >> place & 1
            so_far = self._either(bit ^ negated, so_far ^ negated) ^ negated
        return so_far

    def _either(self, first: int, second: int) -> int:
        if self._true in (first, second):
            return self._true
        if self._true ^ 1 in (first, second):
            return first ^ second ^ self._true ^ 1
        result = self._sat.new_variables(1)
        for clause in ([first ^ 1, result], [second ^ 1, result], [first, second, result ^ 1]):
            self._sat.add(clause)
        return result
