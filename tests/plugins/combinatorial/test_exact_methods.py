"""Multicuts, tightening, branch and cut, and clause learning, against brute force, elimination and other solvers."""

import itertools
import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import optimize

import forced
import mapinterop as mi
from mapinterop_solvers._clauses import sat
from mapinterop_solvers._clauses.learning import REFUTED, SATISFIED
from mapinterop_solvers._ilp.linear_program import LinearProgram
from truth import PUBLIC, Plain, awkward, lp_optimum, needs_public_data, random_model, seeds


@pytest.mark.parametrize("part", forced.CHECKS)
def test_each_part_against_brute_force(part):
    statuses = {forced.CHECKS[part](seed).status for seed in range(60)}
    assert statuses & {"optimal", "converged"}


@pytest.mark.parametrize("seed", [1600, 3391, 3852, 3950, 5318, 7334])
def test_no_label_is_called_persistent_where_a_penalty_took_the_digits(seed):
    assert forced.check_persistent(seed).energy > 1e15 * forced.Costs(np.random.default_rng([seed, 0])).scale


@pytest.mark.parametrize("seed", [5072, 5792, 9075, 9808])
def test_presolve_fixes_no_label_where_a_penalty_took_the_digits(seed):
    assert forced.check_auto(seed).status == "optimal"


def frustrated_grid(seed, side, labels):
    model, pairs = mi.FactorGraph([labels] * side**2), awkward.grid_pairs(side)
    tables = np.random.default_rng(seed).normal(size=(len(pairs), labels, labels))
    model.add_factors(pairs, tables - tables.mean(axis=1, keepdims=True) - tables.mean(axis=2, keepdims=True))
    return model


@pytest.mark.parametrize("labels", [2, 3, 5])
def test_tightening_closes_most_of_the_gap_that_the_local_polytope_leaves(labels):
    model = frustrated_grid(labels, 6, labels)
    optimum, loose = mi.solve(model, "exact").energy, mi.solve(model, "ilp", relaxed=True).bound
    assert loose < optimum - 0.5
    assert optimum - 0.25 * (optimum - loose) < mi.solve(model, "tighten", max_iterations=25).bound <= optimum + 1e-9


def test_the_relaxed_program_is_the_local_polytope():
    for seed in range(30):
        plain = random_model(seed, order=2 + seed % 2, forbidden=0.1 * (seed % 3 == 0), tidy=True)
        assert mi.solve(plain.graph(), "ilp", relaxed=True).bound == pytest.approx(lp_optimum(plain), abs=1e-6)
    with pytest.raises(mi.OptionError, match="relaxed must be True or False"):
        mi.solve(plain.graph(), "ilp", relaxed="no")


def dense_model(seed, count, labels):
    model, pairs = mi.FactorGraph([labels] * count), np.column_stack(np.triu_indices(count, 1))
    tables = np.random.default_rng(seed).integers(0, 3, (len(pairs), labels, labels))
    model.add_factors(pairs, np.where(tables + np.arange(len(pairs))[:, None, None] % 9 == 0, 1e9, tables))
    return model


@pytest.mark.parametrize("solver", ["ilp", "maxsat"])
def test_models_that_need_branching_or_many_cores(solver):
    for seed in range(4):
        model = dense_model(seed, 9, 3)
        result, optimum = mi.solve(model, solver), mi.solve(model, "exact").energy
        assert mi.solve(model, "ilp", relaxed=True).bound < optimum - 1
        assert (result.status, result.energy) == ("optimal", optimum)


def test_wrong_answers_of_highs_never_make_a_false_bound(monkeypatch):
    true, rng = LinearProgram._multipliers, np.random.default_rng(0)
    monkeypatch.setattr(LinearProgram, "_multipliers", lambda self: (y := true(self)) * rng.normal(1, 0.01, len(y)))
    statuses = {forced.solved(*forced.frustrated(seed), "ilp", max_iterations=5).status for seed in range(40)}
    assert "converged" in statuses


def test_highs_is_imported_only_when_it_is_used():
    code = "import sys, mapinterop as mi; mi.solve(mi.generate.protein(30)); print('highspy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("solver", ["ilp", "maxsat", "tighten"])
def test_a_function_too_large_for_a_table_is_refused(solver):
    with pytest.raises(mi.OptionError, match=f"too large for solver {solver}; use the solver auto"):
        mi.solve(awkward.own_function(40).model, solver)


def outcome_of(search):
    while True:
        try:
            next(search)
        except StopIteration as end:
            return end.value


@settings(max_examples=40)
@given(seeds)
def test_the_sat_solver_and_its_cores(seed):
    rng, solver = np.random.default_rng(seed), sat.SatSolver()
    literals = (np.indices((2,) * 14).reshape(14, 1, -1) != [[0], [1]]).reshape(28, -1)
    possible = np.ones(2**14, bool)
    solver.new_variables(14)
    for _ in range(8):
        clauses = np.array([2 * rng.choice(14, 3, replace=False) + rng.integers(2, size=3) for _ in range(9)])
        solver.add_rows(clauses)
        possible &= literals[clauses].any(axis=1).all(axis=0)
        assumed = 2 * rng.choice(14, 3, replace=False) + rng.integers(2, size=3)
        is_possible = (possible & literals[assumed].all(axis=0)).any()
        assert outcome_of(solver.solve(assumed)) == (SATISFIED if is_possible else REFUTED)
        named = np.flatnonzero(solver.holds(np.arange(28))) if is_possible else solver.core
        assert (possible & literals[named].all(axis=0)).any() == is_possible
        assert set(assumed) <= set(named) if is_possible else set(named) <= set(assumed)


