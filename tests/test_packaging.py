import csv
import json
import os
import subprocess
import sys
import zipfile

import pytest

from truth import OPENGM, ROOT

pytest.importorskip("hatchling")
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def test_the_wheel_has_everything_and_runs_outside_the_checkout(tmp_path):
    subprocess.run([*PIP, "wheel", *OFFLINE, ROOT], cwd=tmp_path, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = wheel.namelist()
        wheel.extractall(tmp_path / "site")
    packages = {name.partition("/")[0] for name in names if ".dist-info" not in name}
    assert packages == {"mapinterop", *(f"mapinterop_{n}" for n in ("opengm", "pgmpy", "solvers", "toulbar2", "uai"))}
    assert {f"{package}/py.typed" for package in packages} | {"mapinterop_solvers/_cuda/edges.cu"} <= set(names)
    assert any(name.endswith("LICENSE") for name in names)
    code = f"import mapinterop as mi; mi.write(mi.read({str(OPENGM / 'potts.h5')!r}), 'm.uai'); print(mi.__file__)"
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env={**os.environ, "PYTHONPATH": "site"}
    )
    assert (b"site" in printed, (tmp_path / "m.uai").exists()) == (True, True)


def test_a_third_party_solver_works_everywhere(tmp_path):
    subprocess.run([*PIP, "install", *OFFLINE, "--target", tmp_path / "site", ROOT / "examples" / "plugin"], check=True)

    def run(program, *arguments):
        command = [os.path.join(os.path.dirname(sys.executable), program), *map(str, arguments)]
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    model = OPENGM / "potts.h5"
    energy = json.loads(run("mapinterop", "solve", model, "-s", "guess", "--json"))["energy"]
    run("mapinterop", "bench", model, "-s", "guess")
    with (tmp_path / "bench-results" / "runs.csv").open() as file:
        assert float(next(csv.DictReader(file))["energy"]) == energy
    assert f"end: value {energy:g}" in run("opengm_min_sum", "-m", f"{model}:gm", "-a", "GUESS", "-p", 100, "-v")
