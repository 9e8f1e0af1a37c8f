"""Min-sum diffusion: a node collects the min-marginals of all its factors, and shares their sum out evenly."""

from __future__ import annotations

from mapinterop_solvers._dual.node_solver import NodeSolver
from mapinterop_solvers._schedules.nodes import LinkRanges, Sweep


class MinSumDiffusion(NodeSolver):
    """Min-sum diffusion (Kovalevsky and Koval; see Werner, 2007)."""

    _gives_to_all_factors = True
    _schedule_on_gpu = "greedy"

    def _sweeps(self, links: LinkRanges) -> list[Sweep]:
        return [Sweep(links.first, links.end, parts=links.end - links.first)]
