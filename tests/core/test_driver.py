"""`solve`: its limits, options, callbacks, evidence and warm starts."""

import math
import multiprocessing
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mapinterop as mi
from mapinterop import _loop
from mapinterop.plugin import Settings
from truth import RULES, assert_sound, random_model


@pytest.fixture(scope="module")
def frustrated():
    model, pairs = mi.FactorGraph([9] * 120), np.column_stack(np.triu_indices(120, 1))
    model.add_factors(pairs, np.random.default_rng(0).normal(size=(len(pairs), 9, 9)))
    return model


def test_limits_and_trace(frustrated):
    result = mi.solve(frustrated, "mplp++", max_iterations=7, tolerance=0)
    trace = result.trace
    assert (result.status, trace.iteration.tolist()) == ("iteration_limit", [1, 2, 3, 4, 5, 6, 7])
    assert trace.oracle_calls.tolist() == [3 * 7140 * i for i in range(1, 8)]
    assert (trace.energy[-1], trace.bound[-1]) == (result.energy, result.bound)
    assert min(np.diff(trace.seconds).min(), np.diff(trace.bound).min(), -np.diff(trace.energy).max()) >= 0
    assert result.energy == frustrated.energy(result.labeling)
    assert mi.solve(frustrated, "mplp++", time_limit=0, tolerance=0).status == "time_limit"
    assert mi.solve(frustrated, "mplp++", tolerance=1e-3).status == "converged"
    unstarted = mi.solve(frustrated, "mplp++", max_iterations=0)
    assert (unstarted.iterations, unstarted.bound, math.isfinite(unstarted.energy)) == (0, -math.inf, True)


def stop_iteration():
    raise StopIteration


@pytest.mark.parametrize("stop", [lambda: True, stop_iteration, lambda: signal.raise_signal(signal.SIGINT)])
def test_stopping_returns_the_best_so_far(frustrated, stop, ctrl_c):
    seen = []

    def callback(progress):
        seen.append(progress)
        return stop() if progress.iteration == 3 else None

    result = mi.solve(frustrated, "mplp++", callback=callback, threads=2)
    assert (result.status, result.iterations, result.bound) == ("interrupted", 3, seen[-1].bound)
    assert result.energy <= seen[-1].energy == pytest.approx(frustrated.energy(seen[-1].labeling))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("mapinterop")]


def with_cliques():
    model, rng = mi.FactorGraph([3] * 3000), np.random.default_rng(1)
    for order in (2, 3):
        scopes = np.array([rng.choice(3000, order, replace=False) for _ in range(4000)])
        model.add_factors(scopes, rng.normal(size=(4000, *[3] * order)))
    return model


@pytest.mark.parametrize("solver", RULES)
@pytest.mark.parametrize("shape", ["dense", "grid", "cliques"])
def test_threads_really_run_and_change_nothing(frustrated, solver, shape):
    model = frustrated if shape == "dense" else with_cliques() if shape == "cliques" else mi.generate.grid(300, 300, 12)
    running = mi.solvers[solver](model, Settings(device="cpu", threads=2, dtype=None, seed=0))
    running.close()
    assert running._threads == 2
    counts = (1, 2, 2) if solver.startswith("mplp") else (1, 2, 5)
    first, *others = (mi.solve(model, solver, threads=threads, max_iterations=8) for threads in counts)
    for other in others:
        assert other.trace.bound.tolist() == first.trace.bound.tolist()
        assert other.labeling.tolist() == first.labeling.tolist()


@pytest.mark.parametrize("schedule", ["blocks", "greedy", "input"])
def test_many_threads_are_repeatable(frustrated, schedule):
    bounds = {mi.solve(frustrated, "mplp++", threads=7, max_iterations=5, schedule=schedule).bound for _ in range(4)}
    assert len(bounds) == 1


def bound_of(model):
    return mi.solve(model, "mplp++", threads=2, max_iterations=5).bound


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_concurrent_callers_and_fork(frustrated):
    expected = bound_of(frustrated)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(bound_of, [frustrated] * 4)) == [expected] * 4
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(bound_of, [frustrated]).get(120) == expected


@pytest.mark.parametrize("solver", RULES)
@pytest.mark.parametrize("order", [2, 3])
def test_a_solve_goes_on_where_the_last_stopped(solver, order):
    model = random_model(5, tidy=True, order=order, variables=30).graph()
    whole = mi.solve(model, solver, max_iterations=6, dtype="float64")
    half = pickle.loads(pickle.dumps(mi.solve(model, solver, max_iterations=3, dtype="float64")))
    resumed = mi.solve(model, solver, max_iterations=3, dtype="float64", start=half)
    np.testing.assert_allclose(resumed.trace.bound, whole.trace.bound[3:], rtol=1e-9)
    assert resumed.energy <= half.energy
    for other in RULES:
        assert mi.solve(model, other, max_iterations=1, start=half).bound >= half.bound - 1e-9


@pytest.mark.parametrize("seed", range(10))
def test_a_start_from_other_costs_and_evidence_stays_sound(seed):
    plain = random_model(seed, order=3, forbidden=0.1)
    earlier = mi.solve(plain.graph(), RULES[seed % 4], evidence={0: 0})
    plain.factors = [(scope, np.where(np.isinf(table), 0, -table)) for scope, table in plain.factors]
    assert_sound(mi.solve(plain.graph(), RULES[seed // 3], evidence={1: 0}, start=earlier), plain, {1: 0})


def test_a_given_labeling_is_never_made_worse(frustrated):
    good = mi.solve(frustrated, "trws", max_iterations=40)
    assert mi.solve(frustrated, "mplp", max_iterations=1, start=good.labeling.tolist()).energy <= good.energy


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"solver": "nope"}, r"choose from .*mplp\+\+"),
        ({"threads": 0}, "threads"),
        ({"threads": 1.5}, "whole number"),
        ({"dtype": "int8"}, "dtype"),
        ({"time_limit": math.nan}, "time_limit"),
        ({"device": "abacus"}, "cpu"),
        ({"solver": "mplp", "shedule": "input"}, "schedule"),
        ({"solver": "mplp", "schedule": "random"}, "greedy"),
        ({"solver": "trws", "schedule": "exact"}, "input order"),
        ({"evidence": {5: 0}}, "variable 5"),
        ({"evidence": {0: 2}}, "label 2"),
        ({"start": [0]}, "each of the 2"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(mi.MapinteropError, match=words):
        mi.solve(mi.FactorGraph([2, 2]), **options)


def test_ctrl_c_while_the_limits_are_tested_is_no_time_limit(monkeypatch, ctrl_c):
    reached = _loop.Limits.reached
    monkeypatch.setattr(_loop.Limits, "reached", lambda *arguments: ctrl_c() or reached(*arguments))
    assert mi.solve(mi.generate.pose(20), "mplp", time_limit=60).status == "interrupted"
