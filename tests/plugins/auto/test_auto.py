"""The solver `auto` and its reductions, against brute force and on public instances."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mapinterop as mi
from _mapinterop_elimination.buckets import Buckets
from _mapinterop_elimination.ordering import STOP, Planner
from _mapinterop_elimination.tabular import make_tabular
from mapinterop_solvers._auto import schedule
from mapinterop_solvers._auto.methods.components import EasyComponents
from mapinterop_solvers._exact.branch_and_bound import BranchAndBound
from mapinterop_solvers._exact.neighbourhoods import Neighbourhoods, around
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.components import Components
from mapinterop_solvers._models.tabular import factor_costs
from mapinterop_solvers._moves.annealer import Annealer
from mapinterop_solvers._presolve.reduced import ReducedModel
from truth import assert_sound, load_reference, needs_public_data, random_model, references


def hard_models(count, first=0):
    """With ties, forbidden entries, higher orders and repeated scopes."""
    for seed in range(first, first + count):
        yield (
            seed,
            random_model(seed, order=2 + seed % 3, forbidden=(0, 0.03, 0.2)[seed // 3 % 3], variables=4 + seed % 7),
        )


def as_tabular(plain):
    arrays = plain.graph().arrays
    return make_tabular(arrays.label_counts, arrays.scope_at, arrays.variables, arrays.function_at, arrays.values)


def assert_optimal(plain, labeling):
    assert plain.energy(labeling) == pytest.approx(plain.optimum(), abs=1e-9)


def eliminated(model, seed, most_entries=np.inf):
    order = Planner(model).order(np.arange(len(model.labels)), 2.0**60, STOP, np.random.default_rng(seed))
    buckets, labeling = Buckets(model), np.zeros(len(model.labels), np.int64)
    buckets.begin(order, labeling, most_entries=most_entries)
    while not buckets.advance(50):
        pass
    buckets.decode(labeling)
    return order, buckets, labeling


@pytest.mark.parametrize("stage", ["dead ends", "low degrees", "pruning"])
def test_each_reduction_keeps_an_optimum(stage):
    shrunk = 0
    for seed, plain in hard_models(600):
        rng = np.random.default_rng(seed)
        best = np.unravel_index(np.argsort(plain.energies(), axis=None)[: 1 + seed % 4][-1], plain.counts)
        reduced = ReducedModel(as_tabular(plain), np.array(best))
        if stage == "low degrees":
            reduced.eliminate_low_degrees(rng)
        else:
            if stage == "pruning":
                reduced.prune(rng.normal(0, 0.1, reduced.model.labels[reduced.model.variables].sum()))
            reduced.remove_dead_ends(dominance=stage == "dead ends")
        if reduced.is_infeasible:
            assert plain.optimum() == np.inf
            continue
        shrunk += reduced.model.label_at[-1] < sum(count for count in plain.counts if count > 1)
        assert plain.energy(reduced.lift(reduced.labeling)) <= plain.energy(best) + 1e-9
        labeling = eliminated(reduced.model, seed)[2]
        assert_optimal(plain, reduced.lift(labeling))
        assert factor_costs(reduced.model, labeling).sum() == pytest.approx(plain.optimum(), abs=1e-9)
    assert shrunk > 30


def test_mini_buckets_bound_and_branch_and_bound_finishes():
    loose = 0
    for seed, plain in hard_models(800):
        model = as_tabular(plain)
        order, buckets, labeling = eliminated(model, seed, most_entries=4 << seed % 3)
        components = Components(model)
        energies = components.sums(factor_costs(model, labeling))
        bound = buckets.constants().sum() + energies[-1]
        assert bound <= plain.optimum() + 1e-9
        loose += bound < plain.optimum() - 1e-6
        search = BranchAndBound(model, order, buckets, energies[components.of_variable] - 1e-10, memo_bits=seed % 9)
        while not search.advance(3):
            pass
        assert_optimal(plain, search.improve(labeling))
    assert loose > 160


def test_neighbourhoods_never_hurt_and_annealing_finds_small_optima():
    found = 0
    for seed, plain in hard_models(200):
        model, rng = as_tabular(plain), np.random.default_rng(seed)
        labeling, search = rng.integers(plain.counts), Neighbourhoods(model, rng)
        before = plain.energy(labeling)
        search.resolve(labeling, around(model, 0, 6, rng), most_entries=8)
        assert plain.energy(labeling) <= before + 1e-9
        annealer = Annealer(model, labeling)
        annealer.begin(labeling, 3 * annealer.scale, 500, rng)
        found += plain.energy(annealer.advance(1e18)) <= plain.optimum() + 1e-9
    assert found > 170


def skipped(*_, **__):
    return iter(())


@pytest.mark.parametrize("without", ["nothing", "presolve", "elimination", "presolve and elimination", "tables"])
def test_auto_against_brute_force(monkeypatch, without):
    if without != "nothing":
        monkeypatch.setattr(EasyComponents, "run", skipped)
    if "presolve" in without:
        monkeypatch.setattr(ReducedModel, "presolve", skipped)
    if "elimination" in without:
        monkeypatch.setattr("mapinterop_solvers._exact.proof.elimination_work", lambda *_: 1e12)
        monkeypatch.setattr("mapinterop_solvers._exact.proof.largest_table", lambda *_: 4.0)
        monkeypatch.setattr(schedule, "FIRST_ROUND_NS", 2e6)
    if without == "tables":
        monkeypatch.setattr(TableBudget, "allows_tabular", lambda *_: False)
        monkeypatch.setattr(schedule, "PATIENCE_NS", 0)
    for seed, plain in hard_models({"nothing": 400, "tables": 30}.get(without, 150), first=5000):
        evidence = {0: 0} if seed % 5 == 0 else None
        result = mi.solve(plain.graph(), evidence=evidence, seed=seed, threads=1 + seed % 2)
        assert_sound(result, plain, evidence)
        assert without == "tables" or result.status in ("optimal", "infeasible")


@pytest.mark.parametrize("solver", ["exact", "soft", "icm"])
@settings(max_examples=100)
@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1, 1e3]))
def test_the_parts_as_solvers(solver, seed, scale):
    _, plain = next(hard_models(1, seed))
    plain.factors = [(scope, scale * table) for scope, table in plain.factors]
    result = mi.solve(plain.graph(), solver, **({"steps": 10} if solver == "soft" else {}))
    assert_sound(result, plain)
    assert solver != "exact" or result.status in ("optimal", "infeasible")


def test_exact_solves_long_chains_and_stars_and_refuses_a_dense_model():
    rng = np.random.default_rng(0)
    unaries, table, pairs = rng.random((20_000, 4)), rng.random((4, 4)), np.arange(1, 20_000)
    best = unaries[0]
    for unary in unaries[1:]:
        best = (best[:, None] + table).min(axis=0) + unary
    star = unaries[0] + (table + unaries[1:, None]).min(axis=2).sum(axis=0)
    for parents, optimum in ((pairs - 1, best.min()), (0 * pairs, star.min())):
        model = mi.FactorGraph([4] * 20_000)
        model.add_factors(np.arange(20_000), unaries)
        model.add_factors(np.column_stack([parents, pairs]), table)
        for solver in ("exact", "auto"):
            result = mi.solve(model, solver)
            assert (result.status, result.energy) == ("optimal", pytest.approx(optimum))
    with pytest.raises(mi.OptionError, match="memory"):
        mi.solve(mi.generate.pose(30), "exact")


def test_a_complete_bipartite_graph_is_eliminated_one_side_first():
    rng, model = np.random.default_rng(0), mi.FactorGraph([2] * 28)
    tables = rng.normal(size=(14, 14, 2, 2))
    model.add_factors(np.indices((14, 14)).reshape(2, -1).T + np.array([0, 14]), tables.reshape(-1, 2, 2))
    left = np.indices((2,) * 14).reshape(14, -1)
    optimum = sum(tables[k][:, left[k]] for k in range(14)).min(axis=2).sum(axis=0).min()
    assert mi.solve(model, "exact", memory=4e6).energy == pytest.approx(optimum)


@pytest.fixture(scope="module")
def frustrated():
    model, pairs = mi.FactorGraph([8] * 70), np.column_stack(np.triu_indices(70, 1))
    model.add_factors(pairs, np.random.default_rng(0).normal(size=(len(pairs), 8, 8)))
    return model


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_soft_handshake_passes_coordinate_ascent(frustrated, dtype):
    plain = max(mi.solve(frustrated, solver, max_iterations=300).bound for solver in ("mplp++", "trws"))
    assert mi.solve(frustrated, "soft", dtype=dtype).bound > plain + 10


def test_auto_repeats_exactly_and_beats_rounding(frustrated, monkeypatch):
    first, second = (mi.solve(frustrated, threads=2, max_iterations=25) for _ in range(2))
    assert (first.trace.bound.tolist(), first.labeling.tolist()) == (
        second.trace.bound.tolist(),
        second.labeling.tolist(),
    )
    assert first.energy < mi.solve(frustrated, "trws", max_iterations=100).energy
    for limit in (0, 0.05, 0.3):
        assert mi.solve(frustrated, time_limit=limit).status == "time_limit"
    monkeypatch.setattr(schedule, "PATIENCE_NS", 4e7)
    stalled = mi.solve(frustrated)
    assert stalled.status == "converged"
    assert mi.solve(frustrated, until_proved=True, max_iterations=stalled.iterations + 5).status == "iteration_limit"


@needs_public_data
@pytest.mark.parametrize("entry", [entry for entry in references() if entry.values[0]["proved_optimal"]])
def test_auto_proves_what_toulbar2_proves(entry):
    model, evidence = load_reference(entry)
    result = mi.solve(model, evidence=evidence, threads=2)
    assert (result.status, result.energy) == ("optimal", pytest.approx(entry["best_energy"], rel=1e-6))
    assert result.bound <= entry["best_energy"] + 1e-9


def test_toulbar2_agrees_with_brute_force_and_keeps_to_limits(frustrated):
    pytest.importorskip("pytoulbar2")
    for _, plain in hard_models(12):
        result = mi.solve(plain.graph(), "toulbar2")
        assert_sound(result, plain)
        assert result.status in ("optimal", "infeasible")
    result = mi.solve(frustrated, "toulbar2", time_limit=5)
    assert (result.status, result.energy < frustrated.energy(0 * result.labeling)) == ("time_limit", True)
    assert result.bound <= mi.solve(frustrated, "flip").energy


def test_a_crash_of_toulbar2_is_an_error(monkeypatch, frustrated):
    pytest.importorskip("pytoulbar2")
    start = subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda _, **options: start([sys.executable, "-c", "import os; os.abort()"], **options)
    )
    with pytest.raises(mi.OptionError, match="toulbar2 ended with status"):
        mi.solve(frustrated, "toulbar2")
