"""Whatever a solver claims is true."""

import json
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mapinterop as mi
from claims import highest_bound
from mapinterop_solvers._dual.ascent import DualAscent
from truth import (
    OPENGM,
    PUBLIC,
    RULES,
    SPECIAL_SOLVERS,
    Plain,
    assert_sound,
    load_reference,
    needs_public_data,
    random_model,
    references,
    seeds,
)

every_rule = pytest.mark.parametrize("solver", RULES)
each_precision = pytest.mark.parametrize("dtype", ["float32", "float64"])


@each_precision
@every_rule
@settings(max_examples=150)
@given(seeds, st.booleans(), st.sampled_from([2, 4]), st.sampled_from([0, 0.1, 0.4]), st.integers(1, 3), st.booleans())
def test_against_brute_force(solver, dtype, seed, wide, order, forbidden, threads, observe):
    check_against_brute_force(solver, dtype, seed, wide, order, forbidden, threads, observe)


@pytest.mark.parametrize("solver", list(mi.solvers))
def test_every_registered_solver_tells_the_truth_or_refuses(solver):
    if reason := mi.solvers[solver].why_unavailable("cpu"):
        pytest.skip(reason)
    # A submodular binary model without unaries is one that every specialist takes.
    ferromagnet = Plain([2] * 4)
    for weight, pair in enumerate([(0, 1), (1, 2), (2, 3), (0, 3)], 1):
        ferromagnet.add(pair, weight * (1.0 - np.eye(2)) - 2)
    assert_sound(mi.solve(ferromagnet.graph(), solver, max_iterations=1000), ferromagnet)
    for seed in range(6 if solver in SPECIAL_SOLVERS else 40):
        plain = random_model(seed, order=2 + seed % 3, forbidden=0.1 * (seed % 4))
        try:
            result = mi.solve(plain.graph(), solver, max_iterations=5)
        except mi.OptionError:
            assert solver in SPECIAL_SOLVERS
            continue
        assert_sound(result, plain)


@every_rule
def test_that_test_notices_bounds_that_are_slightly_too_high(monkeypatch, solver):
    iterate = DualAscent._iterate
    monkeypatch.setattr(DualAscent, "_iterate", lambda self: iterate(self) + 3e-7)
    with pytest.raises(AssertionError, match="a false bound"):
        list(map(partial(check_against_brute_force, solver, "float64"), range(40)))


def check_against_brute_force(solver, dtype, seed, wide=False, order=2, forbidden=0, threads=1, observe=False):
    plain = random_model(seed, wide=wide, order=order, forbidden=forbidden)
    evidence = {1: seed % plain.counts[1]} if observe else None
    result = mi.solve(plain.graph(), solver, dtype=dtype, threads=threads, evidence=evidence, max_iterations=30)
    assert_sound(result, plain, evidence)
    assert np.isfinite(result.energy) == np.isfinite(plain.optimum(evidence))


@each_precision
@every_rule
@given(seeds, st.sampled_from([1e-30, 1e-3, 1e7, 1e25]), st.sampled_from([0, 1e3, -1e6]), st.sampled_from([0, 1e9]))
def test_bounds_hold_at_any_scale(solver, dtype, seed, scale, offset, penalty):
    plain, rng = random_model(seed, wide=seed % 2 == 0), np.random.default_rng(seed)
    extra = 0 if scale > 1e20 else penalty
    plain.factors = [
        (s, scale * (t + offset * (scale < 1e20) + extra * (rng.random(t.shape) < 0.2))) for s, t in plain.factors
    ]
    result = mi.solve(plain.graph(), solver, dtype=dtype, max_iterations=30)
    assert_sound(result, plain)
    assert highest_bound(result) <= plain.optimum() + 1e-13 * abs(plain.optimum())


