"""Whole commands, from a fresh installation of the last commit and with empty caches."""

from __future__ import annotations

import json
import lzma
import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import mapinterop as mi
from common import DATA, MissingData, data_file, medians, references, report, timed
from installs import install, programs_of, workspace

_TOULBAR2_PATIENCE, _RUN_ONCE_FROM = 60, 10  # seconds

_TWICE = """
import time
{before}
seconds = []
for _ in range(2):
    began = time.perf_counter()
    {call}
    seconds.append(time.perf_counter() - began)
print(seconds[0] - seconds[1])
"""
_NETWORK = """
import gzip
from pgmpy.readwrite import BIFReader
from mapinterop_pgmpy import MAPInference
network = BIFReader(string=gzip.open({path!r}, "rt").read()).get_model()
"""


def run(program: str, *arguments: object, check: bool = True, **variables: str) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as home:
        caches = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "MAPINTEROP_CACHE_DIR", "NUMBA_CACHE_DIR"), home)
        command = [str(programs_of("HEAD") / program), *map(str, arguments)]
        environment = {**os.environ, **caches, **variables}
        return subprocess.run(command, check=check, capture_output=True, text=True, cwd=home, env=environment)


def seconds_of(program: str, *arguments: object) -> float:
    programs_of("HEAD")
    return timed(lambda: run(program, *arguments))


def building() -> None:
    folder = workspace() / "built"
    without, whole = install("HEAD", folder, MAPINTEROP_SKIP_KERNELS="1"), install("HEAD", folder)
    detail = f"pip takes {whole:.0f} s with it, and {without:.0f} s without"
    report("the build step, seconds", whole - without, most=180, detail=detail)


def small_commands() -> None:
    grid = workspace() / "grid.h5"
    mi.write(mi.generate.grid(10, 10, 4), grid)
    commands = {
        "mapinterop solve pdb1aac.uai": ("mapinterop", "solve", data_file("pdb1aac")),
        "opengm_min_sum, 10x10 grid": ("opengm_min_sum", "-m", f"{grid}:gm", "-a", "TRWSi", "--maxIt", 100),
    }
    for title, command in commands.items():
        importing, ours = medians(
            partial(seconds_of, "python", "-c", "import numpy"), partial(seconds_of, *command), repeats=31
        )
        report(f"{title}, over `import numpy`", ours / importing, most=3, detail=f"{ours:.3f} s, {importing:.3f} s")
    ring = ("opengm_min_sum", "-m", f"{data_file('inpainting-n4-ring')}:gm", "-a", "TRWSi", "--maxIt", 2000)
    importing, ours = medians(
        partial(seconds_of, "python", "-c", "import numpy"), partial(seconds_of, *ring), repeats=15
    )
    detail = f"{ours:.3f} s, {importing:.3f} s"
    report("opengm_min_sum, inpainting-n4-ring, over `import numpy`", ours / importing, most=6, detail=detail)
    seconds = seconds_of("mapinterop", "solve", data_file("linkage_13"), "--time-limit", 5)
    report("mapinterop solve linkage_13.uai.xz --time-limit 5, seconds", seconds, most=6)


def first_calls() -> None:
    reading = "import mapinterop as mi; model = mi.read({!r})".format
    network = _NETWORK.format(path=str(data_file("alarm")))
    cases = {
        "mi.solve, two variables": ("import mapinterop as mi; model = mi.FactorGraph([2, 2])", "mi.solve(model)"),
        "mi.solve, Promedus_11": (reading(str(data_file("Promedus_11"))), "mi.solve(model)"),
        "mi.solve, 3 steps of linkage_13": (reading(str(data_file("linkage_13"))), "mi.solve(model, max_iterations=3)"),
        "MAPInference, alarm": (network, "MAPInference(network).map_query()"),
        "MAPInference, alarm, through trws": (network, "MAPInference(network, 'trws').map_query()"),
    }
    for title, (before, call) in cases.items():
        code = _TWICE.format(before=before, call=call)
        (extra,) = medians(lambda code=code: float(run("python", "-c", code).stdout))
        report(f"{title}: first call less second, seconds", extra, most=0.25)


def never_numba() -> None:
    suffixes = (".h5", ".uai", ".uai.xz", ".LG.xz", ".bif.gz")
    models = [path for path in sorted(DATA.glob("*/*")) if path.name.endswith(suffixes)]
    costs = [path for path in models if ".costs." in path.name]
    if not models:
        raise MissingData(f"no model is under {DATA}; set MAPINTEROP_DATA")
    for solver in sorted(set(mi.solvers) - {"toulbar2"}):
        answers, imports = 0, 0
        for arguments in ([path for path in models if path not in costs], [*costs, "--values", "costs"]):
            options = ("--solver", solver, "--time-limit", 1, "--json")
            done = run("mapinterop", "solve", *arguments, *options, check=False, PYTHONPROFILEIMPORTTIME="1")
            answers += len(done.stdout.splitlines())
            imports += sum(line.split("|")[-1].strip() == "numba" for line in done.stderr.splitlines())
        report(f"{solver}: imports of numba", imports, most=0, detail=f"it took {answers} of {len(models)} models")


def toulbar2_seconds(*files: Path) -> float:
    if not shutil.which("toulbar2"):
        raise MissingData("the program toulbar2 is not installed")
    command = ["toulbar2", *files, "-A", "-V", f"-timer={_TOULBAR2_PATIENCE}"]
    return timed(lambda: subprocess.run(command, capture_output=True, cwd=workspace()))


def against_toulbar2() -> None:
    for entry in references():
        packed, path = data_file(entry["file"]), workspace() / entry["file"].removesuffix(".xz")
        path.write_bytes(lzma.decompress(packed.read_bytes()) if packed.suffix == ".xz" else packed.read_bytes())
        evidence = [packed.with_name(entry["evidence"])] if entry["evidence"] else []
        ours = ("mapinterop", "solve", path, *(f"--evidence={file}" for file in evidence), "--json")
        if json.loads(run(*ours, "--time-limit", 10).stdout)["status"] == "optimal":
            peer, us = partial(toulbar2_seconds, path, *evidence), partial(seconds_of, *ours)
            first = peer()
            theirs, own = medians(peer, us, repeats=3) if first < _RUN_ONCE_FROM else (first, *medians(us, repeats=1))
            title, detail = f"{path.name}{' + evidence' * len(evidence)}", f"{own:.2f} s against {theirs:.2f} s"
            report(f"{title}: times sooner than toulbar2", theirs / own, least=1 if theirs > 1 else None, detail=detail)


def many_models() -> None:
    copies = [workspace() / f"copy{index}.uai" for index in range(200)]
    for copy in copies:
        shutil.copyfile(data_file("pdb1aac"), copy)
    theirs, ours = medians(
        lambda: sum(map(toulbar2_seconds, copies)), partial(seconds_of, "mapinterop", "solve", *copies), repeats=1
    )
    detail = f"{ours:.2f} s against {theirs:.2f} s"
    report("200 copies of pdb1aac.uai in one command: times sooner", theirs / ours, least=1, detail=detail)


SECTIONS = {
    "building": [building],
    "starting": [small_commands, first_calls],
    "never-numba": [never_numba],
    "toulbar2": [against_toulbar2, many_models],
}
