"""Parity constraints among the tables, and what Gaussian elimination over GF(2) derives from them.

Resolution needs exponential time for these (Urquhart, 1987), so no search that learns clauses can make up for it.
"""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Formulation, SumBlock
from mapinterop_solvers._models.formulas import TABLE
from mapinterop_solvers._models.tabular import arrays_of

# Search settles fewer equations than this by itself. More than the most would take over a second.
_FEWEST_EQUATIONS = 16
_MOST_EQUATIONS = 4000

# Wider tables are not looked at.
_WIDEST_EQUATION = 12


def implied_by_parities(model: TabularModel) -> list[SumBlock]:
    """Find the variables that the parity constraints fix or tie to one other, and state that in sums."""
    equations = _equations(model)
    if not _FEWEST_EQUATIONS <= len(equations) <= _MOST_EQUATIONS or max(len(scope) for scope, _ in equations) < 3:
        return []
    variables = sorted({variable for scope, _ in equations for variable in scope})
    bits = {variable: 2 << place for place, variable in enumerate(variables)}
    implied = Formulation(model.labels.tolist())
    for row in _reduced_echelon_form([sum(map(bits.__getitem__, scope)) + parity for scope, parity in equations]):
        parity = row & 1
        unknowns = row >> 1
        if unknowns.bit_count() > 2:
            continue
        ends = sorted({unknowns.bit_length(), (unknowns & -unknowns).bit_length()} - {0})
        scope = [variables[end - 1] for end in ends]
        # Two bits have an odd sum if they add up to 1, and an even one if their difference is 0.
        weights = [1.0, 1.0 if parity else -1.0][: len(scope)]
        implied.add_sums(np.array(scope, np.int64), 1, weights, low=parity, high=parity)
    return implied.blocks


def _equations(model: TabularModel) -> list[tuple[list[int], int]]:
    """List the binary tables that forbid all sums of one parity: each one's scope, and the other parity."""
    arrays = arrays_of(model)
    orders = np.diff(model.scope_at)
    is_binary = np.bincount(model.owners, model.labels[model.variables] != 2, len(orders)) == 0
    equations = []
    for batch in arrays.batches(
        np.flatnonzero(is_binary & (orders > 1) & (orders <= _WIDEST_EQUATION) & (model.kinds == TABLE))
    ):
        is_forbidden = arrays.tables(batch).reshape(len(batch.factors), -1) == inf
        parities = np.indices(batch.shape).sum(axis=0).ravel() % 2
        for parity in (0, 1):
            equations += [
                (scope, parity) for scope in batch.scopes[is_forbidden[:, parities != parity].all(axis=1)].tolist()
            ]
    return equations


def _reduced_echelon_form(rows: list[int]) -> list[int]:
    """Eliminate until each row's highest bit is in no other. Bit 0 of a row is its right-hand side."""
    by_pivot: dict[int, int] = {}
    for row in rows:
        checkpoint()
        while row and row.bit_length() in by_pivot:
            row ^= by_pivot[row.bit_length()]
        if row:
            by_pivot[row.bit_length()] = row
    lower_pivots = 0
    for pivot in sorted(by_pivot):
        checkpoint()
        while others := by_pivot[pivot] & lower_pivots:
            by_pivot[pivot] ^= by_pivot[others.bit_length()]
        lower_pivots |= 1 << pivot - 1
    return list(by_pivot.values())
