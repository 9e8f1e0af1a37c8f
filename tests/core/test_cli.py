"""The `mapinterop` command, as a user types it."""

import dataclasses
import json
import signal
import subprocess
import sys

import pytest

import mapinterop as mi
from truth import OPENGM

pytestmark = pytest.mark.usefixtures("every_kernel")
COMMAND = [sys.executable, "-m", "mapinterop"]


@pytest.mark.parametrize(
    "family", [["pose", "--variables", 12], ["protein", "--variables", 20], ["grid", "--height", 6, "--width", 5]]
)
def test_generate_convert_solve_evaluate(cli, family):
    assert cli("generate", family[0], "m.LG.gz", *family[1:]).exit_code == 0
    assert cli("convert", "m.LG.gz", "m.h5").exit_code == 0
    answer = json.loads(cli("solve", "m.h5", "--solver", "mplp++", "--threads", 2, "-o", "r.MPE", "--json").stdout)
    assert answer.keys() >= {"energy", "bound", "gap", "status", "labeling", "solver", "iterations", "seconds"}
    for labeling in ("r.MPE", ",".join(map(str, answer["labeling"]))):
        assert json.loads(cli("evaluate", "m.LG.gz", labeling, "--json").stdout)["energy"] == answer["energy"]
    assert json.loads(cli("info", "m.h5", "--json").stdout)["variables"] == len(answer["labeling"])


def test_evidence_options_and_infinities(cli, tmp_path):
    (tmp_path / "e.evid").write_text("1 0 2")
    run = cli("solve", OPENGM / "potts.h5", "--evidence", "e.evid", "-s", "mplp", "--option", "uniform=True", "--json")
    assert json.loads(run.stdout)["labeling"][0] == 2
    answer = json.loads(cli("solve", OPENGM / "infeasible.h5", "--json").stdout)
    assert (answer["status"], answer["energy"], answer["bound"]) == ("infeasible", "inf", "inf")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "absent.uai"], "absent.uai: No such file"),
        (["solve", "."], "directory"),
        (["solve", "m.h5", "-s", "nope"], "choose from"),
        (["solve", "m.h5", "--threads", "0"], "--threads"),
        (["solve", "m.h5", "-o", "m.h5"], "would replace the input"),
        (["solve", "m.h5", "-o", "r.xyz"], ".mpe"),
        (["solve", "m.h5", "--evidence", "e.evid"], "e.evid: there is no variable 9"),
        (["solve", "m.h5", "--values", "costs"], "no option 'values'"),
        (["convert", "m.h5", "no/m.uai"], "No such folder"),
        (["evaluate", "m.h5", "0,1"], "each of the 5"),
        (["generate", "grid", "g.h5", "--variables", "3"], "--height"),
    ],
)
def test_a_mistake_gets_one_line(cli, tmp_path, arguments, words):
    (tmp_path / "m.h5").write_bytes((OPENGM / "potts.h5").read_bytes())
    (tmp_path / "e.evid").write_text("1 9 0")
    run = cli(*arguments)
    assert (run.exit_code != 0, run.stdout, len(run.stderr.splitlines())) == (True, "", 1)
    assert words in run.stderr


@pytest.mark.parametrize(
    ("arguments", "needless"),
    [
        (["--help"], "h5py llvmlite mapinterop_solvers"),
        (["solve", "--help"], "h5py llvmlite mapinterop_solvers mapinterop._bench"),
        (["--version"], "h5py llvmlite mapinterop_solvers"),
        (["convert", "m.uai", "m.LG"], "h5py llvmlite mapinterop_solvers mapinterop_opengm._api"),
        (["solve", "m.uai"], "h5py mapinterop._bench mapinterop_opengm._reader mapinterop_solvers._cuda"),
        (["solve", "m.uai", "-s", "trws"], "mapinterop_solvers._auto mapinterop_solvers._exact"),
    ],
)
def test_a_command_imports_only_what_it_needs(cli, arguments, needless):
    cli("generate", "grid", "m.uai", "--height", 3, "--width", 3)
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import mapinterop.__main__"
    printed = subprocess.check_output([sys.executable, "-c", code, *arguments], text=True)
    imported = set(printed.splitlines()[-1].split())
    assert ("click" in imported, imported & {"numba", "networkx", "numpy.ma", "tqdm", *needless.split()}) == (
        True,
        set(),
    )


