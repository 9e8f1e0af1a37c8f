"""On models with rules, whatever a solver claims is true. Brute force on plain tables is the judge."""

import dataclasses
import itertools
import json
import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given

import mapinterop as mi
import ruled
from _mapinterop_runtime import stopping
from mapinterop_solvers._auto import schedule
from mapinterop_solvers._clauses import sum_clauses
from mapinterop_solvers._rules import dual, searcher, solvers, workbench
from truth import BUILT_IN_SOLVERS, OPENGM, RULES, Plain, all_energies, assert_sound, seeds

MODELS = 2000
BATCHES = 10
EXACT = ["auto", "ilp", "maxsat"]
NATIVE = [*EXACT, *RULES, "soft", "anneal", "lns"]


@pytest.fixture(autouse=True)
def wide(monkeypatch):
    ruled.treat_every_rule_as_wide(monkeypatch)
    # On models this small, shorter slices and runs do the same in less time.
    monkeypatch.setattr(searcher, "_SLICE_NS", 2e4)
    monkeypatch.setattr(schedule, "FIRST_ROUND_NS", 2e6)
    monkeypatch.setattr(solvers, "STEP_NS", 1e6)
    monkeypatch.setattr(dual, "_FIRST_RUN_ITERATIONS", 6)


def check(solver, model, plain, evidence=None):
    options = {"until_proved": True} if solver == "auto" else {}
    iterations = 5000 if solver in EXACT else 1 if solver in ("anneal", "lns") else 25
    result = mi.solve(model, solver, evidence=evidence, max_iterations=iterations, threads=1, **options)
    assert_sound(result, plain, evidence)
    assert (result.energy < math.inf) == (plain.optimum(evidence) < math.inf)
    assert solver not in EXACT or result.status in ("optimal", "infeasible")


