"""The solver `multicut`, and the search that `auto` runs on the same models."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from math import inf

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Settings
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._multicut.cutting_planes import MulticutSearch
from mapinterop_solvers._multicut.graph import CutGraph, NotAMulticut, cut_graph, labeling_of
from mapinterop_solvers._primal.anytime import AnytimeSolver
from mapinterop_solvers._primal.slices import STEP_NS, advance


def solve_multicut(
    graph: CutGraph,
    label_counts: Array,
    incumbent: Incumbent,
    margin: Callable[[], float],
    rng: np.random.Generator,
    gives_up: bool = False,
    until: str = "proof",
) -> Iterator[float]:
    """Search for the best partition, and pass labelings and bounds on. Yields estimated nanoseconds.

    It ends with a proof, unless the labels are too few for the best partition. With `gives_up`, it ends as soon as they
    are too few for a partition that it finds.
    """
    incumbent.offer(incumbent.labeling)
    if incumbent.energy == inf:
        incumbent.offer(labeling_of(incumbent.labeling, graph, label_counts))  # This one has the observed labels.
    incumbent.raise_bound(graph.floor)
    search = MulticutSearch(graph, incumbent.labeling, rng)
    offered = search.parts
    lacks_labels = False
    for spent_ns in itertools.chain(search.run(until), [0.0]):
        if search.parts is not offered:
            offered = search.parts
            labeling = labeling_of(offered, graph, label_counts)
            incumbent.offer(labeling)
            # Both sums are the graph's, so they are equal to the last digit unless parts have had to share labels.
            lacks_labels = graph.energy(labeling) > search.energy + margin()
        incumbent.prove(search.bound)
        search.margin = margin()
        if gives_up and lacks_labels:
            return
        yield spent_ns


class Multicut(AnytimeSolver):
    """Correlation clustering, given as Potts functions alone: contraction, Kernighan-Lin moves, and cutting planes."""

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
        self._work = solve_multicut(graph, arrays.label_counts, self.incumbent, self.margin, rng, until=self._until)

    def _fall_back(self) -> None:
        self.incumbent.offer(self.incumbent.labeling)

    def _step(self) -> None:
        self.converged = advance(self._work, STEP_NS) < STEP_NS
