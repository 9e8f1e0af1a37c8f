"""The experiments of Tourani et al. (ECCV 2018), on one thread. The plots go to docs/images. Needs the extra `plot`."""

from __future__ import annotations

from typing import Any

import numpy as np

import mapinterop as mi
import yardstick
from common import HERE, as_graph, both_forms

SOLVERS = ("mplp++", "mplp", "msd", "trws")
MODELS = ("pose(600)", "rotamers()", "pdb1b25", "deer_rescaled_0034.K15")
PRECISIONS = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4)
DENSITIES = (1.0, 0.8, 0.4, 0.2, 0.1, 0.05, 0.01)


def traces(model: mi.FactorGraph) -> dict[str, mi.Trace]:
    return {
        name: mi.solve(model, name, threads=1, max_iterations=300, time_limit=15, tolerance=0).trace for name in SOLVERS
    }


def first(trace: mi.Trace, field: str, bound: float) -> float:
    reached = np.flatnonzero(trace.bound >= bound)
    return float(getattr(trace, field)[reached[0]]) if len(reached) else np.inf


def figure(rows: int, columns: int) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    page = Figure(figsize=(3.2 * columns, 2.7 * rows), layout="constrained")
    return page, page.subplots(rows, columns, squeeze=False)


def save(page: Any, name: str) -> None:
    (HERE.parent / "docs" / "images").mkdir(exist_ok=True)
    page.savefig(HERE.parent / "docs" / "images" / name, dpi=75)


def convergence() -> None:
    """A normalised iteration is one pass over every table. Precision is the share of the climb that is still to go."""
    page, panels = figure(3, len(MODELS))
    for column, name in enumerate(MODELS):
        plain, model = both_forms(name)
        runs = traces(model)
        best, start = max(t.bound[-1] for t in runs.values()), min(t.bound[0] for t in runs.values())
        goals = [best - precision * (best - start) for precision in PRECISIONS]
        passes, seconds, speedups = panels[:, column]
        print(f"{name}: final bounds", ", ".join(f"{solver} {trace.bound[-1]:.6g}" for solver, trace in runs.items()))
        for index, (solver, trace) in enumerate(runs.items()):
            passes.semilogx(trace.oracle_calls / len(plain.ends), trace.bound, label=solver)
            seconds.semilogx(trace.seconds, trace.bound)
            ratios = [
                first(runs["trws"], "seconds", goal) / min(first(trace, "seconds", goal), 1e300) for goal in goals
            ]
            ratios = [
                ratio if first(trace, "seconds", goal) < np.inf else np.nan
                for ratio, goal in zip(ratios, goals, strict=True)
            ]
            speedups.loglog(PRECISIONS, ratios, marker="o", color=f"C{index}")
            if solver != "trws":
                print(f"  {solver:7} speed-up over trws at {PRECISIONS}:", " ".join(f"{ratio:.2g}" for ratio in ratios))
        passes.set(title=name, xlabel="passes per edge", ylabel="bound" if column == 0 else "")
        seconds.set(xlabel="seconds", ylabel="bound" if column == 0 else "")
        speedups.set(xlabel="precision", ylabel="speed-up over trws" if column == 0 else "", xlim=(0.15, 7e-5))
    panels[0, 0].legend()
    save(page, "paper-convergence.png")


def density_sweep() -> None:
    page, panels = figure(2, 4)
    for panel, density in zip(panels.flat, DENSITIES, strict=False):
        plain = yardstick.pose(600, density)
        runs = traces(as_graph(plain))
        for solver, trace in runs.items():
            panel.semilogx(trace.oracle_calls / len(plain.ends), trace.bound, label=solver)
        panel.set(title=f"pose(600), density {density:.0%}", xlabel="passes per edge")
        ours, theirs = runs["mplp++"], runs["trws"]
        ahead = np.interp(theirs.oracle_calls, ours.oracle_calls, ours.bound, left=np.inf) > theirs.bound
        overtaken = theirs.oracle_calls[~ahead][:1] / len(plain.ends)
        print(
            f"density {density:4.0%}: trws leads from {overtaken} passes;",
            *(f"{s} {t.bound[-1]:.6g}" for s, t in runs.items()),
        )
    panels[1, 3].axis("off")
    panels[1, 3].legend(*panels[0, 0].get_legend_handles_labels(), loc="center")
    save(page, "paper-density.png")


def headline() -> None:
    """The README's plot."""
    plain, model = both_forms("pdb1b25")
    page, panels = figure(1, 1)
    page.set_size_inches(7.5, 3)
    axes = panels[0, 0]
    axes.semilogx(*yardstick.baseline_trws(plain, seconds=10), color="grey", label="TRW-S in C, 1 thread")
    for solver in ("trws", "mplp++", "auto"):
        result = [mi.solve(model, solver, threads=2, time_limit=10) for _ in range(2)][-1]
        seconds = result.setup_seconds + result.trace.seconds
        axes.semilogx(seconds, result.trace.bound, marker="o", markevery=[-1], label=f"{solver}, 2 threads")
    axes.axhline(result.energy, color="black", linestyle=":", label="optimum")
    axes.set(title="pdb1b25", xlabel="seconds, with our set-up", ylabel="lower bound", ylim=(3820, 3930))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    save(page, "convergence.png")


SECTIONS = {"paper": [convergence, density_sweep], "headline": [headline]}
