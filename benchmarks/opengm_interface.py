"""What OpenGM's interface costs, and belief propagation beside TRW-S."""

from __future__ import annotations

from functools import partial
from time import process_time

import numpy as np

import mapinterop as mi
import mapinterop_opengm as opengm
from common import both_forms, medians, our_iteration, report, timed


def building_a_volume() -> None:
    rng, side = np.random.default_rng(0), 64
    unaries, weights = rng.random((side, side, side, 2)), rng.random((side, side, side))

    def by_hand() -> opengm.GraphicalModel:
        gm, edges = opengm.gm([2] * side**3), opengm.secondOrderGridVis3D(side, side, side)
        gm.addFactors(gm.addFunctions(unaries.reshape(-1, 2)), np.arange(side**3))
        gm.addFactors(gm.addFunctions(rng.random((len(edges), 2, 2))), edges)
        return gm

    def cpu_seconds(build: partial[opengm.GraphicalModel]) -> float:
        began = process_time()
        build().toFactorGraph()
        return process_time() - began

    ways = {
        "pottsModel3d": partial(opengm.pottsModel3d, unaries, weights),
        "grid3d2Order": partial(opengm.grid3d2Order, unaries, opengm.pottsFunction([2, 2])),
        "a table per edge": partial(by_hand),
    }
    for name, seconds in zip(
        ways, medians(*(partial(cpu_seconds, way) for way in ways.values()), repeats=3), strict=True
    ):
        report(f"a 64x64x64 binary volume, {name}: CPU seconds", seconds, most=1)


def visitors() -> None:
    gm = opengm.grid2d2Order(np.random.default_rng(0).random((300, 300, 8)), opengm.pottsFunction([8, 8], 0, 0.1))

    def seconds(name: str, every: int) -> float:
        solver = getattr(opengm.inference, name)(gm)
        return timed(partial(solver.infer, solver.timingVisitor(every, verbose=False) if every else None))

    for name in ("Icm", "LazyFlipper", "AlphaExpansion"):
        plain, watched = medians(partial(seconds, name, 0), partial(seconds, name, 1), repeats=3)
        report(f"{name} with a visitor at every step, over without", watched / plain, detail=f"{plain:.2f} s without")


def belief_propagation(name: str) -> None:
    model = mi.generate.grid(200, 200, 4) if name == "grid" else both_forms(name)[1]
    for threads in (1, 2):
        trws, parallel, sequential = medians(
            partial(our_iteration, model, "trws", threads),
            *(partial(our_iteration, model, "bp", threads, sequential=given) for given in (False, True)),
            repeats=3,
        )
        detail = f"{sequential / trws:.2f} if sequential"
        report(
            f"bp {name} on {threads} threads: iteration, over that of trws", parallel / trws, most=1.5, detail=detail
        )


SECTIONS = {
    "opengm": [building_a_volume, visitors],
    "bp": [
        partial(belief_propagation, name) for name in ("grid", "gm_000", "Segmentation_11", "pdb1b25", "rus_50_100_2_3")
    ],
}
