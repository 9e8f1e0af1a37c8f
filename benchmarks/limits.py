"""Time limits, memory and Ctrl-C on awkward models, each solved in a process of its own."""

from __future__ import annotations

import json
import os
from functools import partial

import mapinterop as mi
from common import peak_megabytes, report
from hazards import mostly_penalties

SOLVERS = ("auto", "mplp++", "trws")
CASES = [
    "one_wide_table()",
    "grid_with_many_labels()",
    "one_potts_clique()",
    "observed_potts_cliques()",
    "superpixels()",
    "edges_in_both_directions()",
    "hub_and_wide_variable()",
    "own_function()",
    "million_variables()",
    "other_units()",
    "other_units(1, 1e9)",
    "penalties(1e9)",
]
OTHER_SIZES = [
    "one_wide_table(700)",
    "one_wide_table(5000)",
    "grid_with_many_labels(20_000, 12, mi.TruncatedQuadratic(0.1))",
    "grid_with_many_labels(8000, 12, mi.TruncatedLinear(-0.001, 3000))",
    "grid_with_many_labels(300, 100)",
    "grid_with_many_labels(1500, 12, np.random.default_rng(0).random((1500, 1500)))",
    "one_potts_clique(9, 6)",
    "one_potts_clique(200_000, 5)",
    "observed_potts_cliques(20_000, 7)",
    "superpixels(160)",
    "superpixels(500)",
    "edges_in_both_directions(200, 128)",
    "edges_in_both_directions(400, 6)",
    "hub_and_wide_variable(200_000, 500_000)",
    "own_function(18)",
    "own_function(21)",
    "own_function(60)",
    "million_variables(300)",
    "million_variables(600)",
    "million_variables(1200)",
]

SPECIAL_CASES = [
    *((solver, "spin_glass(200)") for solver in ("auto", "ilp", "tighten", "maxsat", "qpbo")),
    *((solver, "million_variables(150)") for solver in ("ilp", "tighten", "maxsat")),
    *((solver, "million_variables()") for solver in ("expansion", "swap", "fusion")),
    *((solver, f"clustering({side})") for solver in ("auto", "multicut") for side in (100, 500)),
    *((solver, "label_costs()") for solver in ("auto", "expansion", "icm")),
]

_SOLVE = """
import json, os, signal, threading, time, warnings, numpy as np, mapinterop as mi
from awkward import *
warnings.simplefilter("ignore")
model, options, optimum = {case}
limit, wait, pressed = options["time_limit"], {wait}, []
if wait:
    options["time_limit"] = 600
    timer = threading.Timer(wait, lambda: os.kill(os.getpid(), signal.SIGINT))
    timer.start()
began = time.perf_counter()
result = mi.solve(model, {solver!r}, **options)
seconds = time.perf_counter() - began
if wait:
    timer.cancel()
print(json.dumps([seconds, limit, str(result.status), result.energy, result.bound, optimum]))
"""


def _solved(case: str, solver: str, wait: float = 0) -> tuple[float, list]:
    megabytes, printed = peak_megabytes(_SOLVE.format(case=case, solver=solver, wait=wait))
    return megabytes, json.loads(printed)


def _chosen(cases: list[str]) -> list[tuple[str, str]]:
    return [(case, solver) for case in cases for solver in SOLVERS if os.environ.get("CASE", "") in f"{case} {solver}"]


def within_limits(cases: list[str]) -> None:
    for case, solver in _chosen(cases):
        megabytes, (seconds, limit, status, energy, bound, optimum) = _solved(case, solver)
        is_right = optimum is None or solver != "auto" or abs(energy - optimum) <= 1e-9 * abs(optimum)
        checks = {"1 GB": megabytes < 1000, "a finite bound": bound > float("-inf"), "the optimum": is_right}
        misses = "".join(f"; MISSED {name}" for name, holds in checks.items() if not holds)
        detail = f"{megabytes:4.0f} MB, {status}, {energy:.7g}, bound {bound:.7g}{misses}"
        report(f"{solver} {case[:46]}: seconds", seconds, most=1.2 * limit + 0.5, detail=detail)


