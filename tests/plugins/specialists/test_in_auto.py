"""`auto` picks the specialist for each structure, and runs it on every thread."""

import itertools
import json
import threading
from contextlib import nullcontext
from math import inf

import numpy as np
import pytest

import mapinterop as mi
import structured
from _mapinterop_runtime import stopping
from claims import highest_bound
from mapinterop_solvers._primal.specialist import reluctant_doubling
from mapinterop_solvers._spins.replicas import Replicas
from truth import PUBLIC, families, family_models, needs_public_data

MODELS = {
    "spin search": lambda: structured.spin_glass(14),
    "packing search": structured.planted_independent_set,
    "region search": lambda: structured.frequencies(cells=8, links=9, labels=20),
}


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("name", MODELS)
def test_each_structure_gets_its_specialist_and_a_run_repeats(name, threads):
    model = MODELS[name]()
    optimum = {"packing search": -20, "region search": 0}.get(name)
    with structured.specialists_alone():
        first, second = (mi.solve(model, threads=threads, max_iterations=22, until_proved=True) for _ in range(2))
    assert first.found_by == name
    assert first.energy == pytest.approx(mi.solve(model, "exact").energy if optimum is None else optimum)
    assert first.labeling.tolist() == second.labeling.tolist()


@pytest.mark.parametrize("penalty", [1e18, 1e200])
@pytest.mark.parametrize("name", MODELS)
def test_a_huge_penalty_does_no_harm(name, penalty):
    model = MODELS[name]()
    table = np.zeros(model.label_counts[[3, 60]])
    table[1, 1] = penalty
    model.add_factor((3, 60), table)
    with structured.specialists_alone():
        result = mi.solve(model, max_iterations=8)
    assert result.found_by == name
    assert result.energy < 1e3


def test_every_thread_searches(monkeypatch):
    replicas_in_use = set()
    annealed = Replicas.annealed

    def noting(self, *arguments):
        replicas_in_use.add(self)
        return annealed(self, *arguments)

    monkeypatch.setattr(Replicas, "annealed", noting)
    before = threading.active_count()
    with structured.specialists_alone():
        mi.solve(structured.spin_glass(14), threads=4, max_iterations=15, until_proved=True)
    assert len(replicas_in_use) == 4
    assert threading.active_count() == before


@pytest.mark.parametrize("name", [*MODELS, "multicut"])
def test_a_stop_at_any_checkpoint_leaves_a_true_answer(monkeypatch, name):
    model = family_models.communities()[0] if name == "multicut" else MODELS[name]()
    with structured.specialists_alone() if name in MODELS else nullcontext():
        best = mi.solve(model, max_iterations=10).energy
        for last in range(1, 400, 23):
            passed = itertools.count(1)
            monkeypatch.setattr(stopping.Deadline, "is_overrun", property(lambda _, at=last, n=passed: next(n) >= at))
            result = mi.solve(model, max_iterations=10, threads=2)
            assert result.energy == pytest.approx(model.energy(result.labeling))
            assert highest_bound(result) <= best + 1e-9


def test_lubys_sequence():
    assert list(itertools.islice(reluctant_doubling(4), 15)) == [1, 1, 2, 1, 1, 2, 4, 1, 1, 2, 1, 1, 2, 4, 4]


@needs_public_data
@pytest.mark.parametrize(
    "name", ["CELAR6-SUB4", "scen06", "G22", "G81", "C500-9", "grid80x80.f10", "corr60-7", "rand200-100", "FIB25_test"]
)
def test_public_instances_come_near_their_best_known_energy(name):
    entries = json.loads((PUBLIC / "families" / "reference.json").read_text())
    (entry,) = (entry for entry in entries if entry["file"].startswith(name))
    model = families.shuffled(family_models.load(PUBLIC / "families" / entry["file"]), 0)
    goal = min(entry["best_energy"] + 0.003 * abs(entry["best_energy"]), entry["peer_energy"] or inf)
    result = mi.solve(model, threads=2, until_proved=True, max_iterations=500, callback=lambda now: now.energy <= goal)
    assert result.energy <= goal
    assert np.isfinite(result.bound)
