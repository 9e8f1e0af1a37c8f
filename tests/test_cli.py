import json
import signal
import subprocess
import sys

import pytest

from truth import OPENGM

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


def test_help_imports_no_heavy_library():
    for arguments in (["--help"], ["solve", "--help"], ["--version"]):
        run = subprocess.run(
            [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments], capture_output=True, text=True
        )
        imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
        assert (run.returncode, "numpy" in imported, imported & {"numba", "h5py", "networkx"}) == (0, True, set())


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