def test_a_misspelt_command_gets_one_line(cli):
    run = cli("slove")
    assert (run.exit_code, len(run.stderr.splitlines()), "slove" in run.stderr) == (2, 1, True)


@pytest.fixture
def models(tmp_path):
    """By name, the best labeling of each of three models."""
    best = {"a.uai": [1], "b b.uai.xz": [0], "c.h5": [2]}
    for name, (label,) in best.items():
        model = mi.FactorGraph([3])
        model.add_factor((0,), [0.25 if other == label else 2 + other for other in range(3)])
        mi.write(model, tmp_path / name)
    return best


def test_several_models_get_a_line_each_and_a_bad_file_costs_one(cli, models, tmp_path):
    (tmp_path / "bad.uai").write_text("MARKOV 2")
    names = ["a.uai", "bad.uai", "b b.uai.xz", "absent.h5", "c.h5"]
    plain, as_json = cli("solve", *names), cli("solve", *names, "--json")
    assert {row["model"]: row["labeling"] for row in map(json.loads, as_json.stdout.splitlines())} == models
    for name, line in zip(models, plain.stdout.splitlines(), strict=True):
        assert line.removeprefix(name).split()[:5] == ["optimal", "energy", "0.25", "bound", "0.25"]
    for run in (plain, as_json):
        assert run.exit_code == 1
        assert [line.split(": ")[:2] for line in run.stderr.splitlines()] == [
            ["Error", "bad.uai"],
            ["Error", "absent.h5"],
        ]
    assert cli("solve", *models).exit_code == 0


def test_each_of_several_models_has_its_own_evidence_and_result(cli, models, tmp_path):
    for name, label in (("a.uai", 2), ("b b.uai", 1), ("c.h5", 7)):
        (tmp_path / f"{name}.evid").write_text(f"1 0 {label}")
    run = cli("solve", *models, "--evidence", "{folder}/{name}.evid", "-o", "{name}.MPE")
    assert {path.name: path.read_text().split()[-1] for path in tmp_path.glob("*.MPE")} == {
        "a.uai.MPE": "2",
        "b b.uai.MPE": "1",
    }
    assert (run.exit_code, run.stderr.startswith("Error: c.h5: ./c.h5.evid: variable 0 has no label 7")) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["a.uai", "c.h5", "-o", "r.MPE"], "{name}"), (["c", "c.h5", "-o", "{name}.h5"], "would replace the input c.h5")],
)
def test_no_result_of_several_replaces_another_or_an_input(cli, models, arguments, words):
    run = cli("solve", *arguments)
    assert (run.exit_code, run.stdout, words in run.stderr) == (1, "", True)


def test_ctrl_c_ends_the_whole_list(cli, models, monkeypatch):
    solve = mi.solve
    monkeypatch.setattr(mi, "solve", lambda *a, **k: dataclasses.replace(solve(*a, **k), status=mi.Status.INTERRUPTED))
    run = cli("solve", *models)
    assert (run.exit_code, len(run.stdout.splitlines()), "last 2 models" in run.stderr) == (1, 1, True)


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGINT for a child process")
def test_progress_and_ctrl_c(cli):
    cli("generate", "pose", "m.h5", "--variables", 60, "--density", 0.1)
    arguments = [
        "solve",
        "m.h5",
        "-s",
        "mplp",
        "--option",
        "uniform=true",
        "--tolerance",
        "0",
        "--time-limit",
        "60",
        "--json",
    ]
    with subprocess.Popen(
        [*COMMAND, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        line = next(line for line in process.stderr if line.startswith("iteration"))
        process.send_signal(signal.SIGINT)
        answer = json.loads(process.communicate()[0])
    assert line.split()[::2] == ["iteration", "energy", "bound", "gap"]
    assert (process.returncode, answer["status"]) == (0, "interrupted")
