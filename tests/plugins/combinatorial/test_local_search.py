"""Search that passes hard constraints, and search on formulas that are too large for a table."""

import itertools

import numpy as np
import pytest

import mapinterop as mi
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import tabular_of
from mapinterop_solvers._moves.binary_annealer import BinaryAnnealer
from mapinterop_solvers._moves.kicks import Kicks
from mapinterop_solvers._moves.move import SearchSpace
from truth import Plain, awkward

pytestmark = pytest.mark.filterwarnings("ignore:.*too large for tables")


@pytest.mark.parametrize("solver", ["auto", "expansion", "swap"])
def test_costs_per_label_in_use(solver):
    for seed in range(3):
        model, unaries = awkward.with_unaries(80, 7, seed)
        model.add_factor(range(80), awkward.PricePerLabel(4.0))
        subsets = (list(used) for size in range(1, 8) for used in itertools.combinations(range(7), size))
        optimum = min(unaries[:, used].min(axis=1).sum() + 4 * len(used) for used in subsets)
        energy = mi.solve(model, solver, max_iterations=30).energy
        assert optimum - 1e-9 <= energy <= (1 + 1e-9 if solver == "auto" else 1.03) * optimum
        assert optimum < 0.95 * model.energy(unaries.argmin(axis=1))


def test_a_constraint_on_a_count():
    model = awkward.own_function(60).model
    unaries = np.array([model.table(factor) for factor in range(60)])
    sums = np.append(0, np.cumsum(np.sort(unaries[:, 1] - unaries[:, 0])))
    optimum = unaries[:, 0].sum() + (sums + np.abs(np.arange(61) - 3)).min()
    assert mi.solve(model, max_iterations=10).energy == pytest.approx(optimum)
    local = mi.solve(model, "icm", start=[1] * 60)
    assert all(model.energy(local.labeling ^ flip) >= local.energy for flip in np.eye(60, dtype=int))


def test_annealing_a_polynomial_keeps_track_of_the_energy_and_finds_small_optima():
    for seed in range(40):
        rng, plain = np.random.default_rng(seed), Plain([2] * 10)
        for order in rng.integers(1, 5, 25):
            plain.add(rng.choice(10, order, replace=False), rng.normal(size=(2,) * order))
        start = rng.integers(2, size=10)
        annealer = BinaryAnnealer(tabular_of(Problem(plain.graph().arrays).lowered()), start)
        annealer.begin(start, 4.0, 1000, rng)
        found = plain.energy(annealer.advance(1e18))
        assert found == pytest.approx(plain.optimum()) == plain.energy(start) + annealer._chain.energies[1]


def test_kicks_find_heaviest_independent_sets():
    for seed in range(10):
        rng, model = np.random.default_rng(seed), mi.FactorGraph([2] * 24)
        model.add_factors(range(24), rng.random((24, 1)) * [1, 0])
        pairs = np.column_stack(np.triu_indices(24, 1))
        model.add_factors(pairs[rng.random(len(pairs)) < 0.2], [[0, 0], [0, np.inf]])
        space = SearchSpace(tabular_of(Problem(model.arrays).lowered()), np.zeros(24, np.int64), TableBudget(0), rng)

        def kicked(space=space):
            space.best = yield from Kicks(space, 0.3, 60).run(space.best)

        assert sum(kicked()) > 0
        assert model.energy(space.best) == pytest.approx(mi.solve(model, "exact").energy)
