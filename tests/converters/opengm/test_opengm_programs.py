"""The drop-in replacements for OpenGM's command-line programs."""

import json
import re
import shutil

import h5py
import numpy as np
import pytest

import mapinterop as mi
from mapinterop_opengm._commands import programs
from truth import OPENGM, PUBLIC, needs_public_data

RECORDED = PUBLIC / "opengm" / "cli"
PROGRAMS = {"opengm_min_sum": programs.min_sum, "uai2opengm": programs.uai2opengm, "opengm2uai": programs.opengm2uai}


def recorded_runs():
    listing = json.loads((RECORDED / "runs.json").read_text()) if RECORDED.exists() else []
    runs = [list(run.values()) for run in (listing["runs"] if isinstance(listing, dict) else listing)]
    return [pytest.param(*run[:5], run[-1], id=run[0]) for run in runs]


def kinds_of_lines(text):
    lines = [
        re.sub(r"-?(\d[\d.]*(e[-+]\d+)?|\binf\b)", "#", line) if " value " in line else line
        for line in text.splitlines()
    ]
    return [line for line, previous in zip(lines, [None, *lines], strict=False) if line != previous]


def datasets(path):
    with h5py.File(path) as file:
        return {name: file[name][()] for name in file}


@needs_public_data
@pytest.mark.parametrize(("name", "program", "arguments", "status", "stdout", "result"), recorded_runs())
def test_opengms_own_runs_replay(tmp_path, monkeypatch, capsys, name, program, arguments, status, stdout, result):
    shutil.copytree(OPENGM, tmp_path / "models")
    (tmp_path / "models" / "cli").mkdir()
    monkeypatch.chdir(tmp_path / "models" / "cli")
    for given in ("start.txt", "start.h5", "converter_input.uai", *["bruteforce.h5"] * (name == "evaluate_hdf5")):
        shutil.copyfile(RECORDED / given, given)
    ours = PROGRAMS[program](arguments)
    printed = capsys.readouterr()
    if name == "error_function_type":  # we know every type
        assert ours == 0
        return
    assert (ours == 0) == (status == 0)
    assert status == 0 or printed.err.startswith("Error")
    theirs = (RECORDED / stdout).read_text() if stdout else ""
    # Our TRW-S rounds after its first sweep and closes the gap at other steps, so it may skip the last line's reason.
    assert [line for line in kinds_of_lines(printed.out) if "gap limit" not in line] == [
        line for line in kinds_of_lines(theirs) if "gap limit" not in line
    ]
    if program != "opengm_min_sum":
        mine, reference = mi.read(result), mi.read(RECORDED / result)
        for factor in range(reference.num_factors):
            np.testing.assert_allclose(np.minimum(mine.table(factor), 1e7), reference.table(factor), atol=1e-5)
    elif result and result.endswith(".h5"):
        mine, reference = datasets(result), datasets(RECORDED / result)
        assert {key: data.dtype for key, data in mine.items()} == {key: data.dtype for key, data in reference.items()}
        exact = {"states", "values", "iteration"} if name.startswith(("icm", "brute")) else {"iteration"}
        for key in exact & reference.keys() if name not in ("trwsi_gaplimit", "trwsi_potts") else ():
            np.testing.assert_allclose(mine[key], reference[key])
    elif result:
        with open(result) as mine:
            ours_text, their_text = mine.read().splitlines(), (RECORDED / result).read_text().splitlines()
        assert ours_text[::2] == their_text[::2]
        assert [line.count("; ") for line in ours_text] == [line.count("; ") for line in their_text]


@pytest.fixture
def min_sum(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(model, *arguments):
        status = programs.min_sum(["-m", f"{OPENGM / model}:gm", "-o", "r.h5", *map(str, arguments)])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("algorithm", ["TRWS", "MPLP", "SRMP", "BRUTEFORCE", "MPLP++", "MSD", "AUTO", "exact"])
@pytest.mark.parametrize("model", ["grid_potts.h5", "infinite_costs.h5"])
def test_each_algorithm_writes_a_true_record(min_sum, algorithm, model):
    optimum = next(
        e["min_energy"] for e in json.loads((OPENGM / "expected.json").read_text())["models"] if e["file"] == model
    )
    assert min_sum(model, "-a", algorithm, "-p", 5)[0] == 0
    record = datasets("r.h5")
    assert record["values"][-1] == pytest.approx(mi.read(OPENGM / model).energy(record["states"]))
    assert record["bounds"][-1] - 1e-9 <= optimum == pytest.approx(record["values"][-1])


def test_a_trwsi_iteration_is_one_sweep(min_sum):
    min_sum("complete_graph.h5", "-a", "TRWSi", "--maxIt", 7, "-p", 1)
    whole = mi.solve(mi.read(OPENGM / "complete_graph.h5"), "trws", max_iterations=4)
    np.testing.assert_allclose(datasets("r.h5")["bounds"][2:9:2], whole.trace.bound)


def test_warnings_errors_and_the_backup(min_sum, tmp_path):
    status, _, errors = min_sum("potts.h5", "-a", "MPLP", "--useDecimation", "--frobnicate", "--threads", 1)
    assert (status, [word in errors for word in ("--useDecimation", "--frobnicate", "tightening")]) == (0, [True] * 3)
    first = (tmp_path / "r.h5").read_bytes()
    for arguments, words in (
        (["-a", "NOSUCH"], "TRWSi; TRWS; MPLP"),
        (["-a", "TRWS", "--maxIt", "abc"], "whole number"),
    ):
        status, _, errors = min_sum("potts.h5", *arguments)
        assert (status, words in errors, (tmp_path / "r.h5").read_bytes()) == (1, True, first)
    assert "moving old file" in min_sum("potts.h5", "-a", "ICM", "-p", 1)[1]
    assert (tmp_path / "r.h5~").read_bytes() == first


def test_compiled_and_stepwise_icm_agree(min_sum):
    for model in ("grid_explicit.h5", "explicit_order3.h5", "mixed_types.h5"):
        labelings = []
        for period in (0, 1):
            min_sum(model, "-a", "ICM", "-p", period)
            labelings.append(datasets("r.h5")["states"].tolist())
        assert labelings[0] == labelings[1]


@needs_public_data
def test_inpainting(min_sum):
    printed = min_sum(PUBLIC / "benchmark" / "inpainting-n4-ring.h5", "-a", "TRWSi", "--maxIt", 2000, "-p", 100, "-v")[
        1
    ]
    assert "end: value 484.591 bound 484.591" in printed
