"""Changing a labeling by hand."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

import mapinterop as mi
from mapinterop.plugin import Array, group_rows
from mapinterop_opengm._api.errors import OpenGMError, as_opengm_errors
from mapinterop_opengm._api.factors import IndependentFactor
from mapinterop_opengm._api.goals import Goal
from mapinterop_opengm._api.model import GraphicalModel
from mapinterop_opengm._api.vectors import indices_below, whole_numbers


class Movemaker:
    """Holds a labeling. `vis` and `labels` are arrays or single numbers."""

    def __init__(self, gm: GraphicalModel, labels: Any = None) -> None:
        self._gm = gm
        self.initalize(np.zeros(gm.numberOfVariables) if labels is None else labels)

    def initalize(self, labeling: Any) -> None:
        self._labeling = self._gm._labeling(labeling)
        self._values = self._gm._values_at(self._labeling)

    def reset(self) -> None:
        self.initalize(np.zeros(self._gm.numberOfVariables))

    def value(self) -> float:
        return self.valueAfterMove([], [])

    def label(self, vi: int) -> int:
        return int(self._labeling[vi])

    def valueAfterMove(self, vis: Any, labels: Any) -> float:
        return self._gm._total(self._after(vis, labels)[1])

    def move(self, vis: Any, labels: Any) -> float:
        self._labeling, self._values = self._after(vis, labels)
        return self._gm._total(self._values)

    def moveOptimallyMin(self, vis: Any) -> int | None:
        return self._move_optimally(vis, 1)

    def moveOptimallyMax(self, vis: Any) -> int | None:
        return self._move_optimally(vis, -1)

    def _after(self, vis: Any, labels: Any) -> tuple[Array, Array]:
        gm, given = self._gm, whole_numbers(labels, "labels").ravel()
        if len(self._values) != gm.numberOfFactors:
            self.initalize(self._labeling)
        variables, labeling = indices_below(gm.numberOfVariables, vis, "variable indices"), self._labeling.copy()
        if len(given) != len(variables):
            raise OpenGMError(f"{len(variables)} variables came with {len(given)} labels; give one each")
        labeling[variables], values = given, self._values.copy()
        touched = gm.factorIndices(variables).astype(np.int64)
        values[touched] = gm._values_at(gm._labeling(labeling), touched)[touched]
        return labeling, values

    def _move_optimally(self, vis: Any, sign: int) -> int | None:
        """On a tie, the labels stay."""
        gm, variables = self._gm, np.unique(indices_below(self._gm.numberOfVariables, vis, "variable indices"))
        shape = [gm.numberOfLabels(v) for v in variables]
        total = IndependentFactor(variables, np.full(shape, float(gm.operator == "multiplier")))
        for factor in map(gm.__getitem__, gm.factorIndices(variables).tolist()):
            scope = factor.variableIndices
            cell = tuple(slice(None) if v in variables else self._labeling[v] for v in scope)
            part = IndependentFactor([v for v in scope if v in variables], factor._table()[cell])
            total = total + part if gm.operator == "adder" else total * part
        table = sign * np.asarray(total)
        if table.min() < table[tuple(self._labeling[variables])]:
            self.move(variables, np.unravel_index(table.argmin(), shape))
        return self.label(int(vis)) if isinstance(vis, Integral) else None


class FusionMover:
    def __init__(self, gm: GraphicalModel) -> None:
        self._gm = gm

    def fuse(self, labelsA: Any, labelsB: Any, name: str = "qpbo") -> tuple[Array, float, float, float]:
        """A labeling with one of the two labels for each variable; its value; and the values of the two."""
        if name not in ("qpbo", "lf2", "lf3"):
            raise OpenGMError(f"the fusion must be 'qpbo', 'lf2' or 'lf3', not {name!r}")
        gm, both = self._gm, [self._gm._labeling(labels) for labels in (labelsA, labelsB)]
        model = Goal.of(gm.operator, None).costs_of(gm)
        with as_opengm_errors("FusionMover"):
            if name == "qpbo" and not model.arrays.custom:
                fused = mi.solve(model, "fusion", proposals=both).labeling
            else:
                size, start = 2 if name == "qpbo" else int(name[-1]), min(both, key=model.energy)
                fused = mi.solve(_between(model, *both), "flip", size=size, start=start).labeling
        return fused.astype(np.uint64), gm.evaluate(fused), gm.evaluate(both[0]), gm.evaluate(both[1])


def _between(model: mi.FactorGraph, first: Array, second: Array) -> mi.FactorGraph:
    """A copy that forbids all other labels."""
    narrowed = mi.FactorGraph.from_arrays(model.arrays)
    for (count,), variables in group_rows(model.label_counts[:, None]):
        is_allowed = (np.arange(count) == first[variables, None]) | (np.arange(count) == second[variables, None])
        narrowed.add_factors(variables, np.where(is_allowed, 0.0, np.inf))
    return narrowed
