"""Seeded models that put a solver's promises at risk: huge penalties, a label for each node, and slow set-up."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

import mapinterop as mi
from awkward import grid_pairs


class Planted(NamedTuple):
    model: mi.FactorGraph
    optimum: float  # known without any solver


def mostly_penalties(
    seed: int = 6, penalty: float = 1e12, variables: int = 150, labels: int = 4, groups: int = 170
) -> Planted:
    """Make small whole costs among many finite penalties, none of which the optimum pays.

    It is a sum of small models on four variables, each relabelled so that one planted labeling is its optimum.
    """
    rng = np.random.default_rng(seed)
    model = mi.FactorGraph([labels] * variables)
    planted = rng.integers(labels, size=variables)
    pairs = np.array(list(itertools.combinations(range(4), 2)))
    every = np.array(list(itertools.product(range(labels), repeat=4)))
    cells = np.arange(len(pairs)), every[:, pairs[:, 0]], every[:, pairs[:, 1]]
    for _ in range(groups):
        members = rng.choice(variables, 4, replace=False)
        is_penalised = rng.random((len(pairs), labels, labels)) < 0.45
        small = rng.integers(0, 10, is_penalised.shape) * (rng.random((len(pairs), 1, 1)) < 0.15)
        totals = np.where(is_penalised, np.inf, small)[cells].sum(axis=1)
        if totals.min() < np.inf:
            shifts = (planted[members] - every[totals.argmin()])[pairs]
            tables = np.where(is_penalised, penalty, small)
            model.add_factors(members[pairs], [np.roll(t, by, (0, 1)) for t, by in zip(tables, shifts, strict=True)])
    return Planted(model, model.energy(planted))


def one_large_cost(
    seed: int = 1, large: float = 1e9, variables: int = 300, labels: int = 5, groups: int = 330, unit: float = 1.0
) -> Planted:
    """Put small costs beside an odd cycle that must pay `large` once, so that a relative gap of 1e-6 hides them."""
    rest = mostly_penalties(seed, 1000.0, variables, labels, groups)
    model = mi.FactorGraph([labels] * variables + [2] * 3)
    for factor in range(rest.model.num_factors):
        model.add_factor(rest.model.scope(factor), unit * rest.model.table(factor))
    model.add_factors(variables + np.array([[0, 1], [1, 2], [0, 2]]), large * np.eye(2))
    return Planted(model, unit * rest.optimum + large)


def signed_grid(seed: int = 0, side: int = 500, mean: float = 0.2) -> mi.FactorGraph:
    """Make a multicut with a label for each node, so that a number for each label would take nodes**2."""
    edges = grid_pairs(side)
    model = mi.FactorGraph(np.full(side**2, side**2))
    model.add_factors(edges, mi.Potts(np.random.default_rng(seed).normal(mean, 1, len(edges))))
    return model


def table_grid(seed: int = 0, side: int = 60, labels: int = 3) -> mi.FactorGraph:
    """Make a grid of random tables, on which exact matchings, elimination plans and clauses take long to set up."""
    edges = grid_pairs(side)
    model = mi.FactorGraph(np.full(side**2, labels))
    model.add_factors(edges, np.random.default_rng(seed).random((len(edges), labels, labels)))
    return model
