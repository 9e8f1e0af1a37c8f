"""Models of middling size with a planted optimum, whose huge costs could take the digits of the small ones."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given

import mapinterop as mi
from claims import highest_bound
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import factor_costs, tabular_of
from mapinterop_solvers._presolve.pruning import movable, reparametrised
from truth import BUILT_IN_SOLVERS, WITHOUT_BOUNDS, hazards, random_model, seeds

each_penalty = pytest.mark.parametrize("exponent", range(9, 19))
ROUNDING = 1e-12  # of an energy of some hundreds


@each_penalty
def test_auto_proves_400_models_of_mostly_penalties(exponent):
    for seed in range(exponent - 9, 400, 10):
        model, optimum = hazards.mostly_penalties(seed, 10.0**exponent)
        result = mi.solve(model, threads=1, time_limit=600)
        assert highest_bound(result) <= optimum, seed
        assert (result.status, result.energy) == ("optimal", optimum), seed


@pytest.mark.parametrize(("seed", "penalty"), [(6, 1e12), (0, 1e18), (8, 1e12)])
@pytest.mark.parametrize("threads", [1, 2])
def test_and_without_a_time_limit(seed, penalty, threads):
    model, optimum = hazards.mostly_penalties(seed, penalty)
    result = mi.solve(model, threads=threads)
    assert highest_bound(result) <= optimum
    assert (result.status, result.energy) == ("optimal", optimum)


@pytest.mark.parametrize("solver", sorted({*BUILT_IN_SOLVERS, "kbest"} - {*WITHOUT_BOUNDS, "auto"}))
def test_no_solver_gives_a_false_bound(solver):
    for exponent in range(9, 19):
        model, optimum = hazards.mostly_penalties(exponent, 10.0**exponent, variables=80, labels=3, groups=40)
        result = mi.solve(model, solver, threads=1, max_iterations=12)
        assert highest_bound(result) <= optimum * (1 + ROUNDING), exponent
        assert result.status != "optimal" or result.energy == optimum


@given(seeds)
def test_the_stated_error_covers_moving_any_messages(seed):
    rng = np.random.default_rng(seed)
    model = tabular_of(Problem(random_model(seed, order=3, tidy=True).graph().arrays).lowered())
    messages = rng.normal(size=model.labels[model.variables].sum()) * 10.0 ** rng.integers(3, 19)
    moved = reparametrised(model, messages)
    labeling = rng.integers(model.labels)
    exact = sum(map(Fraction, factor_costs(model, labeling)))
    assert abs(Fraction(factor_costs(moved.model, labeling).sum()) - exact) <= moved.error
    assert reparametrised(model, movable(model, messages, 1e-9)).error <= 1e-9 * (1 + ROUNDING)


@pytest.mark.parametrize("unit", [1.0, 0.37])
@pytest.mark.parametrize("seed", range(4))
def test_a_list_of_one_allows_no_relative_gap(seed, unit):
    model, optimum = hazards.one_large_cost(seed, unit=unit)
    ranking = mi.k_best(model, 1).ranking
    assert ranking.proved
    assert ranking.energies.tolist() == [pytest.approx(optimum, abs=1e-3)] == [ranking.bound]


@pytest.mark.parametrize("unit", [1.0, 0.37])
@pytest.mark.parametrize("seed", range(4))
def test_a_labeling_past_the_energy_limit_does_not_end_the_solve(seed, unit):
    model, optimum = hazards.one_large_cost(seed, unit=unit)
    result = mi.solve(model.with_energy_limit(optimum + unit), time_limit=600)
    assert (result.status, result.energy) == ("optimal", pytest.approx(optimum, abs=1e-3))
    assert mi.solve(model.with_energy_limit(optimum - unit), time_limit=600).status == "infeasible"


def test_with_whole_costs_a_limit_at_the_optimum_is_refuted():
    model, optimum = hazards.one_large_cost()
    assert mi.solve(model.with_energy_limit(optimum), time_limit=600).status == "infeasible"