@pytest.mark.parametrize(("pigeons", "status"), [(7, "optimal"), (8, "infeasible")])
def test_pigeons_in_seven_holes_with_little_room_for_learnt_clauses(monkeypatch, pigeons, status):
    monkeypatch.setattr(sat, "_FIRST_ROOM_CLAUSES", 20)
    model = mi.FactorGraph([7] * pigeons)
    model.add_factors(np.column_stack(np.triu_indices(pigeons, 1)), mi.Potts(0, equal=np.inf))
    assert mi.solve(model, "maxsat").status == status


def test_auto_satisfies_planted_clauses():
    rng, model = np.random.default_rng(0), mi.FactorGraph([2] * 150)
    hidden = rng.integers(2, size=150)
    while model.num_factors < 630:
        scope, barred, table = rng.choice(150, 3, replace=False), rng.integers(2, size=3), np.zeros((2, 2, 2))
        table[tuple(barred)] = np.inf
        if 0 < (barred == hidden[scope]).sum() < 3:
            model.add_factor(scope, table)
    assert (mi.solve(model).status, mi.solve(model, "maxsat").energy) == ("optimal", 0)


def clustering(weights, pairs, labels):
    model = mi.FactorGraph([labels] * (pairs.max() + 1))
    model.add_factors(pairs, mi.Potts(weights))
    return model


def test_multicut_agrees_with_an_integer_program_over_all_triangles():
    pairs = np.column_stack(np.triu_indices(11, 1))
    edge, rows = {tuple(pair): index for index, pair in enumerate(pairs.tolist())}, []
    for triangle, cut in itertools.product(itertools.combinations(range(11), 3), range(3)):
        rows.append(np.zeros(len(pairs)))
        rows[-1][[edge[pair] for pair in itertools.combinations(triangle, 2)]] = 1 - 2 * (np.arange(3) == cut)
    for seed in range(6):
        weights = np.random.default_rng(seed).normal(size=len(pairs))
        truth = optimize.milp(weights, integrality=1, bounds=(0, 1), constraints=(np.array(rows), 0, np.inf))
        for solver in ("multicut", "auto"):
            result = mi.solve(clustering(weights, pairs, 11), solver)
            assert (result.status, result.energy) == ("optimal", pytest.approx(truth.fun))


@pytest.mark.parametrize("solver", ["multicut", "auto"])
@pytest.mark.parametrize("labels", [10_000, 8])
def test_a_multicut_takes_no_memory_for_its_labels_and_needs_few(solver, labels):
    pairs, rng = awkward.grid_pairs(100), np.random.default_rng(0)
    blocks = (np.arange(10_000) // 1000 * 10 + np.arange(10_000) % 100 // 10)[pairs]
    model = clustering(np.where(blocks[:, 0] == blocks[:, 1], 1, -1) + rng.normal(0, 0.4, len(pairs)), pairs, labels)
    tracemalloc.start()
    result, peak = mi.solve(model, solver), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.status, peak < 5e7) == ("optimal", True)


def test_with_too_few_labels_a_multicut_gives_a_bound_and_auto_goes_on():
    model = clustering(-1.0, np.column_stack(np.triu_indices(5, 1)), 3)
    partial, whole = mi.solve(model, "multicut"), mi.solve(model)
    assert (partial.status, partial.bound, whole.status, whole.energy) == ("converged", -10, "optimal", -8)


def test_multicut_refuses_other_models():
    for scope, table, reason in (
        ((0, 1), np.arange(9).reshape(3, 3), "variables 0, 1 depends on which labels"),
        ((2,), [0, 1, 1], "variable 2 depends on which labels"),
        ((0, 1, 2), np.arange(27).reshape(3, 3, 3), "variables 0, 1, 2 is not a Potts function"),
    ):
        plain = Plain([3] * 3)
        plain.add(scope, table)
        with pytest.raises(mi.OptionError, match=reason):
            mi.solve(plain.graph(), "multicut")


@needs_public_data
@pytest.mark.parametrize("name", ["wcsp_18", "Grids_26", "or_chain_60", "linkage_22", "log-2", "image-seg-216081"])
def test_auto_proves_one_of_each_family(name):
    entries = json.loads((PUBLIC / "hard" / "reference.json").read_text())
    entry = next(entry for entry in entries if entry["file"].startswith(name))
    evidence = entry["evidence"] and mi.read_evidence(PUBLIC / "hard" / entry["evidence"])
    result = mi.solve(mi.read(PUBLIC / "hard" / entry["file"]), evidence=evidence, threads=2)
    assert (result.status, result.energy) == ("optimal", pytest.approx(entry["best_energy"], rel=1e-6))
