"""Seeded problems with rules, for the benchmarks and the tests."""

from __future__ import annotations

import itertools
import math

import numpy as np

import mapinterop as mi


def timetable(seed: int = 1, exams: int = 20, slots: int = 6, clashes: float = 0.2, rooms: int = 4) -> mi.FactorGraph:
    """Exams that prefer early slots and must not clash, with a limit on the rooms in each slot."""
    rng = np.random.default_rng(seed)
    model = mi.FactorGraph([slots] * exams)
    lateness = np.maximum(np.arange(slots) - 1, 0)
    model.add_factors(range(exams), rng.integers(0, 3, (exams, slots)) + lateness)
    pairs = [pair for pair in itertools.combinations(range(exams), 2) if rng.random() < clashes]
    model.add_factors(pairs, mi.Potts(0, equal=np.inf))
    model.add_factor((0, 1), np.where(np.less.outer(range(slots), range(slots)), 0, np.inf))
    for slot in range(slots):
        model.add_factor(range(exams), mi.Count(slot, 0, rooms))
    return model


def long_clauses(
    seed: int = 1, variables: int = 150, clauses: int = 200, length: int = 14, as_rules: bool = False
) -> mi.FactorGraph:
    """Parity constraints and long clauses, all of which a planted labeling satisfies. The optimum is 0."""
    rng = np.random.default_rng(seed)
    model = mi.FactorGraph([2] * variables)
    planted = rng.integers(0, 2, variables)
    parity = np.indices((2, 2, 2)).sum(axis=0) % 2
    for _ in range(variables * 13 // 10):
        scope = rng.choice(variables, 3, replace=False)
        model.add_factor(scope, np.where(parity == planted[scope].sum() % 2, 0, np.inf))
    for _ in range(clauses):
        scope = rng.choice(variables, length, replace=False)
        clause = mi.Sparse([1 - planted[scope]], [np.inf])
        model.add_factor(scope, clause if as_rules else clause.table((2,) * length))
    return model


def _all_differ(model: mi.FactorGraph, groups: np.ndarray, as_rules: bool) -> None:
    if as_rules:
        model.add_factors(groups, mi.AllDifferent())
    else:
        pairs = groups[:, np.column_stack(np.triu_indices(groups.shape[1], 1))].reshape(-1, 2)
        model.add_factors(np.unique(pairs, axis=0), mi.Potts(0, equal=np.inf))


def assignment(seed: int = 0, size: int = 100, as_rules: bool = False) -> mi.FactorGraph:
    """A linear assignment with random costs."""
    model = mi.FactorGraph(np.full(size, size))
    model.add_factors(np.arange(size), np.random.default_rng(seed).random((size, size)))
    _all_differ(model, np.arange(size)[None], as_rules)
    return model


def sudoku(seed: int = 0, side: int = 16, given: float = 0.4, as_rules: bool = True) -> mi.FactorGraph:
    """A shuffled full grid, of which this share of the cells is given as evidence. The optimum is 0."""
    rng = np.random.default_rng(seed)
    box = math.isqrt(side)
    rows, columns = (
        np.concatenate([box * band + rng.permutation(box) for band in rng.permutation(box)]) for _ in range(2)
    )
    solution = rng.permutation(side)[(box * (rows[:, None] % box) + rows[:, None] // box + columns) % side].ravel()
    cells = np.arange(side * side).reshape(side, side)
    boxes = cells.reshape(box, box, box, box).transpose(0, 2, 1, 3).reshape(side, side)
    model = mi.FactorGraph(np.full(side * side, side))
    _all_differ(model, np.concatenate([cells, cells.T, boxes]), as_rules)
    shown = rng.permutation(side * side)[: round(given * side * side)]
    return model.with_evidence(dict(zip(shown.tolist(), solution[shown].tolist(), strict=True)))


def quadratic_assignment(flows: np.ndarray, distances: np.ndarray, as_rules: bool = False) -> mi.FactorGraph:
    """A variable is a facility and its label a place. Without rules, each table forbids its diagonal."""
    size = len(flows)
    distances = distances.astype(np.float64)
    first, second = np.triu_indices(size, 1)
    tables = flows[first, second, None, None] * distances + flows[second, first, None, None] * distances.T
    model = mi.FactorGraph([size] * size)
    if as_rules:
        model.add_factor(range(size), mi.AllDifferent())
    else:
        tables[:, range(size), range(size)] = np.inf
    model.add_factors(np.arange(size), np.outer(np.diag(flows), np.diag(distances)))
    model.add_factors(np.column_stack([first, second]), tables)
    return model


def gilmore_lawler(model: mi.FactorGraph) -> float:
    """Work out that bound by SciPy, for a matching whose pairs' costs are shared equally between their variables."""
    from scipy.optimize import linear_sum_assignment

    count = model.num_variables
    rule = next((rule for rule in model.arrays.custom if isinstance(rule, mi.AllDifferent)), mi.AllDifferent())
    values = np.split(rule.compared_values(tuple(model.label_counts)), np.cumsum(model.label_counts)[:-1])
    # A label that may repeat is a column of the variable's own.
    width = max(own.max() for own in values) + 1
    columns = [np.where(own < 0, width + variable, own) for variable, own in enumerate(values)]
    cells = np.full((count, width + count), np.inf)
    for variable, own in enumerate(columns):
        cells[variable, own] = 0.0
    rows = np.tile(cells, (count, width + count, 1, 1))
    for factor in range(model.num_factors):
        scope = model.scope(factor)
        if len(scope) == 1:
            cells[scope[0], columns[scope[0]]] += model.table(factor)
        elif len(scope) == 2:
            for (u, v), table in ((scope, model.table(factor)), (scope[::-1], model.table(factor).T)):
                rows[u, columns[u][:, None], v, columns[v]] += table / 2
    for variable, own in enumerate(columns):
        for column in own:
            costs = np.delete(np.delete(rows[variable, column], variable, 0), column, 1)
            cells[variable, column] += costs[linear_sum_assignment(costs)].sum()
    return float(cells[linear_sum_assignment(cells)].sum())
