"""A minimum cut, which is exact on submodular binary models."""

from __future__ import annotations

from contextlib import suppress

from mapinterop_solvers._auto.method import OpeningMethod
from mapinterop_solvers._primal.slices import Work


class GraphCut(OpeningMethod):
    """Cuts a model that seems submodular. A hard flow is given up in time for the other methods to have their say."""

    name = "graph cut"

    def suits(self) -> bool:
        return self.context.structure.seems_submodular

    def run(self, budget_ns: float) -> Work:
        from mapinterop_solvers._cuts.binary import BinaryModel
        from mapinterop_solvers._cuts.max_flow import TooLong

        incumbent = self.context.incumbent
        binary = BinaryModel(self.context.problem)
        with suppress(TooLong):
            while True:
                energy = binary.energy(incumbent)
                is_submodular = energy.weights.min(initial=0) >= 0
                # A better labeling lowers the cap on the costs, and another cut may then be more precise.
                if not (is_submodular and binary.cut(energy, incumbent, self.context.longest_attempt_ns)):
                    break
        yield 0.0  # The rounds have not begun, so this time has no bearing on them.