def ctrl_c(cases: list[str]) -> None:
    """Pressed during set-up, and later."""
    for case, solver in _chosen(cases):
        delays = [_solved(case, solver, wait)[1][0] - wait for wait in (0.3, 1.7)]
        report(f"{solver} {case[:36]}: seconds after Ctrl-C", max(0, *delays), most=1)


def other_solvers() -> None:
    for solver, case in SPECIAL_CASES:
        if os.environ.get("CASE", "") in f"{case} {solver}":
            megabytes, (seconds, limit, status, energy, bound, _) = _solved(case, solver)
            late = max(_solved(case, solver, wait)[1][0] - wait for wait in (0.7, 2.5))
            detail = f"{megabytes:4.0f} MB, {status}, {energy:.7g}, bound {bound:.7g}; {late:.2f} s after Ctrl-C"
            report(
                f"{solver} {case[:44]}: seconds",
                seconds,
                most=1.2 * limit + 0.5,
                detail=detail + "; MISSED" * (late > 1),
            )


_CALL = """
import json, time, mapinterop as mi
from hazards import *
model = {model}
began = time.perf_counter()
result = mi.{call}
print(json.dumps([time.perf_counter() - began, result.energy]))
"""
# Each is a model, a call with a place for its limit, and that limit in seconds.
HAZARDS = [
    ("signed_grid(side=730, mean=1.5)", "solve(model, time_limit={})", 20),
    ("signed_grid()", "solve(model, target_gap=0, time_limit={})", 3),
    ("signed_grid(side=60)", "solve(model, target_gap=0, time_limit={})", 3),
    ("signed_grid()", "k_best(model, 10, time_limit={})", 2),
    ("signed_grid(side=100)", "solve(model, evidence={{0: 0}}, time_limit={})", 3),
    ("signed_grid()", "solve(model, 'trws', time_limit={})", 2),
    ("table_grid()", "solve(model, 'mplp++', schedule='exact', time_limit={})", 1),
    ("table_grid(side=100, labels=2)", "marginal_map(model, range(10_000), time_limit={})", 0.2),
    ("table_grid(side=140, labels=7)", "solve(model, 'maxsat', time_limit={})", 0.8),
]


def hazards() -> None:
    """Time each call, and put its energy beside that of the plain call with the same limit."""
    for model, call, limit in HAZARDS:
        megabytes, printed = peak_megabytes(_CALL.format(model=model, call=call.format(limit)))
        seconds, energy = json.loads(printed)
        _, printed = peak_megabytes(_CALL.format(model=model, call=f"solve(model, time_limit={limit})"))
        detail = f"{megabytes:4.0f} MB, {energy:.7g}; the plain call has {json.loads(printed)[1]:.7g}"
        if megabytes > 2000:
            detail += "; MISSED 2 GB"
        report(f"{model}: {call.format(limit)}: seconds", seconds, most=1.2 * limit + 0.5, detail=detail)


def penalties(count: int = 400, time_limit: float = 10) -> None:
    """Count the false claims of `auto` on planted models with penalties from 1e9 to 1e18."""
    false_bounds = 0
    early_ends = 0
    proofs = 0
    for seed in range(count):
        model, optimum = mostly_penalties(seed, 10.0 ** (9 + seed % 10))
        result = mi.solve(model, threads=1, time_limit=time_limit)
        false_bounds += result.bound > optimum
        early_ends += result.status == "converged"
        proofs += result.status == "optimal" and result.energy == optimum
    report("false bounds", false_bounds, most=0, detail=f"{proofs} of {count} are proved")
    report("converged while time was left", early_ends, most=0)


SECTIONS = {
    "hazards": [hazards],
    "penalties": [penalties],
    "limits-other-solvers": [other_solvers],
    "limits": [partial(within_limits, CASES)],
    "limits-other-sizes": [partial(within_limits, OTHER_SIZES)],
    "ctrl-c": [partial(ctrl_c, CASES)],
}
