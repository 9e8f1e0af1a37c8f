"""The command `bench`: its runs, its records and its reports."""

import csv
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import mapinterop as mi
from mapinterop._bench.schedulers import run_on_cluster
from mapinterop_opengm._commands.programs import min_sum
from truth import OPENGM

NAMES = ["grid_potts.h5", "grid_explicit.h5", "complete_graph.h5"]
pytestmark = pytest.mark.usefixtures("every_kernel")
MISBEHAVING = """
import os, time
from mapinterop.plugin import Solver
class Crash(Solver):
    def step(self): os.abort()
class Hang(Solver):
    def step(self): time.sleep(600)
"""


@pytest.fixture
def models(tmp_path):
    (tmp_path / "models").mkdir()
    for name in NAMES:
        shutil.copy(OPENGM / name, tmp_path / "models")
    return tmp_path / "models"


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def answers(folder):
    return [
        (row["model"], row["solver"], row["status"], row["energy"], row["bound"]) for row in table(folder / "runs.csv")
    ]


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_reports_with_odd_names_a_bad_file_and_opengms_results(cli, models, tmp_path):
    (models / "grid_explicit.h5").rename(models / "=1+1 <b>$x$.h5")
    (models / "bad.uai").write_text("MARKOV 2")
    (tmp_path / "theirs").mkdir()
    min_sum(["-m", f"{models}/grid_potts.h5:gm", "-a", "ICM", "-p", "1", "-o", "theirs/grid_potts.h5"])
    run = cli("bench", "models", "-s", "trws", "--opengm", "icm 2.3=theirs", "-o", "out", "-j", 2)
    assert (run.exit_code, run.stdout.split()[:3]) == (0, ["solver", "runs", "failed"])
    ours, theirs = table("out/summary.csv")
    assert [ours[key] for key in ("runs", "failed", "compared", "best", "proved")] == ["4", "1", "1", "3", "2"]
    assert float(theirs["mean_energy"]) >= float(ours["mean_energy"])
    assert table("out/runs.csv")[0]["model"] == "'=1+1 <b>$x$.h5"
    page = Path("out/report.html").read_text()
    assert ("<b>" in page, "&lt;b&gt;" in page, page.count('src="data:'), page.count("src=")) == (False, True, 4, 4)
    assert len(list(Path("out/runs").glob("*/trws.h5"))) == 3
    assert "other settings" in cli("bench", "models", "-s", "trws", "-o", "out", "--time-limit", 3).stderr


def test_a_crash_and_a_hang_cost_a_row_each(tmp_path):
    (tmp_path / "odd-1.dist-info").mkdir()
    (tmp_path / "odd-1.dist-info" / "METADATA").write_text("Metadata-Version: 2.1\nName: odd\nVersion: 1\n")
    (tmp_path / "odd-1.dist-info" / "entry_points.txt").write_text(
        "[mapinterop.solvers]\ncrash = odd:Crash\nhang = odd:Hang\n"
    )
    (tmp_path / "odd.py").write_text(MISBEHAVING)
    for solvers, grace in (("crash,mplp++", 120), ("crash,mplp++,hang", 8)):
        arguments = [
            "bench",
            OPENGM / NAMES[0],
            "-s",
            solvers,
            "--time-limit",
            1,
            "--grace",
            grace,
            "-o",
            tmp_path / "out",
        ]
        command = [sys.executable, "-m", "mapinterop", *map(str, arguments)]
        subprocess.run(command, env={**os.environ, "PYTHONPATH": str(tmp_path)}, check=True, capture_output=True)
    assert [row["status"] for row in table(tmp_path / "out" / "runs.csv")] == ["crashed", "optimal", "timeout"]


def test_a_killed_bench_resumes_and_a_cluster_that_loses_a_worker_agrees(cli, models, tmp_path):
    def start(output, *more):
        arguments = ["bench", str(models), "-s", "trws,mplp++", "--threads", "1", "-o", str(tmp_path / output), *more]
        process = subprocess.Popen(
            [sys.executable, "-m", "mapinterop", *arguments], stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL
        )
        return process, arguments

    def records(output):
        return {path: path.stat().st_mtime_ns for path in (tmp_path / output).glob("runs/*/*.json")}

    process, arguments = start("here")
    wait_for(lambda: len(records("here")) >= 2)
    process.kill()
    process.wait()
    before = records("here")
    assert f"6 runs, of which {len(before)} are done" in cli(*arguments).stderr
    assert (len(before) < 6, len(records("here")), before.items() <= records("here").items()) == (True, 6, True)

    pytest.importorskip("distributed")
    dask, found = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        str(found),
    ]
    commands = [["scheduler", "--port", "0"]] + [["worker", "--nthreads", "1", "--no-nanny"]] * 2
    cluster = [subprocess.Popen([*dask, *command, *local], stderr=subprocess.DEVNULL) for command in commands]
    try:
        wait_for(lambda: found.exists() and found.read_text().rstrip().endswith("}"))
        process, _ = start("there", "--scheduler", json.loads(found.read_text())["address"])
        cluster.append(process)
        wait_for(lambda: records("there"))
        cluster[1].kill()
        assert len(records("there")) < 6
        assert process.wait(300) == 0
    finally:
        for member in cluster:
            member.kill()
            member.wait()
    assert answers(tmp_path / "there") == answers(tmp_path / "here")


def test_milestones_count_proofs_and_one_percent():
    from mapinterop._bench.report import milestones

    runs = [
        {
            "model": "m",
            "solver": "a",
            "status": "optimal",
            "seconds": 5,
            "energy": -100,
            "curve": [[1, -98, 0], [2, -99.5, 0]],
        },
        {"model": "m", "solver": "b", "status": "converged", "seconds": 3, "energy": -98.9, "curve": []},
        {"model": "m", "solver": "c", "status": "crashed"},
    ]
    assert milestones(runs) == {"a": [(5, 2)], "b": [(float("inf"),) * 2], "c": [(float("inf"),) * 2]}


def test_a_cluster_without_workers_gets_a_warning():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        pytest.warns(mi.MapinteropWarning, match="no workers.*dask worker"),
    ):
        assert list(run_on_cluster([], cluster.scheduler_address)) == []
