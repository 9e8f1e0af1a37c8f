"""Rules as functions of a model: their costs, their checks, names of labels, and `violations`."""

import json
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mapinterop as mi
import ruled
from mapinterop.plugin import stored_rules
from truth import seeds


@pytest.mark.parametrize("kind", ruled.KINDS)
@given(seeds, st.sampled_from(ruled.PENALTIES))
def test_costs_are_those_of_the_definition(kind, seed, penalty):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 4, rng.integers(1, 5)).tolist())
    rule, cost = kind(rng, shape, penalty)
    expected = ruled.table_of(cost, shape)
    np.testing.assert_allclose(rule.table(shape), expected, rtol=1e-9, atol=1e-12)
    assert rule.lower_bound(shape) <= expected.min() + 1e-12
    again = stored_rules()[type(rule).__name__](**json.loads(json.dumps(rule.parameters())))
    assert again == rule == pickle.loads(pickle.dumps(rule))
    np.testing.assert_array_equal(again.table(shape), rule.table(shape))


def test_a_sum_that_misses_its_range_only_by_rounding_is_within_it():
    terms = [[0, 0.1], [0, 0.2]]
    assert mi.Linear(terms, 0, 0.3).table((2, 2)).max() == 0
    assert mi.Linear(terms, 0, 0.3 - 1e-12).table((2, 2))[1, 1] == math.inf
    assert mi.Linear([[0, 2**50], [0, 1]], 0, 2**50).table((2, 2))[1, 1] == math.inf


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mi.Sparse([0, 1], [1]), r"write one row as \[\[0, 1\]\]"),
        (lambda: mi.Sparse([[0, 1], [0]], [1, 1]), "rows of equal length"),
        (lambda: mi.Sparse([[0, 1], [1, 1], [0, 1]], [1, 2, 3]), "rows 0 and 2 are the same"),
        (lambda: mi.Sparse([[0, -1]], [1]), "whole numbers from 0"),
        (lambda: mi.Sparse([[0, 1]], [1, 2]), "1 labelings came with 2 costs"),
        (lambda: mi.Sparse([[0, 1]], [math.nan]), "without NaN"),
        (lambda: mi.Sparse([[0, 1]], [1], -math.inf), "the default must be"),
        (lambda: mi.Sparse([[0, 3]], [1]), "factor 0: Sparse: row 0 has the label 3 at position 1"),
        (lambda: mi.Sparse([[0, 1, 0]], [1]), "3 labels, and the scope 2"),
        (lambda: mi.Sparse([[0, "red"]], [1]), "'red' at position 1"),
        (lambda: mi.AllDifferent(-1), "at least 0"),
        (lambda: mi.AllDifferent(metric="cubic"), "one of linear, quadratic"),
        (lambda: mi.AllDifferent(free_label=3), "no variable of the scope has the label 3"),
        (lambda: mi.AllDifferent(free_label=-1), "free_label must be"),
        (lambda: mi.AllDifferent(values=[[0, 1], [0, 0.5, 1]]), "whole numbers"),
        (lambda: mi.AllDifferent(values=[[0, 1], [0, 1]]), "has the length 2, but its variable has 3"),
        (lambda: mi.Count(0, 2, 1), "give low and then high"),
        (lambda: mi.Count(0, "1", 2), "low must be a number"),
        (lambda: mi.Count(0, 0, 1, math.nan), "penalty must be a number"),
        (lambda: mi.Count("red", 0, 1), "'red' is no label of any variable"),
        (lambda: mi.Linear([[0, 1]], 0, 1), "1 entries for 2 variables"),
        (lambda: mi.Linear([1, 2], 0, 1), "entry 0 of terms must be a flat sequence"),
        (lambda: mi.Linear([[0, math.inf], [0, 0, 0]], 0, 1), "forbid a label with a unary"),
        (lambda: mi.Cardinality({0: (2, 1)}), "0 <= low <= high"),
        (lambda: mi.Cardinality([(0, 0, 1), (0, 1, 1)]), "listed twice"),
        (lambda: mi.NoisyMax([[[1, 0], [2, 0], [0, 1]]]), "a probability for each"),
        (lambda: mi.NoisyMax([[[1, 0, 0]] * 3]), "must start with the child, which has 3"),
        (lambda: mi.Regular([(0, 0)], [0], [0]), "each transition is a row"),
        (lambda: mi.Regular([(0, 0, -1)], [0], [0]), "a state must be"),
        (lambda: mi.Regular([(0, 0, 0, -1)], [0], [0], 1, edits=True), "cost at least 0"),
    ],
)
def test_mistakes_are_named_and_leave_the_model_unchanged(make, message):
    model = mi.FactorGraph([2, 3])
    with pytest.raises(mi.ModelError, match=message):
        model.add_factor((0, 1), make())
    assert (model.num_factors, model.arrays.custom) == (0, ())


