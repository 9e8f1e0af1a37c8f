"""A solve can be stopped anywhere and still tells the truth. No test here reads a real clock."""

import itertools
import math
import os
import signal
import threading

import networkx
import numpy as np
import pytest

import forced
import mapinterop as mi
from _mapinterop_runtime import cores, stopping
from _mapinterop_runtime.pacing import WORK_BETWEEN_CHECKPOINTS
from mapinterop import _queries
from mapinterop_solvers._clauses.encoding import Encoding
from truth import BUILT_IN_SOLVERS, WITHOUT_BOUNDS, assert_sound, awkward, hazards, random_model


@pytest.fixture
def stop_at(monkeypatch):
    """Makes the time run out for good at the n-th checkpoint. Returns a list that counts the checkpoints."""

    def install(last, then=lambda: None):
        passed = []

        def is_overrun(_):
            passed.append(None)
            if len(passed) == last:
                then()
            return len(passed) >= last

        monkeypatch.setattr(stopping.Deadline, "is_overrun", property(is_overrun))
        return passed

    return install


@pytest.mark.parametrize("solver", BUILT_IN_SOLVERS)
def test_a_stop_at_any_checkpoint_leaves_a_true_answer(stop_at, solver):
    for seed in range(4):
        plain = random_model(seed, order=3, forbidden=0.05 * (seed % 2), variables=8)
        for last in itertools.chain(range(1, 40), (40 * 2**k for k in itertools.count())):
            passed = stop_at(last)
            result = mi.solve(plain.graph(), solver, max_iterations=5, threads=2)
            assert_sound(result, plain)
            if len(passed) < last:
                break
            assert (result.iterations > 0, result.bound > -np.inf or solver in WITHOUT_BOUNDS) == (True, True)
        assert last > 2


@pytest.mark.parametrize(
    ("solver", "make"),
    [
        ("graphcut", forced.submodular),
        ("qpbo", forced.submodular),
        ("multicut", forced.multicut),
        ("auto", forced.multicut),
        ("auto", forced.submodular),
    ],
)
def test_so_does_one_in_a_method_for_a_structure(stop_at, solver, make):
    for both, evidence in map(make, range(8)):
        for last in itertools.count(1):
            passed = stop_at(last)
            forced.solved(both, evidence, solver)
            if len(passed) < last:
                break


def pigeons():
    model = mi.FactorGraph([24] * 25)
    model.add_factors(np.column_stack(np.triu_indices(25, 1)), mi.Potts(0, equal=np.inf))
    return model


def shared_wide_table():
    return awkward.grid_with_many_labels(600, 30, np.random.default_rng(0).random((600, 600))).model


def wide_clique():
    model = mi.FactorGraph([2] * 21)
    model.add_factor(range(21), np.random.default_rng(0).random((2,) * 21))
    model.add_factors(range(21), np.random.default_rng(1).random((21, 2)))
    return model


