"""`auto` on the public UAI models, with two threads, beside toulbar2's recorded figures."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import mapinterop as mi
import yardstick
from common import both_forms, data_file, references, report


def altered(model: mi.FactorGraph, scale: float, shuffle: bool) -> mi.FactorGraph:
    rng = np.random.default_rng(0)
    place = rng.permutation(model.num_variables) if shuffle else np.arange(model.num_variables)
    other = mi.FactorGraph(model.label_counts[np.argsort(place)])
    for batch in model.arrays.batches():
        other.add_factors(place[batch.scopes], scale * model.arrays.tables(batch))
    return other


def misses(entry: dict[str, Any], result: mi.Result, scale: float) -> list[str]:
    energy, best = result.energy / scale, entry["best_energy"]
    checks = {"proof": result.status == "optimal" or not entry["proved_optimal"]}
    if not entry["proved_optimal"]:
        checks["toulbar2's energy"] = energy <= entry["toulbar2_energy"] + 1e-9 * abs(best)
        checks["0.1% of best"] = energy <= best + 1e-3 * abs(best)
    if "_rescaled_" in entry["file"]:
        checks["bound"] = covered(entry, result.bound / scale) >= 0.9
    return [name for name, holds in checks.items() if not holds]


def covered(entry: dict[str, Any], bound: float) -> float:
    return float((bound - entry["trws_bound"]) / (entry["best_bound"] - entry["trws_bound"]))


def table(scale: float = 1.0, shuffle: bool = False) -> None:
    print(f"costs times {scale:g}{', variables shuffled' if shuffle else ''}")
    print("| model | status | seconds | toulbar2's | energy | toulbar2's | bound | notes |")
    for entry in references():
        model = mi.read(data_file(entry["file"]))
        if entry["evidence"]:
            model = model.with_evidence(mi.read_evidence(data_file(entry["file"]).with_name(entry["evidence"])))
        model = altered(model, scale, shuffle) if scale != 1 or shuffle else model
        limit = 5 if not entry["proved_optimal"] else 30 if "pdb1b25" in entry["file"] else 10
        result = mi.solve(model, threads=2, time_limit=limit)
        if result.status == "optimal":  # once more, with nothing to load
            result = mi.solve(model, threads=2, time_limit=limit)
        notes = [f"MISSED {name}" for name in misses(entry, result, scale)]
        if "_rescaled_" in entry["file"]:
            notes.append(f"bound covers {covered(entry, result.bound / scale):.0%}")
        name = entry["file"].split(".uai")[0].split(".LG")[0].split(".F100")[0] + (
            " + evidence" if entry["evidence"] else ""
        )
        theirs = f"{entry['toulbar2_seconds']:.2f}" if entry["proved_optimal"] else "no proof"
        figures = (result.energy / scale, entry["toulbar2_energy"], result.bound / scale)
        cells = [
            name,
            result.status,
            f"{result.seconds:.2f}",
            theirs,
            *(f"{figure:.3f}" for figure in figures),
            "; ".join(notes),
        ]
        print("|", " | ".join(cells), "|", flush=True)


def passing_the_baseline() -> None:
    plain, model = both_forms("pose(600)")
    seconds, bounds = yardstick.baseline_trws(plain)
    for _ in range(2):
        result = mi.solve(model, threads=2, time_limit=30, callback=lambda now: now.bound > bounds[-1])
    share = result.seconds / seconds[-1] if result.bound > bounds[-1] else np.inf
    detail = f"{result.seconds:.1f} s against {seconds[-1]:.0f} s"
    report("auto pose(600): time to pass the baseline's last bound, as a share", share, most=0.1, detail=detail)


SECTIONS = {
    "auto": [table],
    "auto-pose": [passing_the_baseline],
    "auto-altered": [partial(table, 1e-3), partial(table, 1e3), partial(table, shuffle=True)],
}
