"""Potts and distance functions stay formulas, and mean the same as their tables in every form of a model."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mapinterop as mi
from mapinterop.plugin import Kind, Settings
from mapinterop_solvers._auto.solver import Auto
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.lowering import lower
from mapinterop_solvers._models.packed import QUADRATIC_DISTANCE
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import factor_costs, has_formulas, least_degree, tabular_of, tabulated
from mapinterop_solvers._moves.annealer import Annealer
from mapinterop_solvers._presolve.reduced import ReducedModel
from rules import Reparametrised
from truth import RULES, Plain, assert_sound, awkward, seeds, varied_model

ONE_THREAD = Settings(device="cpu", threads=1, dtype=None, seed=0)


@pytest.mark.parametrize(
    "make", [mi.Potts, lambda w: mi.Potts(0.5, equal=w), lambda w: mi.TruncatedLinear(w, 2), mi.TruncatedQuadratic]
)
def test_a_weight_per_factor(make, tmp_path):
    weights, pairs = [0.5, -1.0, 2.0], [(0, 1), (2, 1), (0, 2)]
    model, plain = mi.FactorGraph([4, 3, 5]), Plain([4, 3, 5])
    model.add_factors(pairs, make(weights))
    for factor, (pair, weight) in enumerate(zip(pairs, weights, strict=True)):
        assert model.function(factor) == make(weight)
        plain.add(pair, make(weight).table(tuple(plain.counts[v] for v in pair)))
    mi.write(model, tmp_path / "m.h5")
    for solver in ("auto", "exact", *RULES):
        assert_sound(mi.solve(mi.read(tmp_path / "m.h5"), solver), plain)
    assert {pickle.loads(pickle.dumps(make(np.array(weights))))} == {make(weights)} != {make(weights[::-1])}


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda model: model.add_factors([(0, 1)], mi.Potts([1, 2])), "1 scopes came with 2 values"),
        (lambda _: mi.Potts([1, np.nan]), "entry 1 of Potts"),
        (lambda _: mi.TruncatedLinear([1, 2, np.inf]), "entry 2 .* must be finite"),
        (lambda _: mi.TruncatedQuadratic([[1.0]]), "one number per factor"),
        (lambda _: mi.Potts("1"), "must be a number"),
        (lambda _: mi.Potts([1, 2]).table((2, 2)), "model.table"),
        (lambda model: model.add_factors(np.array([True, False]), [0, 1]), "boolean mask"),
        (lambda model: model.add_factor([True, False], np.eye(2)), "boolean mask"),
    ],
)
def test_mistakes_leave_the_model_as_it_was(act, words):
    model = mi.FactorGraph([2, 2])
    with pytest.raises(mi.ModelError, match=words):
        act(model)
    assert (model.num_factors, len(model.arrays.values)) == (0, 0)


def test_like_formulas_merge_into_one_and_evidence_makes_no_table():
    model = awkward.edges_in_both_directions(side=4).model
    model.add_factors([(0, 5), (5, 0), (0, 5)], mi.TruncatedLinear([1, 2, 4], [3, 3, 9]))
    model.add_factor(range(12), mi.Potts(1))
    lowered = Problem(model.with_evidence({7: 0}).arrays).lowered()
    assert sorted(lowered.edges.kinds.tolist()) == [Kind.POTTS] * 21 + [Kind.LINEAR] * 2
    assert (lowered.cliques.potts.tolist(), len(lowered.derived) + len(lowered.cliques.tables)) == ([True], 46)


@settings(max_examples=300)
@given(seeds, st.sampled_from([0, 10, 1e6]))
def test_every_form_has_the_models_energies_whatever_the_budget(seed, entries):
    model, plain = varied_model(seed)
    problem, rng = Problem(model.with_evidence({0: 0}).arrays), np.random.default_rng(seed)
    lowered = lower(problem.arrays, TableBudget(entries), warns=False)
    if not lowered.left_out and not problem.is_infeasible:
        tabular = tabular_of(lowered)
        for labeling in (rng.integers(plain.counts) * (np.arange(len(plain.counts)) > 0) for _ in range(10)):
            for form in (tabular, tabulated(tabular, TableBudget(1e6))):
                found = problem.units.energy(factor_costs(form, labeling).sum())
                assert found == pytest.approx(plain.energy(labeling), abs=1e-9)


def test_presolve_and_annealing_keep_formulas_and_an_optimum():
    kept = shrunk = found = 0
    for seed in range(400):
        (model, plain), rng = varied_model(seed), np.random.default_rng(seed)
        problem = Problem(model.arrays)
        if plain.optimum() == np.inf:
            continue
        reduced = ReducedModel(tabular_of(problem.lowered()), np.zeros(len(plain.counts), np.int64))
        list(reduced.presolve(rng))
        labelings = (
            np.indices(reduced.model.labels).reshape(len(reduced.labeling), -1).T
            if len(reduced.labeling)
            else [reduced.labeling]
        )
        best = min(map(np.array, labelings), key=lambda labeling: factor_costs(reduced.model, labeling).sum())
        assert plain.energy(reduced.lift(best)) == pytest.approx(plain.optimum(), abs=1e-9)
        if has_formulas(reduced.model):
            kept, shrunk = kept + 1, shrunk + (reduced.depth > 0)
            annealer = Annealer(reduced.model, reduced.labeling)
            annealer.begin(reduced.labeling, 3 * annealer.scale, 500, rng)
            found += plain.energy(reduced.lift(annealer.advance(1e18))) <= plain.optimum() + 1e-9
    assert (shrunk > 100, found > 0.95 * kept) == (True, True)


def test_autos_moves_see_the_formulas_after_the_core_has_become_tables():
    model = mi.generate.protein(300, 20)
    model.add_factors(np.random.default_rng(0).choice(300, (150, 2), replace=False), mi.Potts(0.1))
    solver = Auto(model, ONE_THREAD)
    stages = set()
    while not (solver.proved or solver.converged):
        solver.step()
        reductions = solver.context.reductions
        if reductions.current is not None:
            stages.add((has_formulas(reductions.searched.model), has_formulas(reductions.current.model)))
    solver.close()
    assert stages == {(True, True), (True, False)}


@given(seeds, st.sampled_from([-1.0, 0.5, 3.0]))
def test_potts_cliques_follow_each_rule_over_many_iterations(seed, weight):
    rng = np.random.default_rng(seed)
    plain = Plain(rng.integers(2, 5, 6).tolist())
    for v, count in enumerate(plain.counts):
        plain.add((v,), rng.normal(size=count))
    model = plain.graph()
    for order in (3, 4, 6):
        model.add_factor(scope := rng.choice(6, order, replace=False), mi.Potts(weight, equal=0.25))
        plain.add(scope, model.table(-1))
    for rule in RULES:
        found = mi.solve(model, rule, schedule="input", max_iterations=5, tolerance=0).trace.bound
        state = Reparametrised(copy.deepcopy(plain))
        np.testing.assert_allclose(found, [state.iterate(rule) for _ in found], atol=1e-9)


@pytest.mark.parametrize("weight", [0.1, 0.125, 1 / 3])
def test_a_wide_quadratic_function_gets_its_envelope_at_any_weight(weight):
    model = mi.FactorGraph([3000, 3000])
    model.add_factor((0, 1), mi.TruncatedQuadratic(weight))
    solver = mi.solvers["trws"](model, ONE_THREAD)
    solver.close()
    assert solver._packing.packed.edges["form"].tolist() == [QUADRATIC_DISTANCE]


def test_the_least_degree_is_not_always_0():
    assert least_degree(tabular_of(Problem(mi.generate.pose(50, 2).arrays).lowered())) == 50


@pytest.mark.parametrize(
    ("case", "solvers"),
    [
        (lambda: awkward.one_wide_table(1000), ["auto", "exact"]),
        (awkward.one_potts_clique, ["auto", "mplp++", "trws"]),
        (lambda: awkward.one_potts_clique(20_000), ["auto"]),
        (awkward.observed_potts_cliques, ["auto", "mplp++", "trws"]),
        (awkward.hub_and_wide_variable, ["auto", "exact"]),
    ],
)
def test_awkward_models_are_solved_in_little_memory(case, solvers):
    model, options, optimum = case()
    for solver in solvers:
        tracemalloc.start()
        result = mi.solve(model, solver, evidence=options.get("evidence"))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (result.status, result.energy, peak < 4e8) == ("optimal", pytest.approx(optimum), True)


@pytest.mark.parametrize("kind", [mi.Potts, mi.TruncatedLinear, mi.TruncatedQuadratic])
def test_a_batch_of_formulas_with_weights_of_their_own_gives_each_ones_table(kind):
    model, weights, others = mi.FactorGraph([3, 5] * 3), [0.5, -2, 3], [1, 2.5, np.inf]
    model.add_factors(np.arange(6).reshape(3, 2), kind(weights, **{"equal" if kind is mi.Potts else "cap": others}))
    (batch,) = model.arrays.batches()
    np.testing.assert_array_equal(model.arrays.tables(batch), [model.table(factor) for factor in range(3)])


def test_a_function_too_large_for_the_budget_gives_its_least_cost():
    model = awkward.own_function(40).model
    floor = sum(model.table(f).min() for f in range(40))
    with pytest.warns(mi.MapinteropWarning, match="too large for tables"):
        assert mi.solve(model, "trws").bound == pytest.approx(floor)
    with pytest.raises(mi.OptionError, match="memory"):
        mi.solve(model, "exact")
