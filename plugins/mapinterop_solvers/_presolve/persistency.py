"""The solver `persistency`."""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_runtime.indices import cheapest_of_each
from _mapinterop_runtime.stopping import checkpoint
from mapinterop import OptionError
from mapinterop.plugin import Array, FactorArrays, Kind, offsets_of
from mapinterop_solvers._cuts.binary import BinaryModel
from mapinterop_solvers._exact.dead_ends import living_labels
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.potts import potts_costs_of
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import arrays_of, fits_tabular, tabular_of
from mapinterop_solvers._primal.anytime import AnytimeSolver


class Persistency(AnytimeSolver):
    """Labels that some optimum has, in `Result.persistent`: by Kovtun's test, dead ends and the roof dual."""

    judges_progress = True
    _gives_bounds = _needs_packing = False
    _decided: Array | None = None

    def _set_up(self) -> None:
        lowered = self.problem.lowered()
        if not fits_tabular(lowered):
            checkpoint()
            raise OptionError("this model's tables are too large for solver persistency; use the solver qpbo or auto")
        self._model = model = tabular_of(lowered)
        # A label is ruled out by making its cost infinite, which every test then sees.
        self._unaries = model.values[model.table_at[0] :][: model.label_at[-1]]
        self._labels = np.arange(model.label_at[-1]) - np.repeat(model.label_at[:-1], model.labels)

    def _step(self) -> None:
        model = self._model
        unaries = self._unaries
        before = np.count_nonzero(unaries < inf)
        self._one_against_all()
        unaries[~living_labels(model, cheapest_of_each(unaries, model.label_at))] = inf
        self._fix(*_persistent_labels(arrays_of(model)))
        left = np.add.reduceat(unaries < inf, model.label_at[:-1], dtype=np.int64)
        self.converged = int(left.sum()) == before or not left.all()
        if self.converged:
            highest = cheapest_of_each(np.where(unaries < inf, -1.0 * self._labels, inf), model.label_at)
            self.incumbent.offer(highest)
            self._decided = (left == 1) & (self.incumbent.labeling == highest) & left.all()

    def persistent(self) -> Array:
        return np.zeros(self.problem.num_variables, bool) if self._decided is None else self._decided

    def _fix(self, is_fixed: Array, labeling: Array) -> None:
        """Rule out all other labels of the variables in the mask."""
        counts = self._model.labels
        self._unaries[np.repeat(is_fixed, counts) & (self._labels != np.repeat(labeling, counts))] = inf

    def _one_against_all(self) -> None:
        """Fix each label where it beats the best of all others at once (Kovtun, 2003).

        The test holds only for attractive Potts pairs, and does nothing on other models.
        """
        model = self._model
        count = len(self._model.labels)
        pairs = np.arange(count + 1, len(model.kinds))
        if (np.diff(model.scope_at)[pairs] != 2).any():
            return
        apart, together = potts_costs_of(arrays_of(model), pairs)
        if not ((apart >= together) & (together < inf)).all():
            return
        couplings = np.column_stack([apart - together, np.zeros(len(pairs))]).ravel()
        for label in range(int(model.labels.max(initial=0))):
            checkpoint()
            sides = (np.where(side, self._unaries, inf) for side in (self._labels != label, self._labels == label))
            costs = np.column_stack([np.minimum.reduceat(side, model.label_at[:-1]) for side in sides])
            binary = FactorArrays(
                label_counts=np.full(count, 2),
                scope_at=offsets_of(np.repeat([1, 2], [count, len(pairs)])),
                variables=model.variables.astype(np.int32),
                kinds=np.repeat(np.array([Kind.TABLE, Kind.POTTS], np.uint8), [count, len(pairs)]),
                function_at=2 * np.arange(count + len(pairs)),
                values=np.append(costs, couplings),
            )
            is_persistent, takes_label = _persistent_labels(binary)
            self._fix(is_persistent & (takes_label == 1), np.full(count, label))


def _persistent_labels(arrays: FactorArrays) -> tuple[Array, Array]:
    """Find a mask of persistent variables and their labeling, by the roof dual. It needs a binary model."""
    problem = Problem(arrays)
    binary = BinaryModel(problem)
    incumbent = Incumbent(problem)
    if len(binary.wide_variables) == 0 and not problem.is_infeasible:
        while binary.cut(binary.energy(incumbent), incumbent):
            pass
    return np.zeros(problem.num_variables, bool) if binary.persistent is None else binary.persistent, binary.labeling