@pytest.mark.parametrize("make", [pigeons, shared_wide_table, wide_clique])
@pytest.mark.parametrize("solver", ["auto", "mplp++", "trws"])
def test_long_kernels_are_stopped_from_inside(stop_at, make, solver):
    model, passed = make(), stop_at(math.inf)
    whole = mi.solve(model, solver, max_iterations=2, threads=2)
    for last in (len(passed) * share // 4 for share in (2, 3, 4)):
        stop_at(last)
        result = mi.solve(model, solver, max_iterations=2, threads=2)
        assert -np.inf < result.bound <= whole.energy + 1e-9
        assert result.energy == model.energy(result.labeling) >= whole.bound - 1e-9
        assert not [thread for thread in threading.enumerate() if thread.name.startswith("mapinterop")]
        assert mi.solve(model, "mplp", start=result, max_iterations=0).energy <= result.energy


@pytest.mark.parametrize("solver", ["mplp++", "trws"])
def test_an_iteration_passes_checkpoints_in_proportion_to_its_work(stop_at, solver):
    model, counts = shared_wide_table(), []
    passed = stop_at(math.inf)
    mi.solve(model, solver, max_iterations=2, threads=1, callback=lambda _: counts.append(len(passed)))
    assert counts[1] - counts[0] >= 1740 * 600**2 / 4 / WORK_BETWEEN_CHECKPOINTS


def test_an_exact_matching_is_stopped_from_inside(stop_at, monkeypatch):
    finished = []
    match = networkx.max_weight_matching
    monkeypatch.setattr(networkx, "max_weight_matching", lambda *a, **k: finished.append(match(*a, **k)))
    stop_at(500)
    result = mi.solve(hazards.table_grid(side=40), "mplp++", schedule="exact")
    assert (result.status, finished) == ("time_limit", [])


def test_clauses_are_encoded_in_short_pieces(monkeypatch):
    sizes = []
    add_tables = Encoding._add_tables
    monkeypatch.setattr(Encoding, "_add_tables", lambda *given: sizes.append(given[2].size) or add_tables(*given))
    mi.solve(hazards.table_grid(side=50, labels=7), "maxsat", max_iterations=1)
    assert max(sizes) <= 2**16 < sum(sizes) / 3


def test_marginal_map_leaves_to_the_solver_what_its_time_limit_cannot_hold(monkeypatch):
    model = hazards.table_grid(side=5, labels=2)
    optimum = mi.solve(model, "exact").energy
    limits = []
    solve = _queries.solve
    monkeypatch.setattr(_queries, "perf_counter", itertools.count(step=0.002).__next__)
    monkeypatch.setattr(_queries, "solve", lambda *a, **k: limits.append(k.pop("time_limit")) or solve(*a, **k))
    assert mi.marginal_map(model, range(25), time_limit=100).energy == pytest.approx(optimum)
    assert limits == []
    assert mi.marginal_map(model, range(25), time_limit=0.005).energy == pytest.approx(optimum)
    assert limits == [pytest.approx(0.003)]


@pytest.mark.parametrize("solver", ["auto", "mplp++", "trws", "exact"])
def test_ctrl_c_during_set_up_returns_an_answer(stop_at, ctrl_c, solver):
    model, _, optimum = awkward.chain()
    stop_at(2, then=ctrl_c)
    result = mi.solve(model, solver)
    assert (result.status, result.iterations) == ("interrupted", 1)
    assert 0 < result.bound <= optimum <= result.energy < model.energy([0] * 10)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_deadline_is_the_limit_and_a_grace(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(stopping, "working_clock", lambda: now[0])
    deadline = stopping.Deadline(100.0, 10.0)
    with deadline.in_force():
        now[0] = 110.1
        stopping.checkpoint()
        now[0] = 111.0
        with pytest.raises(stopping.Stopped):
            stopping.checkpoint()
        with deadline.finishing():
            stopping.checkpoint()
            now[0] = 112.0
            assert deadline.is_overrun
    stopping.checkpoint()


@pytest.mark.parametrize(
    ("listing", "files", "quota"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 2.5),
        ("0::/elsewhere", {"cpu.max": "50000 100000"}, 0.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        (
            "4:memory:/x\n3:cpu,cpuacct:/x",
            {f"cpu,cpuacct/x/cpu.cfs_{n}_us": v for n, v in (("quota", "300"), ("period", "100"))},
            3,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_the_default_thread_count_respects_a_cgroups_quota(tmp_path, monkeypatch, listing, files, quota):
    for name, text in {"proc/self/cgroup": listing, **{f"sys/fs/cgroup/{n}": t for n, t in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cores.cpu_quota(tmp_path) == quota
    monkeypatch.setattr(cores, "cpu_quota", lambda _: quota)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert cores.available_cores() == {2.5: 2, 0.5: 1, 3: 3, math.inf: 64}[quota]
