"""The parts of the multicut solver, against the list of all partitions."""

import itertools
from unittest.mock import patch

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

import mapinterop as mi
from mapinterop_solvers._models.graphs import WeightedGraph
from mapinterop_solvers._multicut import dense_annealing, persistency, sparse_annealing
from mapinterop_solvers._multicut.best_partition import BestPartition, Pulls
from mapinterop_solvers._multicut.contraction import contracted
from mapinterop_solvers._multicut.cycle_packing import CyclePacking
from mapinterop_solvers._multicut.graph import CutGraph, cut_graph
from mapinterop_solvers._multicut.kernighan_lin import KernighanLin
from mapinterop_solvers._multicut.persistency import ReducedCutGraph
from structured import cut_weights, finished, partitions, signed_graph
from truth import awkward, family_models, hazards, seeds

EVERY_PARTITION = partitions(8)


def reduced_as_far_as_possible(graph):
    reduced = ReducedCutGraph(as_cut_graph(graph))
    with patch.object(persistency, "_WORTH_A_COPY", 0):
        finished(reduced.reduce())
    return reduced


def as_cut_graph(graph):
    return CutGraph(*graph, floor=0.0, hyperedges=(), pins=np.empty((0, 2), np.int64))


def conflict_costs(graph, rows):
    is_cut = rows[:, graph.ends[:, 0]] != rows[:, graph.ends[:, 1]]
    return np.where(is_cut == (graph.weights > 0), np.abs(graph.weights), 0).sum(axis=1)


def signed_grid(seed, side=7):
    pairs = awkward.grid_pairs(side)
    return WeightedGraph(side**2, pairs, np.random.default_rng(seed).normal(0.2, size=len(pairs)))


@given(seeds)
@settings(max_examples=400)
def test_persistency_keeps_the_optimum(seed):
    rng = np.random.default_rng(seed)
    graph = signed_graph(seed, 8)
    graph.weights[rng.random(len(graph.weights)) < rng.choice([0, 0.2])] *= rng.choice([1e18, np.inf])
    optimum = conflict_costs(graph, EVERY_PARTITION).min()
    reduced = reduced_as_far_as_possible(graph)
    rows = partitions(reduced.graph.nodes)
    costs = reduced.graph.floor + conflict_costs(reduced.graph, rows)
    assert costs.min() == pytest.approx(optimum, rel=1e-12)
    assert conflict_costs(graph, reduced.lift(rows[costs.argmin()])[None]) == pytest.approx(optimum, rel=1e-12)


def test_persistency_joins_twins_that_no_single_edge_holds_together():
    ends = np.array([(0, 1), *((twin, other) for twin in (0, 1) for other in range(2, 8)), (2, 3), (4, 5), (6, 7)])
    weights = np.array([1.0, *np.tile([1.0, -1.0], 6), 0.5, 0.5, 0.5])
    reduced = reduced_as_far_as_possible(WeightedGraph(8, ends, weights))
    assert len(set(reduced.lift(np.arange(reduced.graph.nodes))[:2])) == 1


@given(seeds)
@settings(max_examples=200)
def test_a_packing_gives_a_true_bound_that_is_positive_if_any_cycle_is_conflicted(seed):
    graph = signed_graph(seed, 8)
    packing = CyclePacking(graph)
    finished(packing.run())
    optimum = conflict_costs(graph, EVERY_PARTITION).min()
    assert packing.bound <= optimum
    assert (packing.bound > 0) == (optimum > 0)


def test_a_packing_closes_a_cycle_of_any_length():
    ends = np.column_stack([np.arange(500), np.roll(np.arange(500), 1)])
    packing = CyclePacking(WeightedGraph(500, ends, np.append(-3.0, np.linspace(2, 9, 499))))
    finished(packing.run())
    assert packing.bound == pytest.approx(2)


@pytest.mark.parametrize("seed", range(10))
def test_contraction_is_greedy(seed):
    graph = signed_grid(seed)
    parts = np.arange(49)
    while True:
        pulls = np.zeros((49, 49))
        np.add.at(pulls, tuple(np.sort(parts[graph.ends]).T), graph.weights)
        low, high = np.unravel_index(np.triu(pulls, 1).argmax(), pulls.shape)
        if low == high:
            break
        parts[parts == high] = low
    found, _ = contracted(graph)
    assert ((found[:, None] == found) == (parts[:, None] == parts)).all()


