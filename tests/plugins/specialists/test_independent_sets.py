"""The recognition of packings, and the search on them."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

import mapinterop as mi
from mapinterop_solvers._ilp.clique_cuts import CliqueSeparator
from mapinterop_solvers._independent_sets.graph import conflict_graph
from mapinterop_solvers._independent_sets.search import IndependentSetSearch
from structured import packing, planted_independent_set, searched, spin_glass
from truth import seeds


@given(seeds)
def test_the_heaviest_independent_set_is_the_optimum(seed):
    plain = packing(seed)
    graph = conflict_graph(plain.graph().arrays)
    sets = np.array(list(itertools.product([False, True], repeat=len(graph.gains))))
    sets = sets[~sets[:, graph.conflicts.ends].all(axis=2).any(axis=1)]
    heaviest = sets[(sets @ graph.gains).argmax()]
    assert plain.energy(graph.labeling_of(heaviest)) == pytest.approx(plain.optimum())
    assert plain.energy(graph.idle) - graph.gains[heaviest].sum() == pytest.approx(plain.optimum())


@given(seeds)
@settings(max_examples=30)
def test_the_search_finds_it_from_any_labeling(seed):
    plain = packing(seed)
    rng = np.random.default_rng(seed)
    search = IndependentSetSearch(conflict_graph(plain.graph().arrays), rng.integers(plain.counts), rng)
    assert plain.energy(searched(search, 10)) == pytest.approx(plain.optimum())


def test_the_search_finds_a_planted_set():
    model = planted_independent_set()
    graph = conflict_graph(model.arrays)
    assert model.energy(searched(IndependentSetSearch(graph, graph.idle, np.random.default_rng(0)), 100)) == -20


@pytest.mark.parametrize("table", [[[0, 0], [0, 0.5]], [[0, 0], [0, -1]], [[np.inf, 0], [0, np.inf]]])
def test_a_mild_penalty_a_reward_or_an_inequality_is_no_conflict(table):
    model = mi.FactorGraph([2] * 3)
    model.add_factors(range(3), np.array([0.0, -1.0]))
    model.add_factor((0, 1), [[0, 0], [0, np.inf]])
    assert conflict_graph(model.arrays) is not None
    model.add_factor((1, 2), table)
    assert conflict_graph(model.arrays) is None


def test_a_spin_glass_is_no_packing():
    assert conflict_graph(spin_glass(5).arrays) is None


@pytest.mark.parametrize("seed", range(6))
def test_clique_cuts_are_true_and_tighten_the_cover(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    graph = nx.gnp_random_graph(24, 0.65, seed=seed)
    weights = rng.integers(5, 10, 24)
    model = mi.FactorGraph([2] * 24)
    model.add_factors(range(24), np.column_stack([np.zeros(24), -weights]))
    model.add_factors(list(graph.edges), np.array([[0, 0], [0, np.inf]]))
    found = []
    broken = CliqueSeparator.broken

    def checked(separator, fractions):
        cliques, spent_ns = broken(separator, fractions)
        for cells in cliques:
            assert fractions[cells].sum() > 1
            assert all(graph.has_edge(u, v) for u, v in itertools.combinations(cells // 2, 2))
        found.extend(cliques)
        return cliques, spent_ns

    monkeypatch.setattr(CliqueSeparator, "broken", checked)
    result = mi.solve(model, "ilp")
    optimum = -max(weights[members].sum() for members in nx.find_cliques(nx.complement(graph)))
    assert (result.status, result.energy) == ("optimal", optimum)
    assert found
