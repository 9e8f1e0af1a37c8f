"""`auto` solves the easy connected components first, and goes on with the others."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mapinterop as mi
from mapinterop_solvers._auto.methods import components as method
from mapinterop_solvers._exact import small_components
from mapinterop_solvers._models.budget import TableBudget
from truth import Plain, assert_sound, components, random_model, seeds, varied_model


def random_function(rng, shape):
    weight = rng.choice([rng.normal(), abs(rng.normal()), 0.0])
    cap = rng.choice([-1, 0, 1.5, 2, 5, np.inf])
    table = np.where(rng.random(shape) < rng.choice([0, 0.15]), rng.choice([np.inf, 1e18]), rng.normal(size=shape))
    functions = [table, table.astype(np.float32), mi.Potts(weight, equal=rng.choice([0, rng.normal(), np.inf]))]
    if len(shape) == 2:
        functions += [mi.TruncatedLinear(weight, cap), mi.TruncatedQuadratic(weight, cap)]
    return functions[rng.integers(len(functions))]


def random_forest(seed):
    """Every kind of function, on scopes of up to three variables in any order, with unlike label counts."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 6, rng.integers(1, 8)).tolist()
    model = mi.FactorGraph(counts)
    plain = Plain(counts)
    waiting = rng.permutation(len(counts)).tolist()
    reached = [waiting.pop()]
    scopes = [[variable] for variable in rng.integers(len(counts), size=len(counts))]
    while waiting:
        children = [waiting.pop() for _ in range(min(len(waiting), rng.choice([1, 1, 2])))]
        if rng.random() < 0.9:
            scopes.append(rng.permutation([rng.choice(reached), *children]))
        reached += children
    for scope in scopes:
        model.add_factor(scope, random_function(rng, tuple(counts[v] for v in scope)))
        plain.add(scope, model.table(-1))
    return model, plain


@settings(max_examples=1500)
@given(seeds, st.booleans())
def test_a_forest_goes_straight_to_dynamic_programming(seed, observe):
    model, plain = random_forest(seed)
    evidence = {0: seed % plain.counts[0]} if observe else None
    result = mi.solve(model, evidence=evidence)
    assert_sound(result, plain, evidence)
    assert result.status in ("optimal", "infeasible")
    assert result.energy == pytest.approx(plain.optimum(evidence), rel=1e-12, abs=1e-12)
    assert set(result.statistics) <= {"set-up", "multicut", "components", "finish"} or "multicut" in result.statistics


@pytest.mark.parametrize("function", [mi.Potts(0.7), mi.TruncatedLinear(0.1), mi.TruncatedQuadratic(0.01, 400)])
def test_formulas_on_many_labels_stay_formulas(function):
    unaries = 3 * np.random.default_rng(0).random((30, 300))
    model = mi.FactorGraph([300] * 30)
    model.add_factors(range(30), unaries)
    model.add_factors([(v, v + 1) for v in range(29)], function)
    least = unaries[0]
    for costs in unaries[1:]:
        least = (least[:, None] + function.table((300, 300))).min(axis=0) + costs
    result = mi.solve(model)
    assert (result.proved_by, result.energy) == ("components", pytest.approx(least.min()))


def side_by_side(parts, seed):
    """One model of several, with their variables mixed. Also returns where each part's variables went."""
    counts = np.concatenate([part.label_counts for part in parts])
    places = np.random.default_rng(seed).permutation(len(counts))
    model = mi.FactorGraph(counts[np.argsort(places)])
    places = np.split(places, np.cumsum([part.num_variables for part in parts])[:-1])
    for part, own in zip(parts, places, strict=True):
        for factor in range(part.num_factors):
            model.add_factor(own[list(part.scope(factor))], part.function(factor))
    return model


@pytest.mark.parametrize("batch_slots", [40, 120, 2**18])
@pytest.mark.parametrize("largest_table", [8, 2**14])
def test_a_mixture_of_components_gets_the_sum_of_their_optima(monkeypatch, batch_slots, largest_table):
    monkeypatch.setattr(method, "_BATCH_SLOTS", batch_slots)
    monkeypatch.setattr(small_components, "_LARGEST_TABLE_ENTRIES", largest_table)
    monkeypatch.setattr(small_components, "_ENTRIES_AT_ONCE", 50)
    provers = set()
    for seed in range(60):
        plains = [random_model(3 * seed + k, order=3, forbidden=0.02, variables=3 + 2 * k) for k in range(3)]
        pairs = [random_forest(seed), varied_model(seed), *((plain.graph(), plain) for plain in plains)]
        optimum = sum(plain.optimum() for _, plain in pairs)
        model = side_by_side([part for part, _ in pairs], seed)
        start = np.zeros(model.num_variables, int) if seed % 3 == 0 else None
        result = mi.solve(model, seed=seed, start=start)
        assert result.status == ("optimal" if optimum < np.inf else "infeasible")
        assert (result.energy, model.energy(result.labeling)) == pytest.approx((optimum, optimum))
        assert max(result.trace.bound) <= optimum + 1e-9 * max(1, abs(optimum))
        provers.add(result.proved_by)
    assert "components" in provers


@pytest.mark.parametrize("size", [5, 10])
def test_components_need_no_tabular_form_of_the_whole_model(monkeypatch, size):
    model, optimum = components.tiny_components(count=400, size=size)
    monkeypatch.setattr(method, "_BATCH_SLOTS", 2000)
    monkeypatch.setattr(TableBudget, "allows_tabular", lambda _, entries, slots: slots < 5000)
    result = mi.solve(model)
    assert (result.status, result.proved_by, result.energy) == ("optimal", "components", pytest.approx(optimum))


def test_the_other_methods_get_only_what_is_left(caplog):
    easy, optimum = components.tiny_components(count=50)
    hard = mi.generate.protein(30)
    result = mi.solve(side_by_side([easy, hard], 0), verbose=True)
    assert (result.status, result.energy) == ("optimal", pytest.approx(optimum + mi.solve(hard, "ilp").energy))
    (line,) = (line for line in caplog.messages if " components " in line)
    assert line.split()[5:7] == ["30", str(hard.label_counts.sum())]
