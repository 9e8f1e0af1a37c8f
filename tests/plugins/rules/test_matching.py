"""Assignment and graph matching: the Hungarian method, the bound, tabu search and fusion."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from scipy import optimize

import mapinterop as mi
import ruled
from mapinterop_solvers._matching.bound import QuadraticBound
from mapinterop_solvers._matching.fusion import fused
from mapinterop_solvers._matching.hungarian import solve_linear
from mapinterop_solvers._matching.instance import matching_in
from mapinterop_solvers._matching.tabu import TabuSearch, tabu_tables
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._rules.model import formulated
from mapinterop_solvers._rules.recognition import Recognised
from truth import PUBLIC, Plain, all_energies, assert_sound, needs_public_data, rule_problems, seeds


@pytest.fixture(autouse=True, scope="module")
def wide():
    with pytest.MonkeyPatch.context() as patch:
        ruled.treat_every_rule_as_wide(patch)
        yield


def form_of(model):
    problem = Problem(model.arrays)
    form = formulated(problem, Recognised(problem.arrays))
    return matching_in(form), form.model


def random_matching(seed, penalty=None):
    """Five variables with some of five or six places each; some may stay unmatched, and some pairs have tables."""
    rng = np.random.default_rng(seed)
    places = rng.integers(5, 7)
    has_exits = seed % 3 == 0
    values = [rng.permutation(places)[: rng.integers(3, 6) if seed % 2 else 5].tolist() for _ in range(5)]
    values = [[*own, -1] if has_exits and rng.random() < 0.7 else own for own in values]
    model = mi.FactorGraph(list(map(len, values)))
    model.add_factor(range(5), mi.AllDifferent(values=values))
    pairs = [(0, 1), *(rng.permutation(5)[:2] for _ in range(9))] if seed % 4 else itertools.combinations(range(5), 2)
    for scope in [(0,), (1,), (2,), (3,), (4,), *pairs]:
        table = rng.normal(size=[len(values[variable]) for variable in scope])
        model.add_factor(scope, table if penalty is None else np.where(rng.random(table.shape) < 0.1, penalty, table))
    return model


@given(seeds)
def test_the_hungarian_method_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 30)
    costs = rng.integers(-20, 20, (count, count + rng.integers(4))) * rng.choice([1, 0.37])
    model = mi.FactorGraph([costs.shape[1]] * count)
    model.add_factor(range(count), mi.AllDifferent())
    matching, _ = form_of(model)
    costs = np.where(rng.random(costs.shape) < rng.choice([0, 0.5, 0.85]), math.inf, costs)
    labeling, bound, _ = solve_linear(matching, costs.ravel())
    try:
        best = costs[optimize.linear_sum_assignment(costs)].sum()
    except ValueError:
        assert (labeling, bound) == (None, math.inf)
    else:
        assert len(set(labeling)) == count
        assert (costs[range(count), labeling].sum(), bound) == pytest.approx((best, best), abs=1e-9)


@pytest.mark.parametrize("penalty", [None, math.inf, 1e18])
def test_the_bound_starts_at_gilmore_and_lawlers_and_stays_true(penalty):
    for seed in range(100):
        model = random_matching(seed, penalty)
        matching, form = form_of(model)
        optimum = all_energies(model).min()
        if matching is None or matching.is_linear:
            continue
        ascent = QuadraticBound(matching, form, cap=1e6)
        for number in range(6):
            list(ascent.ascend())
            assert ascent.bound <= optimum + 1e-12 * abs(optimum)
            # The reference also has a row for each pair without a table, which matters where candidates are few.
            if number == 0 and penalty is None and optimum < math.inf and seed % 4 == 0:
                assert ascent.bound >= rule_problems.gilmore_lawler(model) - 1e-9


def test_tabu_search_and_fusion_keep_a_matching_and_find_the_optimum():
    optima = tried = 0
    for seed in range(100):
        model = random_matching(seed)
        matching, form = form_of(model)
        rng = np.random.default_rng(seed)
        first, second = (solve_linear(matching, rng.random(len(matching.places)))[0] for _ in range(2))
        if first is None:
            continue
        assert model.energy(fused(matching, form, first, second)) <= min(map(model.energy, (first, second))) + 1e-12
        search = TabuSearch(tabu_tables(matching, form, cap=1e6), rng)
        search.start(first)
        search.advance(300)
        gain = search._walk.tally["best_energy"][0]
        assert model.energy(search.best) == pytest.approx(model.energy(first) + gain, abs=1e-4)
        tried += 1
        optima += model.energy(search.best) == pytest.approx(all_energies(model).min())
    assert tried > 80
    assert optima > 0.85 * tried  # With few candidates, swaps do not reach every matching.


def test_fusion_takes_the_better_half_of_each_labeling():
    model = mi.FactorGraph([4] * 4)
    model.add_factor(range(4), mi.AllDifferent())
    model.add_factors(range(4), 1 - np.eye(4))
    assert fused(*form_of(model), np.array([0, 1, 3, 2]), np.array([1, 0, 2, 3])).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("penalty", [None, math.inf, 1e18])
def test_auto_proves_small_matchings(penalty):
    for seed in range(40):
        model = random_matching(seed, penalty)
        plain = Plain(model.label_counts, [(model.scope(f), model.table(f)) for f in range(model.num_factors)])
        result = mi.solve(model, until_proved=True, max_iterations=1000)
        assert_sound(result, plain)
        assert result.status in ("optimal", "infeasible")


@pytest.mark.parametrize("as_rules", [False, True])
def test_a_matching_is_recognised_although_some_pairs_only_forbid(as_rules):
    rng = np.random.default_rng(0)
    flows = np.triu(rng.integers(3, size=(12, 12)), 1)
    model = rule_problems.quadratic_assignment(flows, rng.integers(1, 9, (12, 12)), as_rules)
    result = mi.solve(model, max_iterations=10)
    assert "assignment" in result.statistics
    assert rule_problems.gilmore_lawler(model) - 1e-6 <= result.bound <= result.energy < math.inf


@needs_public_data
def test_a_public_graph_matching():
    result = mi.solve(mi.read(PUBLIC / "families" / "qap_000.dd.xz"), max_iterations=60)
    assert -112.18 < result.bound <= result.energy == pytest.approx(-94.1772, abs=1e-4)