@every_rule
def test_costs_beyond_float32_and_the_largest_double(solver):
    plain = Plain([2, 2, 2])
    plain.add((0, 1), [[np.finfo(float).max, 1], [2, 1e200]])
    plain.add((1, 2), [[0, 3], [1e100, 5]])
    with pytest.warns(mi.MapinteropWarning, match="float64"):
        result = mi.solve(plain.graph(), solver, dtype="float32")
    assert_sound(result, plain)
    assert result.energy == 2


@every_rule
@pytest.mark.parametrize("entry", json.loads((OPENGM / "expected.json").read_text())["models"], ids=lambda e: e["file"])
def test_every_opengm_function_type(solver, entry):
    result = mi.solve(mi.read(f"{OPENGM / entry['file']}:{entry['group']}", weights=entry.get("weights")), solver)
    optimum = float(entry["min_energy"])
    assert -np.inf < result.bound - 1e-9 <= optimum <= result.energy + 1e-9
    assert (result.status == "infeasible") == (optimum == np.inf)


@every_rule
def test_degenerate_models(solver):
    assert mi.solve(mi.FactorGraph([]), solver).status == "optimal"
    model = mi.FactorGraph([3, 1])
    model.add_factor((), 2.5)
    assert (mi.solve(model, solver).energy, mi.solve(model, solver).status) == (2.5, "optimal")
    model.add_factor((), np.inf)
    assert (mi.solve(model, solver).status, mi.solve(model, solver).gap) == ("infeasible", 0)


def test_giving_up_is_not_called_infeasible():
    pigeons = mi.FactorGraph([11] * 12)
    pigeons.add_factors(np.column_stack(np.triu_indices(12, 1)), mi.Potts(0, equal=np.inf))
    result = mi.solve(pigeons, "mplp++")
    assert (result.status, result.energy, result.gap) == ("converged", np.inf, np.inf)


@every_rule
def test_rounding_satisfies_a_planted_colouring(solver):
    rng = np.random.default_rng(0)
    colours, pairs = rng.integers(3, size=80), rng.integers(80, size=(280, 2))
    model = mi.FactorGraph([3] * 80)
    model.add_factors(np.arange(80), rng.random((80, 3)))
    model.add_factors(pairs[colours[pairs[:, 0]] != colours[pairs[:, 1]]], mi.Potts(0, equal=np.inf))
    assert mi.solve(model, solver, max_iterations=200).energy < np.inf


@given(seeds, st.sampled_from([2, 3]))
def test_the_final_labeling_is_a_local_minimum(seed, order):
    plain = random_model(seed, order=order, tidy=True)
    result = mi.solve(plain.graph(), "mplp++", max_iterations=2)
    for v, count in enumerate(plain.counts):
        others = [plain.energy([*result.labeling[:v], label, *result.labeling[v + 1 :]]) for label in range(count)]
        assert min(others) >= result.energy - 1e-9


@needs_public_data
@pytest.mark.parametrize("entry", references())
def test_real_models_get_true_bounds_and_finite_labelings(entry):
    model, evidence = load_reference(entry)
    for solver in RULES:
        result = mi.solve(model, solver, evidence=evidence, max_iterations=60)
        assert -np.inf < result.bound <= highest_bound(result) <= entry["best_energy"] + 1e-9
        assert result.energy < np.inf


@needs_public_data
@pytest.mark.parametrize("name", ["ImageAlignment_12", "ObjectDetection_74", "pdb1i24"])
@pytest.mark.parametrize("dtype", [None, "float32", "float64"])
def test_tight_models_end_optimal(name, dtype):
    assert mi.solve(mi.read(PUBLIC / "uai" / f"{name}.uai.xz"), "mplp++", dtype=dtype).status == "optimal"


@needs_public_data
def test_grid_benchmarks():
    result = mi.solve(mi.read(PUBLIC / "benchmark" / "inpainting-n4-ring.h5"), "trws")
    assert (result.status, round(result.energy, 3)) == ("optimal", 484.591)
    result = mi.solve(mi.read(PUBLIC / "benchmark" / "gm_000.costs.uai.xz", values="costs"), "trws")
    assert result.bound == pytest.approx(10719, rel=1e-6)