@given(seeds)
def test_after_kernighan_lin_no_move_of_a_node_and_no_join_gains(seed):
    graph = signed_graph(seed, 14)
    start = np.random.default_rng(seed).integers(4, size=14)
    parts = finished(KernighanLin(graph).improved(start))
    labels = range(parts.max() + 2)
    moved = [np.where(np.arange(14) == node, part, parts) for node, part in itertools.product(range(14), labels)]
    joined = [np.where(parts == a, b, parts) for a, b in itertools.combinations(labels, 2)]
    assert graph.cut_weight(parts) <= cut_weights(graph, np.array([start, *moved, *joined])).min() + 1e-9


def test_kernighan_lin_moves_a_group_that_no_single_node_would_leave():
    inner = [(u, v) for first in (0, 4, 8) for u, v in itertools.combinations(range(first, first + 4), 2)]
    ends = np.array([*inner, (3, 4), (7, 8), (0, 11)])
    graph = WeightedGraph(12, ends, np.array([5.0] * 18 + [1, 2, -9]))
    parts = finished(KernighanLin(graph).improved(np.repeat([0, 0, 1], 4)))
    assert graph.cut_weight(parts) == 1 - 9


def test_fusion_is_never_worse_than_either_partition_and_often_better():
    gains = 0
    for seed in range(20):
        graph = signed_grid(seed, side=12)
        rng = np.random.default_rng(seed)
        one, other = (contracted(graph._replace(weights=graph.weights + rng.normal(0, 0.5, 264)))[0] for _ in range(2))
        best = BestPartition(Pulls(as_cut_graph(graph)), one)
        finished(best.fuse(other))
        gain = min(graph.cut_weight(one), graph.cut_weight(other)) - graph.cut_weight(best.parts)
        assert gain >= 0
        gains += gain > 1e-9
    assert gains >= 15


@pytest.mark.parametrize("is_dense", [False, True])
def test_annealing_nearly_always_finds_the_best_of_few_partitions(is_dense):
    start = np.arange(8)
    temperatures = np.geomspace(4 if is_dense else 1, 0.05, 2000)
    successes = 0
    for seed in range(30):
        graph = signed_graph(seed, 8, density=1)
        rng = np.random.default_rng(seed)
        if is_dense:
            run = dense_annealing.annealed(dense_annealing.weight_matrix(graph, 1), start, 8, temperatures, rng)
        else:
            run = sparse_annealing.annealed(graph.adjacency(), start, np.arange(8), temperatures, rng)
        successes += graph.cut_weight(finished(run)) == pytest.approx(cut_weights(graph, EVERY_PARTITION).min())
    assert successes >= (27 if is_dense else 20)


@pytest.mark.parametrize("seed", range(4))
def test_communities_beat_louvain(seed):
    model, graph = family_models.communities(seed)
    louvain = [nx.community.modularity(graph, nx.community.louvain_communities(graph, seed=k)) for k in range(20)]
    assert -mi.solve(model, max_iterations=25, threads=2).energy >= max(louvain) - 1e-9
    assert -mi.solve(model, "multicut", until="moves").energy >= np.median(louvain)


def test_a_graph_too_large_for_a_program_still_gets_a_bound(monkeypatch):
    model = hazards.signed_grid(side=48)
    optimum = mi.solve(model).energy
    floor = cut_graph(model.arrays).floor
    monkeypatch.setattr("mapinterop_solvers._multicut.stages.PROGRAM_ENTRIES", 10)
    result = mi.solve(model, "multicut")
    assert result.status == "converged"
    assert floor + 0.8 * (optimum - floor) < result.bound < optimum


@pytest.mark.parametrize("penalty", [1e18, 1e200, np.inf])
@pytest.mark.parametrize("is_dense", [False, True])
def test_moves_end_and_keep_to_huge_weights(penalty, is_dense):
    graph = signed_graph(0, 30, density=1) if is_dense else signed_grid(0, side=12)
    model = family_models.multicut(*graph)
    model.add_factor((0, 5), mi.Potts(0, equal=penalty))
    model.add_factor((5, 9), mi.Potts(penalty))
    assert mi.solve(model, "multicut", until="moves").energy < 0
    model.add_factor((0, 9), mi.Potts(penalty))
    assert mi.solve(model, "multicut", until="moves", max_iterations=500).status != "iteration_limit"
