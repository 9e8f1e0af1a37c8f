"""The lazy flipper, brute force, persistency and the relaxed solution, against tables of all energies."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mapinterop as mi
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import tabular_of
from mapinterop_solvers._moves.flips import PairFlips
from mapinterop_solvers._moves.move import SearchSpace
from truth import Plain, assert_sound, lp_optimum, random_model, seeds


def best_change(energies, labeling, variables):
    return energies[tuple(slice(None) if v in variables else label for v, label in enumerate(labeling))].min()


@given(seeds, st.sampled_from([1, 2, 3, 7]), st.booleans(), st.sampled_from([0, 0.1]))
def test_no_connected_set_and_no_scope_can_gain(seed, size, scopes, forbidden):
    plain, batches = random_model(seed, order=3, forbidden=forbidden), []
    result = mi.solve(plain.graph(), "flip", size=size, scopes=scopes, record=batches.append)
    assert_sound(result, plain)
    graph, energies = nx.empty_graph(len(plain.counts)), plain.energies()
    graph.add_edges_from(pair for scope, _ in plain.factors for pair in itertools.combinations(scope, 2))
    sets = [
        some
        for k in range(size)
        for some in itertools.combinations(graph, k + 1)
        if nx.is_connected(graph.subgraph(some))
    ]
    for variables in sets + [scope for scope, _ in plain.factors if scopes]:
        assert result.energy == np.inf or best_change(energies, result.labeling, variables) >= result.energy - 1e-9
    assert size < 7 or result.energy == pytest.approx(plain.optimum())
    labeling = np.zeros(len(plain.counts), int)
    for changes in batches:
        for step in np.unique(changes.steps):
            own = changes.steps == step
            labeling[changes.variables[own]] = changes.labels[own]
            assert changes.energies[own][-1] == pytest.approx(plain.energy(labeling))
    assert plain.energy(labeling) == pytest.approx(result.energy)


def test_the_move_flips_pairs_of_a_dense_model():
    rng, model = np.random.default_rng(0), mi.FactorGraph([2] * 60)
    model.add_factors(np.column_stack(np.triu_indices(60, 1)), rng.normal(size=(1770, 2, 2)))
    space = SearchSpace(tabular_of(Problem(model.arrays).lowered()), np.zeros(60, int), TableBudget(1e6), rng)
    work = PairFlips.for_space(space)[0].run(space.best.copy())
    with pytest.raises(StopIteration) as end:
        [next(work) for _ in range(1000)]
    found = end.value.value
    assert min(
        model.energy(found ^ np.isin(range(60), pair)) for pair in itertools.combinations(range(60), 2)
    ) > model.energy(found)


@given(seeds, st.sampled_from([0, 0.3]))
def test_brute_force_finds_the_first_optimum(seed, forbidden):
    plain = random_model(seed, order=3, forbidden=forbidden)
    result = mi.solve(plain.graph(), "brute")
    assert_sound(result, plain)
    assert result.status in ("optimal", "infeasible")
    assert np.ravel_multi_index(result.labeling, plain.counts, order="F") == plain.energies().ravel("F").argmin()


def potts_model(seed):
    rng, plain = np.random.default_rng(seed), Plain(np.random.default_rng(seed).integers(2, 5, 7).tolist())
    for v, count in enumerate(plain.counts):
        plain.add((v,), rng.integers(8, size=count) if seed % 2 else 8 * rng.random(count))
    for u, v in itertools.combinations(range(7), 2):
        if rng.random() < 0.5:
            plain.add((u, v), rng.integers(4) * (1 - np.eye(plain.counts[u], plain.counts[v])) + rng.integers(3))
    return plain


@given(seeds, st.booleans())
def test_persistent_labels_are_an_optimums(seed, is_potts):
    plain = potts_model(seed) if is_potts else random_model(seed, order=3, forbidden=0.05)
    result = mi.solve(plain.graph(), "persistency")
    fixed = {v: result.labeling[v] for v in np.flatnonzero(result.persistent)}
    assert plain.optimum(fixed) == pytest.approx(plain.optimum())


def test_kovtuns_test_decides_what_no_single_variable_shows():
    model = mi.FactorGraph([3] * 20)
    model.add_factors(range(20), [1, 0, 1])
    model.add_factors([(v, (v + 1) % 20) for v in range(20)], mi.Potts(10))
    result = mi.solve(model, "persistency")
    assert (result.persistent.all(), result.energy) == (True, 0)


@given(seeds)
def test_strongly_persistent_labels_are_in_every_optimum(seed):
    rng, plain = np.random.default_rng(seed), Plain([2] * 7)
    for scope in [(v,) for v in range(7)] + [rng.choice(7, 2, replace=False) for _ in range(9)]:
        plain.add(scope, rng.integers(3, size=[2] * len(scope)))
    result, optima = mi.solve(plain.graph(), "qpbo", strong=True), np.argwhere(plain.energies() == plain.optimum())
    assert_sound(result, plain)
    assert (optima == result.labeling)[:, result.persistent].all()
    assert result.bound == pytest.approx(mi.solve(plain.graph(), "qpbo").bound)


@pytest.mark.parametrize("seed", range(12))
def test_fractions_are_those_of_an_optimal_relaxed_solution(seed):
    plain = random_model(seed, forbidden=0.1 * (seed % 2), tidy=True)
    result = mi.solve(plain.graph(), "ilp", relaxed=True, target_gap=0)
    if result.status != "infeasible":
        assert [weights.sum() for weights in result.fractions] == pytest.approx([1] * len(plain.counts))
        for v, weights in enumerate(result.fractions):
            plain.add((v,), np.where(weights > 1e-9, 0, np.inf))
    assert lp_optimum(plain) == pytest.approx(result.bound, abs=1e-6)


def test_single_moves_follow_the_order_given():
    model, seen = mi.FactorGraph([4]), []
    model.add_factor((0,), [3, 2, 1, 0])
    mi.solve(model, "expansion", one_move=True, order=[1, 3, 2], callback=lambda now: seen.append(now.labeling[0]))
    assert seen == [1, 3, 3, 3, 3]
    assert mi.solve(model, "fusion", proposals="up-down", one_move=True).trace.energy.tolist() == [2, 2, 1, 1, 0, 0, 0]
    with pytest.raises(mi.OptionError, match="from 0 to 3"):
        mi.solve(model, "expansion", order=[4])
