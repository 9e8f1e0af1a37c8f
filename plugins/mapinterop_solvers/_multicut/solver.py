"""The solver `multicut`."""

from __future__ import annotations

from math import inf

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Settings
from mapinterop_solvers._multicut.graph import NotAMulticut, cut_graph
from mapinterop_solvers._multicut.stages import MulticutStages
from mapinterop_solvers._primal.anytime import AnytimeSolver
from mapinterop_solvers._primal.slices import STEP_NS, advance


class Multicut(AnytimeSolver):
    """Correlation clustering, given as Potts functions alone: persistency, local search, and cutting planes."""

    judges_progress = True
    _needs_packing = False

    @classmethod
    def takes_many_labels(cls, model: FactorGraph) -> bool:
        return True

    def __init__(self, model: FactorGraph, settings: Settings, *, until: str = "proof") -> None:
        if until not in ("moves", "cuts", "proof"):
            raise OptionError(f"until must be moves, cuts or proof, not {until!r}")
        self._until = until
        super().__init__(model, settings)

    def _set_up(self) -> None:
        arrays = self.problem.arrays
        rng = np.random.default_rng(self.settings.seed)
        try:
            graph = cut_graph(arrays)
        except NotAMulticut as reason:
            raise OptionError(f"solver multicut cannot take this model: {reason}; use the solver auto") from None
        stages = MulticutStages(graph, arrays.label_counts, self.incumbent, self.margin, rng)
        self._work = stages.run(self._until, is_patient=self.settings.time_limit < inf)

    def _fall_back(self) -> None:
        self.incumbent.offer(self.incumbent.labeling)

    def _step(self) -> None:
        self.converged = advance(self._work, STEP_NS) < STEP_NS
