"""Models with rules: toulbar2's keywords, timetables, sudoku, MaxSAT, auctions and matchings, beside their peers."""

from __future__ import annotations

import json
import lzma
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy import optimize, sparse

import mapinterop as mi
import rule_problems as problems
from common import data_file, peak_megabytes, report

_SEEDS = range(int(os.environ.get("SEEDS", 3)))
_CASE = os.environ.get("CASE", "")

_TOULBAR2 = """
import sys, time, pytoulbar2
problem = pytoulbar2.CFN()
began = time.perf_counter()
problem.Read(sys.argv[1])
problem.Solve(timeLimit=5)
print(time.perf_counter() - began)
"""


def _seconds_to_proof(model: mi.FactorGraph, limit: float, optimum: float, seed: int = 0) -> float:
    """The time of a solve that proves this optimum; or +inf if it does not."""
    result = mi.solve(model, time_limit=limit, seed=seed)
    is_right = result.status == "optimal" and abs(result.energy - optimum) <= 1e-6 * max(1, abs(optimum))
    return result.seconds if is_right else np.inf


def _toulbar2_seconds(path: Path) -> str:
    run = subprocess.run([sys.executable, "-c", _TOULBAR2, str(path)], capture_output=True, text=True)
    return "toulbar2 cannot read it" if run.returncode else f"toulbar2 {float(run.stdout.split()[-1]):.2f} s"


def keywords() -> None:
    """Read and prove each file that toulbar2 proves within 2 s. Those that take under 0.3 s get one line together."""
    folder = data_file("knapsack.wcsp").parent
    quick = []
    for entry in json.loads((folder / "reference.json").read_text()):
        name, _, _, optimum, peer_seconds, *_ = entry.values()
        began = perf_counter()
        model = mi.read(folder / name)
        if optimum == "unknown" or peer_seconds > 2 or _CASE not in name:
            continue
        seconds = perf_counter() - began + max(_seconds_to_proof(model, 5, optimum, seed) for seed in _SEEDS)
        if seconds < 0.3:
            quick.append(seconds)
        else:
            report(f"{name}: seconds to read and prove", seconds, most=5, detail=_toulbar2_seconds(folder / name))
    report(f"the slowest of the {len(quick)} other files", max(quick, default=0), most=5)


def _timetable_by_scipy(model: mi.FactorGraph) -> tuple[float, float]:
    """Solve a timetable as an integer program. Returns its optimum and the seconds."""
    cells = np.arange(model.label_counts.sum()).reshape(model.num_variables, -1)
    costs = np.zeros(cells.size)
    rows = [(own, 1, 1) for own in cells]
    for factor in range(model.num_factors):
        scope = model.scope(factor)
        function = model.function(factor)
        if isinstance(function, mi.Count):
            rows.append((cells[:, function.label], function.low, function.high))
        elif len(scope) == 1:
            costs[cells[scope[0]]] += function
        else:
            rows += [(cells[scope, labels], 0, 1) for labels in np.argwhere(model.table(factor) == np.inf)]
    columns, lows, highs = zip(*rows, strict=True)
    places = np.arange(len(rows)).repeat(list(map(len, columns))), np.concatenate(columns)
    matrix = sparse.coo_array((np.ones(len(places[0])), places))
    began = perf_counter()
    answer = optimize.milp(
        costs, constraints=optimize.LinearConstraint(matrix, lows, highs), integrality=1, bounds=(0, 1)
    )
    return answer.fun, perf_counter() - began


def _assignment_by_scipy(model: mi.FactorGraph) -> tuple[float, float]:
    costs = np.array([model.table(variable) for variable in range(model.num_variables)])
    began = perf_counter()
    return costs[optimize.linear_sum_assignment(costs)].sum(), perf_counter() - began


def planted() -> None:
    cases: list[tuple[str, Callable[[int], mi.FactorGraph], float, Callable | None]] = [
        ("timetable", problems.timetable, 2, _timetable_by_scipy),
        ("timetable, 60 exams in 18 slots", partial(problems.timetable, exams=60, slots=18), 10, _timetable_by_scipy),
        (
            "timetable, 60 in 6, 12 rooms",
            partial(problems.timetable, exams=60, clashes=0.2 / 3, rooms=12),
            10,
            _timetable_by_scipy,
        ),
    ]
    for as_rules in (False, True):
        form = "rules" if as_rules else "tables"
        cases += [
            (f"long clauses as {form}", partial(problems.long_clauses, as_rules=as_rules), 2, None),
            (
                f"long clauses as {form}, 3 times",
                partial(problems.long_clauses, variables=450, clauses=600, as_rules=as_rules),
                10,
                None,
            ),
            (f"assignment as {form}", partial(problems.assignment, as_rules=as_rules), 2, _assignment_by_scipy),
            (
                f"assignment as {form}, 3 times",
                partial(problems.assignment, size=300, as_rules=as_rules),
                10,
                _assignment_by_scipy,
            ),
            (f"sudoku 16x16 as {form}, 40% given", partial(problems.sudoku, as_rules=as_rules), 2, None),
            (
                f"sudoku 25x25 as {form}, 60% given",
                partial(problems.sudoku, side=25, given=0.6, as_rules=as_rules),
                10,
                None,
            ),
        ]
    for name, make, limit, peer in (case for case in cases if _CASE in case[0]):
        ours = []
        theirs = []
        for seed in _SEEDS:
            model = make(1 + seed)
            optimum, peer_seconds = peer(model) if peer else (0.0, 0.0)
            ours.append(_seconds_to_proof(model, limit, optimum))
            theirs.append(peer_seconds)
        detail = " ".join(f"{seconds:.2f}" for seconds in ours)
        if peer:
            detail += "; SciPy " + " ".join(f"{seconds:.2f}" for seconds in theirs)
        report(f"{name}: most seconds to a proof", max(ours), most=limit, detail=detail)