def test_a_rule_keeps_its_own_copy_of_its_arguments():
    terms = np.array([[0.0, 1.0], [0.0, 1.0]])
    rule = mi.Linear(terms, 0, 1)
    terms[:] = 0
    assert rule.table((2, 2))[1, 1] == math.inf


def test_names_do_for_variables_and_labels():
    states = [["red", "green", "none"], ["green", "red", "none"], ["red", "green", "none"]]
    model = mi.FactorGraph([3] * 3, variable_names=["a", ("b", 1), "c"], state_names=states)
    model.add_factor(["a", ("b", 1), "c"], mi.Count("red", 1, 1))
    model.add_factors([("a", "c"), (("b", 1), "c")], mi.Sparse([["green", "none"]], 5))
    model.add_factor(("a", "c"), mi.AllDifferent(7, free_label="none"))
    model.add_factor(("c", "a"), mi.Regular([(0, "none", 0), (0, "green", 0), (0, "red", 0, 0.5)], [0], [0]))
    model.add_factor(("a", "c"), mi.Cardinality({"none": (0, 1)}, 100))
    assert model.energy(["red", "red", "none"]) == math.inf
    assert model.energy(["green", "red", "none"]) == 5
    assert model.energy({"a": "red", ("b", 1): "green", "c": "none"}) == 5.5
    assert model.energy(["green", "red", "green"]) == 7
    assert model.energy(["none", 1, "none"]) == 100
    assert model.violations(mi.solve(model).assignment) == []
    with pytest.raises(mi.ModelError, match="other numbers in other variables"):
        model.add_factor([0, 1], mi.AllDifferent(free_label="red"))
    with pytest.raises(mi.ModelError, match="no variable 'd'"):
        model.add_factor(["a", "d"], mi.AllDifferent())
    with pytest.raises(mi.ModelError, match="no label for the variable 'c'"):
        model.violations({"a": "red", ("b", 1): "red"})


def test_violations_are_forbidden_entries_and_broken_rules(cli):
    model = mi.FactorGraph([2] * 3)
    model.add_factor(0, [3, math.inf])
    model.add_factor((0, 1), mi.Potts(4))
    model.add_factor((0, 1, 2), mi.Count(1, 1, 2, penalty=2))
    model.add_factor((1, 2), mi.Sparse([[0, 0], [1, 1]], [6, math.inf]))
    model.add_factor((0, 2), mi.Regular([(0, 0, 0, 1), (0, 1, 1)], [0], [0, 1], penalty=9))
    assert [model.violations(labels) for labels in ([0, 1, 0], [0, 0, 0], [1, 1, 1])] == [[], [2], [0, 2, 3, 4]]
    mi.write(model, "m.h5")
    assert json.loads(cli("evaluate", "m.h5", "0,0,0", "--json").stdout) == {"energy": 13, "broken_factors": [2]}
    assert json.loads(cli("evaluate", "m.h5", "0,1,0", "--json").stdout) == {"energy": 9}


def test_a_solve_of_tables_imports_no_kind_of_rule():
    code = "import sys, mapinterop as mi; mi.solve(mi.generate.grid(3, 3, 3)); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "mapinterop._rules.rule" in loaded
    assert not loaded & {kind.__module__ for kind in stored_rules().values()}
