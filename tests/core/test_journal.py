"""The log, the statistics, and who is credited with the answer."""

import json
import logging
import pickle
import subprocess
import sys

import numpy as np
import pytest

import mapinterop as mi
from mapinterop import _driver, _journal, _loop
from mapinterop.plugin import Solver, Stopped, checkpoint
from truth import BUILT_IN_SOLVERS, TINY, random_model


@pytest.fixture
def register(monkeypatch):
    return lambda plugin: monkeypatch.setitem(mi.solvers._loaded, "theirs", plugin)


@pytest.fixture(scope="module")
def protein():
    return mi.generate.protein(120, 20)


@pytest.mark.parametrize("solver", BUILT_IN_SOLVERS)
def test_the_seconds_account_for_the_solve(monkeypatch, solver):
    """Each look at the clock takes one second here, so a stretch that nobody is credited with would show."""
    ticks = iter(range(10**9))
    for module in (_driver, _journal, _loop):
        monkeypatch.setattr(module, "perf_counter", lambda: float(next(ticks)))
    model = random_model(1, variables=9).graph()
    result = mi.solve(model, solver, max_iterations=20, callback=lambda _: [next(ticks) for _ in range(100)])
    assert sum(method.seconds for method in result.statistics.values()) == pytest.approx(result.seconds, abs=1)
    assert result.statistics["callback"].seconds >= 100 * result.iterations
    assert result.found_by in result.statistics
    assert result.proved_by in (result.statistics if result.status == "optimal" else [None])


def test_the_gains_add_up_to_the_way_from_the_start(protein):
    start = np.zeros(protein.num_variables, int)
    result = mi.solve(protein, start=start)
    floor = sum(protein.table(factor).min() for factor in range(protein.num_factors))
    methods = result.statistics.values()
    assert sum(method.energy_gain for method in methods) == pytest.approx(protein.energy(start) - result.energy)
    assert sum(method.bound_gain for method in methods) == pytest.approx(result.bound - floor)
    assert {"presolve", result.proved_by, result.found_by} <= set(result.statistics)
    assert pickle.loads(pickle.dumps(result)).statistics == result.statistics


def test_proved_by_names_the_method_that_closed_the_gap():
    triangle = mi.FactorGraph([3] * 3)
    triangle.add_factors([(0, 1), (1, 2), (0, 2)], mi.Potts([1, 1, -3]))
    provers = {
        "components": mi.generate.grid(1, 30, 4),
        "graph cut": mi.generate.grid(9, 9, 2),
        "multicut": triangle,
    }
    assert [mi.solve(model).proved_by for model in provers.values()] == list(provers)
    assert mi.solve(provers["components"], "trws").proved_by == "trws"
    assert mi.solve(provers["components"], "icm").proved_by is None
    assert mi.solve(provers["components"].with_energy_limit(-1), "exact").proved_by == "exact"


def test_verbose_logs_each_event_and_changes_no_result(protein, caplog):
    quiet = mi.solve(protein)
    assert caplog.messages == []
    result = mi.solve(protein, verbose=True)
    headings, first, *_, proof, last = caplog.messages
    assert headings.split() == ["seconds", "method", "energy", "bound", "gap", "variables", "labels", "event"]
    assert (first.split()[1], first.split()[5:7]) == ("set-up", ["120", str(protein.label_counts.sum())])
    assert (result.proved_by in proof, proof.endswith("proof"), last.endswith("optimal")) == (True, True, True)
    assert {record.name for record in caplog.records} == {"mapinterop"}
    assert (result.labeling.tolist(), result.trace.bound.tolist()) == (
        quiet.labeling.tolist(),
        quiet.trace.bound.tolist(),
    )


def test_the_loggers_level_is_enough(caplog):
    with caplog.at_level(logging.INFO, "mapinterop"):
        mi.solve(mi.generate.grid(5, 5, 3), "icm")
    assert caplog.messages[-1].endswith("converged")


@pytest.mark.parametrize("setup", ["", "import logging; logging.basicConfig()"])
def test_each_line_reaches_stderr_once(setup):
    code = f"{setup}\nimport mapinterop as mi\nfor v in (True, False): mi.solve(mi.FactorGraph([2]), verbose=v)"
    lines = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stderr
    assert (lines.count("variables"), lines.count("optimal")) == (1, 1)


def test_the_command_line(cli, caplog):
    outcome = cli("solve", TINY / "tiny.bif", "-v", "--json")
    answer = json.loads(outcome.stdout)
    assert answer["statistics"][answer["proved_by"]]["calls"] == 1
    assert "energy gain" in outcome.stderr
    assert caplog.messages[-1].endswith("optimal")


def test_a_plugin_with_its_own_option_verbose_still_gets_it(register):
    seen = []

    class Theirs(Solver):
        def __init__(self, model, settings, *, verbose=7):
            super().__init__(model, settings)
            seen.append(verbose)

        def step(self):
            self.converged = True

    register(Theirs)
    for options in ({}, {"verbose": 2}, {"verbose": False}):
        mi.solve(mi.FactorGraph([2]), "theirs", **options)
    assert seen == [7, 2, False]


def test_a_plugin_may_ask_all_that_the_built_in_solvers_do(register):
    class Theirs(Solver):
        keeps_journal = True
        ends_at_proof = False

        def step(self):
            journal = self.settings.journal
            self.offer(np.ones(1, int), 1.0)
            journal.record("guess", self.energy, calls=1)
            self.bound = 1.0
            journal.record("check", self.energy, self.bound, calls=1, is_proved=self.proved)

    register(Theirs)
    model = mi.FactorGraph([2])
    model.add_factor([0], [5, 1])
    result = mi.solve(model, "theirs", max_iterations=3)
    assert (result.found_by, result.proved_by, result.statistics["check"].calls) == ("guess", "check", 3)


def test_a_plugins_endless_step_is_stopped_at_a_checkpoint(register):
    stops = []

    class Theirs(Solver):
        def step(self):
            try:
                while True:
                    checkpoint()
            except Stopped as stop:
                stops.append(stop)
                raise

    register(Theirs)
    assert (mi.solve(mi.FactorGraph([2]), "theirs", time_limit=0).status, len(stops)) == ("time_limit", 1)
