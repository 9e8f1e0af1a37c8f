"""The course of a solve on a multicut, for the solver `multicut` and for `auto`."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._ilp.branch_and_cut import BranchAndCut
from mapinterop_solvers._models.budget import PROGRAM_ENTRIES
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._multicut.best_partition import BestPartition
from mapinterop_solvers._multicut.contraction import contracted
from mapinterop_solvers._multicut.cutting_planes import CyclePolytope
from mapinterop_solvers._multicut.cycle_packing import CyclePacking
from mapinterop_solvers._multicut.graph import CutGraph, labeling_of
from mapinterop_solvers._multicut.persistency import ReducedCutGraph
from mapinterop_solvers._multicut.search import PartitionProblem, PartitionSearch
from mapinterop_solvers._primal.slices import Resumable, Work

# Branch and cut and local search take turns. The first round is this long, and each later one this factor longer.
_FIRST_ROUND_NS = 4e7
_ROUND_GROWTH = 1.5
# Local search gets the first of these shares of a round while a proof is in sight, and else the second. It is in sight
# if the last round has closed this share of the gap, or if the gap is below this share of the conflicts' cost.
_SEARCH_SHARES = (0.1, 0.7)
_GOOD_PROGRESS = 0.1
_NEAR_SHARE = 0.05
# With no proof to wait for, local search ends when the solve has taken so many times as long as it had before the
# search, and at least this long.
_MOVES_FACTOR = 3.0
_LEAST_MOVES_NS = 2e8


class MulticutStages:
    """Persistency, contraction, cycle packing and Kernighan-Lin moves; and then branch and cut beside local search.

    Attributes:
        problem: What local search works on, once there is a first partition. Further threads may search it too.
        lacks_labels: Whether the labels are too few for the best partition so far.
    """

    def __init__(
        self,
        graph: CutGraph,
        label_counts: Array,
        incumbent: Incumbent,
        margin: Callable[[], float],
        rng: np.random.Generator,
    ) -> None:
        self._graph = graph
        self._label_counts = label_counts
        self._incumbent = incumbent
        self._margin = margin
        self._rng = rng
        self._spent_ns = 0.0
        self.problem: PartitionProblem | None = None
        self.lacks_labels = False

    def run(self, until: str, is_patient: bool) -> Work:
        """Pass labelings and bounds on to the incumbent, and take its labelings over.

        Args:
            until: The last stage: "moves" for no linear program, "cuts" for no branching, or "proof".
            is_patient: Whether local search goes on for ever if the graph is too large for a proof.
        """
        incumbent = self._incumbent
        incumbent.offer(incumbent.labeling)
        if incumbent.energy == inf:
            # This one has the observed labels.
            incumbent.offer(labeling_of(incumbent.labeling, self._graph, self._label_counts))
        incumbent.raise_bound(self._graph.floor)
        reduced = ReducedCutGraph(self._graph)
        yield from reduced.reduce()
        incumbent.raise_bound(reduced.graph.floor)
        if incumbent.bound == inf:
            return
        problem = PartitionProblem(self._graph, self._label_counts, reduced)
        self._search = PartitionSearch(problem, incumbent.labeling, self._rng)
        polytope = CyclePolytope(BestPartition(problem.pulls, self._search.partition.parts), self._rng)
        self._offered: Array | None = None
        self._taken = incumbent.labeling
        for slice_ns in self._stages(problem, polytope, until, is_patient):
            self._exchange(problem, polytope)
            self._spent_ns += slice_ns
            yield slice_ns
        self._exchange(problem, polytope)

    def _stages(self, problem: PartitionProblem, polytope: CyclePolytope, until: str, is_patient: bool) -> Work:
        graph = problem.reduced.graph
        best = polytope.best
        parts, spent_ns = contracted(problem.pulls.graph)
        best.offer(parts)
        yield spent_ns
        self.problem = problem
        if polytope.is_settled:
            return

        packing = CyclePacking(graph.edges._replace(weights=graph.weights.clip(-polytope.widest, polytope.widest)))
        packing_work = Resumable(_packing_for(polytope, packing))
        yield from packing_work.run(packing.usual_ns)
        if not polytope.is_settled:
            parts, spent_ns = packing.rounded()
            best.offer(parts)
            yield spent_ns
            yield from best.absorb(parts, everywhere=True)
        if polytope.is_settled:
            return

        columns = len(graph.weights) + sum(group.costs.size for group in graph.hyperedges)
        if until != "moves" and columns <= PROGRAM_ENTRIES:
            yield from self._prove(polytope, branches=until == "proof")
            return
        end_ns = inf if is_patient and until == "proof" else max(_LEAST_MOVES_NS, _MOVES_FACTOR * self._spent_ns)
        while not polytope.is_settled and self._spent_ns < end_ns:
            yield from self._search.work.run(_FIRST_ROUND_NS)
            yield from packing_work.run(_FIRST_ROUND_NS)

    def _prove(self, polytope: CyclePolytope, branches: bool) -> Work:
        """Run branch and cut to its end. Local search gets more of the time the slower that is."""
        proof = Resumable(BranchAndCut(polytope, polytope).run(branches))
        round_ns = _FIRST_ROUND_NS
        search_share = _SEARCH_SHARES[0]
        while not (proof.has_ended or polytope.is_settled):
            gap_before = polytope.energy - polytope.program_bound
            yield from proof.run((1 - search_share) * round_ns)
            if not proof.has_ended:
                yield from self._search.work.run(search_share * round_ns)
            is_closing = polytope.energy - polytope.program_bound <= (1 - _GOOD_PROGRESS) * gap_before
            is_near = polytope.energy - polytope.bound < _NEAR_SHARE * (polytope.energy - polytope.floor)
            search_share = _SEARCH_SHARES[0 if is_closing or is_near else 1]
            round_ns *= _ROUND_GROWTH

    def _exchange(self, problem: PartitionProblem, polytope: CyclePolytope) -> None:
        """Bring the incumbent, the partition of the proof and local search up to date with each other."""
        incumbent = self._incumbent
        best = polytope.best
        if incumbent.labeling is not self._taken:
            best.offer(problem.reduced.project(incumbent.labeling))
        if self._search.partition.energy < best.energy:
            best.offer(self._search.partition.parts)
        if best.parts is not self._offered:
            self._offered = best.parts
            parts = problem.reduced.lift(best.parts)
            labeling = labeling_of(parts, self._graph, self._label_counts)
            incumbent.offer(labeling)
            # Both sums are the graph's, so they are equal to the last digit unless parts have had to share labels.
            self.lacks_labels = self._graph.energy(labeling) > self._graph.energy(parts) + self._margin()
            if best.energy < self._search.partition.energy:
                self._search.suggest(parts)
        self._taken = incumbent.labeling
        incumbent.prove(polytope.bound)
        polytope.margin = self._margin()


def _packing_for(polytope: CyclePolytope, packing: CyclePacking) -> Work:
    """Pack cycles, and pass their bound on after each slice."""
    for slice_ns in packing.run():
        polytope.bound = max(polytope.bound, min(polytope.floor + packing.bound, polytope.energy))
        yield slice_ns
