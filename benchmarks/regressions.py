"""The last commit against an earlier one, each installed on its own, taking turns on the same models."""

from __future__ import annotations

import json
import os
import runpy
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import mapinterop as mi
from common import HERE, both_forms, data_file, references, report
from installs import programs_of, workspace

EARLIER = os.environ.get("MAPINTEROP_BENCH_EARLIER", "c157b89")
_NOISE = 1.1

# Solves as each line of its input says, and keeps the last model.
_SERVER = """
import functools, json, sys, mapinterop as mi
read = functools.lru_cache(1)(mi.read)
for line in sys.stdin:
    path, solver, options = json.loads(line)
    result = mi.solve(read(path), solver, **options)
    answer = [result.energy, result.bound, result.status, result.iterations, result.labeling.tolist()]
    times = {"iteration": result.trace.seconds[-1] / result.iterations, "whole": result.seconds}
    print(json.dumps({"answer": answer, **times}), flush=True)
"""

Solve = Callable[..., dict[str, Any]]


@contextmanager
def solver_at(revision: str) -> Iterator[Solve]:
    command = [programs_of(revision) / "python", "-P", "-W", "ignore", "-c", _SERVER]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=sys.stderr, text=True
    ) as child:

        def solve(path: object, solver: str, **options: Any) -> dict[str, Any]:
            print(json.dumps([str(path), solver, options]), file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield solve


def _file(name: str) -> object:
    path = workspace() / f"{name}.h5"
    if name == "stereo" and not path.exists():
        mi.write(runpy.run_path(str(HERE.parent / "examples" / "stereo.py"))["stereo_model"]()[0], path)
    elif name in ("pose(600)", "rotamers()", "gm_000") and not path.exists():
        mi.write(both_forms(name)[1], path)
    return path if path.exists() else data_file(name)


def iterations() -> None:
    names = ["pose(600)", "rotamers()", "pdb1b25", "Segmentation_11", "rus_50", "gm_000", "inpainting-n4", "stereo"]
    names += ["image-seg-143090", "linkage_13", "GeomSurf", "didNotconverge1", "water"]
    with solver_at(EARLIER) as earlier, solver_at("HEAD") as now:
        for name in names:
            for solver in ("mplp++", "trws"):
                path, options = _file(name), {"threads": 1, "max_iterations": 20, "tolerance": 0}
                rounds = [[solve(path, solver, **options) for solve in (earlier, now)]]
                for _ in range(int(np.clip(2 / rounds[0][1]["whole"], 5, 40))):
                    rounds.append([solve(path, solver, **options) for solve in (earlier, now)])
                ratio, whole = (np.median([b[key] / a[key] for a, b in rounds[1:]]) for key in ("iteration", "whole"))
                detail = f"with set-up {whole:.2f}"
                report(f"{solver} {name}: iteration, over {EARLIER}'s", ratio, most=_NOISE, detail=detail)


def answers() -> None:
    paths = list(dict.fromkeys(data_file(entry["file"]) for entry in references()))
    paths += [data_file(name) for name in ("inpainting-n4", "image-seg-3096")]
    differing: dict[str, list[str]] = {name: [] for name in ("auto", "icm", "mplp", "mplp++", "msd", "soft", "trws")}
    with solver_at(EARLIER) as earlier, solver_at("HEAD") as now:
        for path in paths:
            for solver, names in differing.items():
                old, new = (solve(path, solver, threads=2, max_iterations=15)["answer"] for solve in (earlier, now))
                names += [path.name] * (old != new)
    for solver, names in differing.items():
        title = f"{solver}: of {len(paths)} results, those that differ in any bit from {EARLIER}'s"
        report(title, len(names), detail=" ".join(names))


def auto() -> None:
    """The time to a proof; or without one, the energy and the bound after 5 s."""
    with solver_at(EARLIER) as earlier, solver_at("HEAD") as now:
        for path in dict.fromkeys(data_file(entry["file"]) for entry in references()):
            for solve in (earlier, now):
                solve(path, "auto", threads=2, max_iterations=40)  # so that nothing is left to load
            old, new = (solve(path, "auto", threads=2, time_limit=5) for solve in (earlier, now))
            if old["answer"][2] == "optimal":
                repeats = range(int(np.clip(1 / old["whole"], 3, 30)))
                times = [[solve(path, "auto", threads=2)["whole"] for solve in (earlier, now)] for _ in repeats]
                before, after = np.median(times, axis=0)
                detail = f"{1e3 * after:.0f} ms against {1e3 * before:.0f}, {new['answer'][2]}"
                report(f"{path.name[:36]}: time, over {EARLIER}'s", after / before, most=_NOISE, detail=detail)
            else:
                (energy, bound, status), (was, was_bound) = new["answer"][:3], old["answer"][:2]
                detail = f"{energy:.3f}; bound {bound:.3f} against {was_bound:.3f}; {status}"
                report(f"{path.name[:36]}: energy, less {EARLIER}'s", energy - was, most=1e-6, detail=detail)


SECTIONS = {"regressions": [iterations], "auto-regressions": [auto], "same-results": [answers]}
