"""Building a `FactorGraph`, and the errors for what is no model."""

import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

import mapinterop as mi
from truth import random_model, seeds


@given(seeds)
def test_energy_is_the_sum_of_the_tables(seed):
    plain = random_model(seed, order=4, forbidden=0.05)
    labeling = np.random.default_rng(seed).integers(plain.counts)
    model = pickle.loads(pickle.dumps(plain.graph()))
    assert model.energy(labeling) == pytest.approx(plain.energy(labeling))
    assert [model.scope(f) for f in range(model.num_factors)] == [scope for scope, _ in plain.factors]


def test_shared_parametric_and_float32_functions_stay_so():
    model = mi.FactorGraph([3, 3, 3, 500])
    model.add_factors([(0, 1), (1, 2)], np.eye(3, dtype=np.float32))
    model.add_factors([(0, 3), (3, 1)], mi.TruncatedQuadratic(-2, 10))
    assert (len(model.arrays.values32), len(model.arrays.values)) == (9, 2)
    assert model.table(1).dtype == np.float32
    assert model.function(3) == mi.TruncatedQuadratic(-2, 10)
    assert model.energy([1, 1, 0, 4]) == 1 + 0 - 18 - 18
    assert model.energy([0, 1, 1, 499]) == 0 + 1 - 20 - 20


def test_tables_are_copied_and_factors_can_follow_a_query():
    model, table = mi.FactorGraph([2]), np.array([1.0, 2.0])
    for count in range(1, 600):
        model.add_factor(0, table)
        if count % 277 == 0:
            assert model.energy([1]) == 2 * count
    table[:] = 0
    assert model.energy([1]) == 2 * 599


@pytest.mark.parametrize(
    ("scope", "table", "words"),
    [
        ((0, 1), np.zeros((3, 2)), r"shape \(2, 3\), not \(3, 2\)"),
        ((0,), np.zeros((2, 3)), r"shape \(2,\)"),
        ((0, 0), np.zeros((2, 2)), "twice"),
        ((0, 2), np.zeros((2, 2)), "variable 2"),
        ((-1,), np.zeros(3), "variable -1"),
        ((0.5,), np.zeros(2), "integers"),
        ((0,), [0, np.nan], "nan"),
        ((0,), [0, -np.inf], "-inf"),
        ((0,), ["a", "b"], "real numbers"),
        ((0,), mi.TruncatedLinear(1), "takes 2"),
    ],
)
def test_a_bad_factor_is_refused_and_leaves_no_trace(scope, table, words):
    model = mi.FactorGraph([2, 3])
    with pytest.raises(mi.ModelError, match=words):
        model.add_factor(scope, table)
    assert model.num_factors == len(model.arrays.values) == 0


@pytest.mark.parametrize("labeling", [[0], [0, 3], [-1, 0], [0.5, 0], [[0, 0]]])
def test_a_bad_labeling_is_refused(labeling):
    with pytest.raises(mi.ModelError):
        mi.FactorGraph([2, 3]).energy(labeling)


def test_evidence_leaves_the_model_alone():
    model = mi.FactorGraph([2, 3])
    observed = model.with_evidence({1: 2})
    assert (observed.energy([0, 2]), observed.energy([0, 1]), model.energy([0, 1])) == (0, np.inf, 0)


@given(seeds)
def test_networkx_round_trip_keeps_energies(seed):
    plain = random_model(seed, forbidden=0.05)
    labeling = np.random.default_rng(seed).integers(plain.counts)
    assert mi.from_networkx(mi.to_networkx(plain.graph())).energy(labeling) == pytest.approx(plain.energy(labeling))


def test_networkx_names_directions_and_refusals():
    graph = nx.DiGraph()
    graph.add_node("a", labels=2)
    graph.add_node("b", costs=[0, 0, 10], states=["x", "y", "z"])
    graph.add_edge("b", "a", costs=[[1, 2], [3, 4], [5, 6]])
    model = mi.from_networkx(graph)
    assert (model.variable_names, model.state_names[1], model.energy([0, 2])) == (("a", "b"), ("x", "y", "z"), 15)
    graph.add_edge("a", "c")
    with pytest.raises(mi.ModelError, match="node 'c'"):
        mi.from_networkx(graph)
    triple = mi.FactorGraph([2] * 3)
    triple.add_factor((0, 1, 2), mi.Potts())
    with pytest.raises(mi.ModelError, match="pairwise"):
        mi.to_networkx(triple)
