"""Merging tied variables, the tree decomposition, and annealing along it."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

import mapinterop as mi
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import factor_costs, tabular_of
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._presolve.ties import Substitution, ties_of
from mapinterop_solvers._regions import decomposition
from mapinterop_solvers._regions.search import RegionProblem, RegionSearch
from structured import frequencies, searched
from truth import Plain, assert_sound, random_model, seeds


def tabular(model):
    return tabular_of(Problem(model.arrays).lowered())


def with_ties(seed):
    """Ties in chains, stars and cycles, under tables on up to three variables."""
    rng = np.random.default_rng(seed)
    plain = Plain([3] * 7)
    for _ in range(10):
        scope = rng.choice(7, rng.integers(1, 4), replace=False)
        plain.add(scope, rng.normal(size=[3] * len(scope)))
    for _ in range(rng.integers(1, 7)):
        is_allowed = np.eye(3, dtype=bool)[rng.permutation(3)]
        plain.add(rng.choice(7, 2, replace=False), np.where(is_allowed, rng.normal(size=(3, 3)), np.inf))
    return plain


@given(seeds)
def test_merging_keeps_every_finite_labeling_and_its_energy(seed):
    plain = with_ties(seed)
    model = tabular(plain.graph())
    ties = ties_of(model)
    if ties is not None:
        merged = Substitution(model, ties)
        assert len(merged.model.labels) < 7
        labelings = [np.array(labeling) for labeling in np.ndindex(*merged.model.labels)]
        energies = np.array([factor_costs(merged.model, labeling).sum() for labeling in labelings])
        np.testing.assert_allclose(energies, [plain.energy(merged.lift(labeling)) for labeling in labelings])
        assert np.isfinite(energies).sum() == np.isfinite(plain.energies()).sum()
        assert all((merged.project(merged.lift(labeling)) == labeling).all() for labeling in labelings)
    assert_sound(mi.solve(plain.graph()), plain)


@pytest.mark.parametrize("allowed", [[[1, 0], [1, 0]], [[1, 1], [0, 1]], [[1, 0], [0, 0]]])
def test_a_table_that_is_not_one_to_one_ties_nothing(allowed):
    model = mi.FactorGraph([2, 2])
    model.add_factor((0, 1), np.where(allowed, 0, np.inf))
    assert ties_of(tabular(model)) is None


def test_a_formula_survives_merging_elsewhere():
    model = mi.FactorGraph([20] * 4)
    model.add_factor((0, 1), np.where(np.eye(20)[::-1], 0, np.inf))
    model.add_factor((2, 3), mi.TruncatedLinear(2, 5))
    source = tabular(model)
    merged = Substitution(source, ties_of(source))
    assert factor_costs(merged.model, np.array([3, 7, 9])).sum() == 4
    assert merged.lift(np.array([3, 7, 9])).tolist() == [3, 16, 7, 9]


@pytest.mark.parametrize("most_neighbours", [2, 48])
@pytest.mark.parametrize("seed", range(8))
def test_the_clusters_are_a_tree_decomposition(monkeypatch, seed, most_neighbours):
    monkeypatch.setattr(decomposition, "_MOST_NEIGHBOURS", most_neighbours)
    graph = nx.gnp_random_graph(30, 0.12, seed=seed)
    model = mi.FactorGraph([3] * 30)
    model.add_factors(list(graph.edges), np.eye(3))
    found = decomposition.TreeDecomposition(tabular(model), np.random.default_rng(seed))
    tree = nx.from_dict_of_lists(dict(enumerate(found.neighbours)))
    assert nx.is_tree(tree)
    assert all(any({u, v} <= cluster for cluster in found.clusters) for u, v in graph.edges)
    for variable in graph:
        assert nx.is_connected(tree.subgraph(k for k, cluster in enumerate(found.clusters) if variable in cluster))


@given(seeds)
@settings(max_examples=25)
def test_the_search_finds_the_optimum_of_small_models(seed):
    plain = random_model(seed, wide=True, forbidden=0.2 * (seed % 2), tidy=True)
    model = tabular(plain.graph())
    rng = np.random.default_rng(seed)
    start = mi.solve(plain.graph(), "icm").labeling.astype(np.int64)
    best = searched(RegionSearch(RegionProblem(model, start, rng), start, rng), 30)
    assert plain.energy(best) == pytest.approx(plain.optimum())


def test_the_search_finds_planted_frequencies_once_the_twins_are_merged():
    model = frequencies(cells=8, links=9, labels=20)
    rng = np.random.default_rng(0)
    reduced = ReducedModel(tabular(model), mi.solve(model, "icm").labeling.astype(np.int64))
    reduced.merge_ties()
    assert len(reduced.labeling) == model.num_variables / 2
    search = RegionSearch(RegionProblem(reduced.model, reduced.labeling, rng), reduced.labeling, rng)
    assert model.energy(reduced.lift(reduced.labeling)) > 100
    assert model.energy(reduced.lift(searched(search, 400))) == 0