def _best_energies() -> dict[str, float]:
    entries = json.loads(data_file("nug30").with_name("reference.json").read_text())
    return {entry["file"].split(".")[0]: entry["best_energy"] for entry in entries}


def families() -> None:
    for name in ("random-dif-12", "driverlog04bc", "spot5_42", "spot5_412", "cat_paths_60_170_0005"):
        if _CASE in name:
            model = mi.read(data_file(f"{name}."))
            seconds = [_seconds_to_proof(model, 10, _best_energies()[name], seed) for seed in _SEEDS]
            report(
                f"{name}: most seconds to a proof", max(seconds), most=10, detail=" ".join(f"{s:.2f}" for s in seconds)
            )


def _qaplib(name: str) -> np.ndarray:
    numbers = np.array(lzma.decompress(data_file(name).read_bytes()).split(), float)
    size = int(numbers[0])
    return numbers[-2 * size * size :].reshape(2, size, size)


def _faq_energy(flows: np.ndarray, distances: np.ndarray, seconds: float) -> float:
    """The best of SciPy's Frank-Wolfe method from random starts, within this time."""
    rng = np.random.default_rng(0)
    ends = perf_counter() + seconds
    best = np.inf
    while perf_counter() < ends:
        best = min(best, optimize.quadratic_assignment(flows, distances, options={"P0": "randomized", "rng": rng}).fun)
    return best


def matchings() -> None:
    for name in (name for name in ("nug30", "qap_000", "tai50a") if _CASE in name):
        model = mi.read(data_file(name)) if name == "qap_000" else problems.quadratic_assignment(*_qaplib(name))
        best = _best_energies()[name]
        results = [mi.solve(model, time_limit=10, seed=seed) for seed in _SEEDS]
        if name == "tai50a":
            with warnings.catch_warnings(action="ignore"):
                peer = _faq_energy(*_qaplib(name), seconds=10)
            worst = max(result.energy for result in results)
            report(
                f"{name}: worst energy over SciPy's in 10 s",
                worst / peer,
                most=1,
                detail=f"{worst:.0f}, {peer:.0f}; best known {best}",
            )
        else:
            quick = [mi.solve(model, time_limit=1, seed=seed) for seed in range(10)]
            reached = [result for result in quick if result.energy <= best + 1e-4]
            times = [
                result.trace.seconds[np.argmax(result.trace.energy <= best + 1e-4)] + result.setup_seconds
                for result in reached
            ]
            report(
                f"{name}: seeds of 10 that reach the best in 1 s",
                len(reached),
                least=10,
                detail=f"median {np.median(times):.2f} s",
            )
        reference = problems.gilmore_lawler(model)
        lowest = min(result.bound for result in results)
        report(
            f"{name}: bound above Gilmore and Lawler's",
            lowest - reference,
            least=0,
            detail=f"{lowest:.7g}, {reference:.7g}",
        )


_ROUND_TRIP = """
import tempfile, warnings, numpy as np, mapinterop as mi
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
model = mi.FactorGraph([{labels}] * {count})
model.add_factors(range({count}), rng.integers(1, 1000, ({count}, {labels})) * (np.arange({labels}) > 0))
model.add_factor(range({count}), {rule})
with tempfile.TemporaryDirectory() as folder:
    mi.write(model, folder + "/model{suffix}")
    result = mi.solve(mi.read(folder + "/model{suffix}"), "{solver}", time_limit=20)
print(result.status, result.energy, f"{{result.seconds:.1f}} s")
"""


def memory() -> None:
    clause = {"count": 10_000, "labels": 2, "rule": "mi.Sparse([[0] * 10_000], [np.inf])"}
    different = {"count": 1000, "labels": 1000, "rule": "mi.AllDifferent()"}
    for name, case, suffixes in (
        ("clause", clause, (".wcnf", ".wcsp", ".cfn")),
        ("all-different", different, (".wcsp", ".cfn")),
    ):
        for suffix, solver in [(".h5", "auto"), (".h5", "mplp++"), *((suffix, "auto") for suffix in suffixes)]:
            megabytes, printed = peak_megabytes(_ROUND_TRIP.format(suffix=suffix, solver=solver, **case))
            report(f"{name} through {suffix}, {solver}: peak MB", megabytes, most=1000, detail=printed)


SECTIONS = {"keywords": [keywords], "rules": [planted, families], "matchings": [matchings], "wide-rules": [memory]}
