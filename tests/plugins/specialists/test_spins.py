"""The search on binary quadratic models, against brute force and elimination."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings

import mapinterop as mi
from mapinterop_solvers._models.graphs import WeightedGraph
from mapinterop_solvers._spins.minors import Minor, resolved
from mapinterop_solvers._spins.replicas import Replicas
from mapinterop_solvers._spins.search import SpinSearch
from mapinterop_solvers._spins.system import spin_system
from structured import cut_weights, finished, searched, signed_graph, spin_glass
from truth import all_energies, random_model, seeds


def all_spins(nodes):
    return np.array(list(itertools.product([False, True], repeat=nodes)), bool).reshape(2**nodes, nodes)


@given(seeds)
@settings(max_examples=200)
def test_exact_reductions_keep_the_optimum(seed):
    graph = signed_graph(seed, 11)
    minor = Minor(graph)
    core = minor.remainder()
    candidates = all_spins(core.nodes)
    lifted = minor.lift(candidates[cut_weights(core, candidates).argmin()], seed)
    assert graph.cut_weight(lifted) == pytest.approx(cut_weights(graph, all_spins(11)).min())


@given(seeds)
def test_a_minor_never_makes_spins_worse(seed):
    rng = np.random.default_rng(seed)
    graph = signed_graph(seed, 60, density=rng.uniform(0.05, 0.8))
    spins = rng.random(60) < 0.5
    for _ in range(5):
        found, _ = resolved(graph, spins, 0.5, rng)
        assert graph.cut_weight(found) <= graph.cut_weight(spins) + 1e-9
        spins = found


@given(seeds)
def test_a_graph_of_treewidth_three_is_solved_at_once(seed):
    ends = np.array([(u, v) for v in range(12) for u in range(max(0, v - 3), v)])
    graph = WeightedGraph(12, ends, np.random.default_rng(seed).normal(size=len(ends)))
    minor = Minor(graph)
    assert not minor.is_left.any()
    assert graph.cut_weight(minor.lift(np.empty(0, bool))) == pytest.approx(cut_weights(graph, all_spins(12)).min())


def test_the_replicas_sample_the_boltzmann_distribution():
    graph = signed_graph(0, 5, density=1)
    replicas = Replicas(graph, np.random.default_rng(0))
    samples = np.concatenate([finished(replicas.annealed(np.zeros(5, bool), np.full(30, 0.6))) for _ in range(400)])
    unit = np.sqrt(np.median(np.bincount(graph.ends.ravel(), np.repeat(graph.weights**2, 2))))
    energies = cut_weights(graph, all_spins(5))
    expected = np.average(energies, weights=np.exp(-energies / (0.6 * unit)))
    assert cut_weights(graph, samples).mean() == pytest.approx(expected, abs=0.05 * energies.std())


@given(seeds)
@settings(max_examples=25)
def test_the_search_finds_the_optimum_of_any_binary_pairwise_model(seed):
    rng = np.random.default_rng(seed)
    model = mi.FactorGraph(rng.choice([1, 2], 12, p=[0.1, 0.9]))
    model.add_factor((), 3.0)
    for _ in range(90):
        scope = rng.choice(12, rng.choice([1, 2, 2, 2]), replace=False)
        is_formula = len(scope) == 2 and rng.random() < 0.3
        model.add_factor(scope, mi.Potts(rng.normal()) if is_formula else rng.normal(size=model.label_counts[scope]))
    best = searched(SpinSearch(spin_system(model.arrays), np.zeros(12, np.int64), rng), 10)
    assert model.energy(best) == pytest.approx(all_energies(model).min())


@pytest.mark.parametrize("field", [0, 0.1, 1])
def test_recombination_finds_the_ground_state_of_a_lattice(field):
    model = spin_glass(14, field=field)
    best = searched(SpinSearch(spin_system(model.arrays), np.zeros(196, np.int64), np.random.default_rng(0)), 60)
    assert model.energy(best) == pytest.approx(mi.solve(model, "exact").energy)


def test_other_models_are_no_spin_systems():
    forbidding = spin_glass(3)
    forbidding.add_factor((0, 8), mi.Potts(np.inf))
    wide = spin_glass(3)
    wide.add_factor((0, 4, 8), mi.Potts(1))
    for model in (forbidding, wide, random_model(0, wide=True).graph()):
        assert spin_system(model.arrays) is None
