"""Labels that no factor can tell apart take no memory, and change no answer."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given

import mapinterop as mi
from claims import highest_bound
from mapinterop import _narrowing
from truth import BUILT_IN_SOLVERS, Plain, assert_sound, hazards, seeds

MEGABYTE = 2**20
PER_LABEL_SOLVERS = ["auto", "mplp++", "trws", "soft", "bp", "icm", "flip", "expansion", "swap"]


def with_peak(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def interchangeable_model(seed, labels=12):
    """Potts functions on a few variables; some have a unary with a few costs of their own, or fewer labels."""
    rng = np.random.default_rng(seed)
    counts = np.where(rng.random(4) < 0.2, rng.integers(1, 4, 4), labels).tolist()
    model = mi.FactorGraph(counts)
    for _ in range(6):
        model.add_factor(rng.choice(4, rng.choice([2, 2, 3]), replace=False), mi.Potts(rng.normal()))
    for variable in rng.choice(4, rng.integers(3)):
        unary = np.full(counts[variable], rng.normal())
        unary[rng.integers(len(unary))] = rng.choice([-2.0, 2.0, np.inf if len(unary) > 1 else 0])
        model.add_factor((variable,), unary)
    evidence = {int(v): int(rng.integers(counts[v])) for v in rng.choice(4, rng.integers(3))}
    return model, Plain(counts, [(model.scope(f), model.table(f)) for f in range(model.num_factors)]), evidence


@pytest.fixture(params=["lossless", "lossy"])
def narrowing_everything(request, monkeypatch):
    """Narrows models that brute force can check, to enough labels for the optimum or to a single anonymous one."""
    monkeypatch.setattr(_narrowing, "_ORDINARY_LABELS", 0)
    monkeypatch.setattr(_narrowing, "_LEAST_ANONYMOUS", 1)
    monkeypatch.setattr(_narrowing, "_AFFORDABLE_LABELS", 16 if request.param == "lossless" else 1)
    return request.param


@pytest.mark.parametrize("solver", [*BUILT_IN_SOLVERS, "brute"])
def test_every_claim_holds_for_the_whole_model(narrowing_everything, solver):
    for seed in range(15):
        model, plain, evidence = interchangeable_model(seed)
        start = np.random.default_rng(seed).integers(plain.counts) if seed % 3 == 0 else None
        result = mi.solve(model, solver, evidence=evidence, start=start, max_iterations=30, threads=1)
        assert_sound(result, plain, evidence)
        if narrowing_everything == "lossless" and solver in ("exact", "brute", "ilp"):
            assert result.status in ("optimal", "infeasible")


def test_so_does_a_ranking(narrowing_everything):
    for seed in range(60):
        model, plain, evidence = interchangeable_model(seed)
        ranking = mi.k_best(model, 5, evidence=evidence).ranking
        energies = plain.energies()
        assert ranking.energies == pytest.approx(energies[*ranking.labelings.T])
        energies[*ranking.labelings.T] = np.inf
        left_out = energies[tuple(evidence.get(v, slice(None)) for v in range(4))].min()
        assert ranking.bound <= left_out + 1e-9
        assert not ranking.proved or ranking.energies.max(initial=-np.inf) <= left_out + 1e-9


@given(seeds)
def test_evidence_on_a_multicut_is_solved_exactly(seed):
    rng = np.random.default_rng(seed)
    model = mi.FactorGraph([6] * 6)
    pairs = np.column_stack(np.triu_indices(6, 1))[rng.random(15) < 0.6]
    model.add_factors(pairs, mi.Potts(rng.normal(size=len(pairs))))
    plain = Plain([6] * 6, [(model.scope(f), model.table(f)) for f in range(model.num_factors)])
    evidence = {int(v): int(rng.choice([0, 3, 5])) for v in rng.choice(6, 4)}
    for solver in ("auto", "multicut"):
        result = mi.solve(model, solver, evidence=evidence)
        assert_sound(result, plain, evidence)
        assert result.status == "optimal"


@pytest.mark.parametrize("solver", PER_LABEL_SOLVERS)
def test_no_solver_takes_memory_for_each_label(solver):
    model = hazards.signed_grid(side=150)  # A byte for each label would be 480 MiB.
    model.add_factor((7,), -1.0 * (np.arange(150**2) == 20_000))
    result, peak = with_peak(lambda: mi.solve(model, solver, evidence={3: 22_000}, max_iterations=1))
    assert peak < 450 * MEGABYTE
    assert (result.labeling[3], result.energy) == (22_000, pytest.approx(model.energy(result.labeling)))


def test_a_multicut_too_large_for_a_proof_keeps_its_partition(monkeypatch):
    monkeypatch.setattr("mapinterop_solvers._multicut.stages.PROGRAM_ENTRIES", 1000)
    model = hazards.signed_grid(side=150)
    result, peak = with_peak(lambda: mi.solve(model, time_limit=600, max_iterations=8))
    assert peak < 50 * MEGABYTE
    assert result.status == "iteration_limit"
    assert result.gap < 0.01 * abs(result.energy)


def test_other_questions_get_the_plain_calls_answer():
    model = hazards.signed_grid(side=48)
    plain = mi.solve(model)
    assert plain.status == "optimal"
    for options in ({"target_gap": 0}, {"evidence": {0: 0}}, {"evidence": {0: 2000}}):
        result, peak = with_peak(lambda options=options: mi.solve(model, time_limit=600, **options))
        assert (result.status, result.energy) == ("optimal", pytest.approx(plain.energy))
        assert highest_bound(result) <= plain.energy + 1e-9
        assert peak < 20 * MEGABYTE
    result, peak = with_peak(lambda: mi.k_best(model, 10))
    assert result.ranking.energies == pytest.approx([plain.energy] * 10)
    assert len(np.unique(result.ranking.labelings, axis=0)) == 10
    assert peak < 20 * MEGABYTE


def test_much_evidence_takes_the_memory_of_little():
    model = hazards.signed_grid(side=100)
    observed, peak = with_peak(lambda: model.with_evidence({v: 9999 - v for v in range(5000)}))
    assert peak < 5 * MEGABYTE
    assert np.flatnonzero(observed.table(model.num_factors + 17) < np.inf).tolist() == [9999 - 17]


def test_a_large_multicut_is_read_back(tmp_path):
    model = hazards.signed_grid(side=160)
    assert model.label_counts.sum() > mi.limits.labels
    mi.write(model, tmp_path / "cut.h5")
    labeling = np.random.default_rng(0).integers(3, size=160**2)
    assert mi.read(tmp_path / "cut.h5").energy(labeling) == pytest.approx(model.energy(labeling))


def test_unaries_are_those_of_the_whole_model(monkeypatch):
    model = mi.FactorGraph([40, 3, 40, 40])
    model.add_factors([(0, 1), (1, 2), (2, 3)], mi.Potts([1.0, -0.5, 2.0]))
    model.add_factor((3,), -1.5 * (np.arange(40) == 33))
    whole = mi.solve(model, "bp").unaries
    monkeypatch.setattr(_narrowing, "_ORDINARY_LABELS", 0)
    monkeypatch.setattr(_narrowing, "_AFFORDABLE_LABELS", 16)
    narrowed = pickle.loads(pickle.dumps(mi.solve(model, "bp")))
    assert len(narrowed._unaries[0].values) < 30
    for variable in (2, 3):
        np.testing.assert_allclose(narrowed.unaries[variable][3:], whole[variable][3:], atol=1e-9)
    fractions = mi.solve(model, "ilp", relaxed=True).fractions
    assert [(len(row), row.sum()) for row in fractions] == [(count, pytest.approx(1)) for count in model.label_counts]


def test_moves_take_any_labels_that_they_are_given():
    model = hazards.signed_grid(side=150)
    best = mi.solve(model, "multicut", until="moves")
    assert best.labeling.max() > 1000
    fused, peak = with_peak(lambda: mi.solve(model, "fusion", proposals=[best]))
    assert (fused.energy <= best.energy + 1e-9, peak < 50 * MEGABYTE) == (True, True)
    assert mi.solve(model, "expansion", order=[20_000], start=best).energy <= best.energy + 1e-9


def test_an_ordinary_model_with_many_labels_is_not_searched_for_labels_to_drop():
    model = mi.generate.grid(200, 200, 128)
    assert _narrowing.has_many_labels(model.label_counts)
    narrowing, peak = with_peak(lambda: _narrowing.Narrowing(model.arrays))
    assert len(narrowing.kept) == 128
    assert peak < 6 * MEGABYTE  # One batch of its unaries would take 8.