def check_k_best(model, plain, k):
    ranking = mi.k_best(model, k, threads=1, until_proved=True).ranking
    energies = np.sort(plain.energies().ravel())[:k]
    assert ranking.proved
    assert len({tuple(labeling) for labeling in ranking.labelings.tolist()}) == len(ranking)
    np.testing.assert_allclose(ranking.energies, energies[energies < math.inf], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("batch", range(BATCHES))
def test_every_rule_against_brute_force(batch):
    for seed in range(batch, MODELS, BATCHES):
        model, plain = ruled.ruled_model(seed)
        evidence = {1: seed % plain.counts[1]} if seed % 5 == 0 else None
        # The five solvers of message passing are one class on these models, so they take turns.
        for solver in [*EXACT, [*RULES, "soft"][seed // BATCHES % (len(RULES) + 1)], "anneal", "lns"]:
            check(solver, model, plain, evidence)
        check_k_best(model, plain, 1 + seed % 6)


@pytest.mark.parametrize("solver", [name for name in BUILT_IN_SOLVERS if name not in NATIVE] + ["brute"])
def test_the_other_solvers_take_a_rule_as_a_custom_function(solver):
    for seed in range(35):
        model, plain = ruled.ruled_model(seed)
        assert_sound(mi.solve(model, solver, max_iterations=3), plain)


def test_adders_in_place_of_totalisers(monkeypatch):
    monkeypatch.setattr(sum_clauses, "_TOTALISER_CLAUSES", 0)
    for seed in range(200):
        check("maxsat", *ruled.ruled_model(seed))


@pytest.mark.parametrize("solver", [*EXACT, "mplp++"])
def test_that_check_notices_bounds_that_are_slightly_too_high(monkeypatch, solver):
    raise_bound = workbench.RuleIncumbent.raise_bound

    def raise_too_far(self, bound):
        raise_bound(self, bound)
        self.bound = max(self.bound, min(bound, self.energy) + 1e-7)

    monkeypatch.setattr(workbench.RuleIncumbent, "raise_bound", raise_too_far)
    with pytest.raises(AssertionError, match="a false bound"):
        list(itertools.starmap(partial(check, solver), map(ruled.ruled_model, range(40))))


@pytest.mark.parametrize("solver", [*EXACT, "mplp++"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e25, 0), (1, 1e9), (1e295, 0)])
def test_rules_beside_costs_that_need_other_units(solver, scale, offset):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        model, plain = mi.FactorGraph([3] * 4), Plain([3] * 4)
        for scope, function in [
            *(((variable,), scale * (rng.random(3) + offset)) for variable in range(4)),
            (range(4), mi.AllDifferent(0.3 * scale)),
            (range(1, 4), mi.Sparse([[0, 1, 2], [2, 2, 0]], [-scale, scale], 0.1 * scale)),
        ]:
            model.add_factor(scope, function)
            plain.add(scope, model.table(-1))
        check(solver, model, plain)


@pytest.mark.parametrize("entry", json.loads((OPENGM / "expected.json").read_text())["models"], ids=lambda e: e["file"])
def test_opengms_functions_as_rules(entry):
    model = mi.read(f"{OPENGM / entry['file']}:{entry['group']}", weights=entry.get("weights"))
    rules = [function for function in model.arrays.custom if isinstance(function, mi.Rule)]
    assert bool(rules) or not entry["file"].startswith(("sparse", "linear_constraint", "label_cost", "num_labels"))
    for solver in EXACT if rules else []:
        result = mi.solve(model, solver)
        assert (result.status, result.energy) == ("optimal", pytest.approx(float(entry["min_energy"])))


@pytest.mark.parametrize("name", ["sparse", "linear_constraint", "label_cost", "num_labels_limitation"])
@pytest.mark.parametrize("negated", [False, True])
def test_each_labeling_of_an_opengm_rule_costs_the_same_in_its_formulation(name, negated):
    arrays = mi.read(OPENGM / f"{name}.h5").arrays
    for function in arrays.custom if negated else ():
        # This turns each penalty into a reward, which is formulated in another way.
        for key in {"_held", "_broken", "_prices", "_entries"} & vars(function).keys():
            setattr(function, key, -getattr(function, key))
    model = mi.FactorGraph.from_arrays(dataclasses.replace(arrays))
    energies = all_energies(model)
    for labeling in list(np.ndindex(energies.shape))[:: 1 + energies.size // 60]:
        result = mi.solve(model, "maxsat", evidence=dict(enumerate(labeling)))
        assert result.status == "optimal"
        assert result.bound == pytest.approx(energies[labeling], abs=1e-5)


@pytest.mark.parametrize("solver", [*EXACT, "mplp++", "anneal", "lns", "kbest"])
def test_a_stop_at_any_checkpoint_leaves_a_true_answer(monkeypatch, solver):
    for seed in (3, 6, 8):
        model, plain = ruled.ruled_model(seed)
        for last in itertools.chain(range(1, 40), (40 * 2**k for k in itertools.count())):
            passed = itertools.count(1)
            monkeypatch.setattr(stopping.Deadline, "is_overrun", property(lambda _, at=last, n=passed: next(n) >= at))
            assert_sound(mi.solve(model, solver, max_iterations=5, threads=2), plain)
            if next(passed) <= last:
                break
        assert last > 2


class Opaque(mi.Function):
    def costs(self, labels):
        return np.sin(labels @ np.arange(labels.shape[1])) - 1.0


@pytest.mark.parametrize("solver", [*EXACT, "mplp++", "lns"])
@pytest.mark.filterwarnings("ignore:.*too large for tables")
def test_a_rule_beside_a_function_that_is_too_wide_for_anything(solver):
    model = mi.FactorGraph([2] * 70)
    model.add_factor(range(70), mi.Count(1, 1, 1))
    model.add_factor(range(70), Opaque())
    result = mi.solve(model, solver, max_iterations=20)
    assert result.bound <= min(map(model.energy, np.eye(70, dtype=int))) <= result.energy < math.inf
    assert result.status != "optimal"


@given(seeds)
def test_a_start_is_never_made_worse(seed):
    model, plain = ruled.ruled_model(seed)
    best = np.unravel_index(plain.energies().argmin(), plain.counts)
    for solver in ("mplp++", "anneal"):
        assert mi.solve(model, solver, start=best, max_iterations=1).energy <= model.energy(best)


class Stray(mi.Rule):
    def costs(self, labels):
        return np.zeros(len(labels))

    def formulate(self, formulation):
        formulation.add_sums([0, 1], [0, 7], high=1)


def test_a_formulation_that_points_outside_the_model_is_refused_before_any_kernel_runs():
    model = mi.FactorGraph([2] * 3)
    model.add_factor(range(3), Stray())
    with pytest.raises(mi.ModelError, match="formulation of Stray has an unknown variable or label"):
        mi.solve(model)
