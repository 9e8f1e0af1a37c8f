"""Dropping labels that no factor can tell apart, such as most of a multicut's, which has a label for each node.

Call a label anonymous if only Potts functions and others that compare labels meet it, and all unaries give it their
usual cost. Anonymous labels can be exchanged without changing any energy, so a few can stand for all.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from mapinterop._arrays import Array, FactorArrays, Kind, offsets_of

_AFFORDABLE_LABELS = 2**22  # of all variables together; solvers need some tens of bytes for each
_ORDINARY_LABELS = 64  # for each variable; a model with no more takes memory in proportion to its size
_LEAST_ANONYMOUS = 8  # Four can colour any partition of a planar graph, and a search needs some to spare.
_FIRST_UNARIES = 16  # In an ordinary model, so few already tell all labels apart.


def has_many_labels(label_counts: Array) -> bool:
    """Tell whether memory for each label would be out of proportion to the number of variables.

    >>> has_many_labels(np.full(5000, 5000)), has_many_labels(np.full(10**6, 20))
    (True, False)
    """
    return int(label_counts.sum()) > max(_AFFORDABLE_LABELS, _ORDINARY_LABELS * len(label_counts))


class Narrowing:
    """Keeps the labels that some factor tells from the others, and the lowest few anonymous ones.

    Attributes:
        kept: The numbers of the kept labels, ascending. Label k of the narrow model is `kept[k]`.
        label_counts: Those of the narrow model.
        stand_in: The narrow model's last anonymous label, which every variable has that has lost any.
        keeps_optimum: Whether every energy of the model is also one of the narrow model.
    """

    def __init__(self, arrays: FactorArrays) -> None:
        self._arrays = arrays
        orders = np.diff(arrays.scope_at)
        self._unaries = np.flatnonzero((orders == 1) & (arrays.kinds <= Kind.TABLE32))
        most_labels = int(arrays.label_counts.max(initial=0))
        needed = _enough_anonymous(len(arrays.label_counts), orders)
        affordable = max(_LEAST_ANONYMOUS, _AFFORDABLE_LABELS // max(1, len(arrays.label_counts)))
        wanted = min(needed, affordable)

        self._special = self._special_labels(orders, enough=most_labels - wanted)
        lowest = np.arange(min(most_labels, len(self._special) + wanted))
        self._anonymous = np.setdiff1d(lowest, self._special)[:wanted]
        self.kept = np.union1d(self._special, self._anonymous)
        self.label_counts = np.searchsorted(self.kept, arrays.label_counts)
        self.stand_in = int(np.searchsorted(self.kept, self._anonymous.max(initial=0)))
        self.keeps_optimum = needed <= affordable or len(self.kept) == most_labels

    def _numbered_labels(self, orders: Array) -> int:
        """Count the labels that a wider table or a distance function meets. They must all keep their numbers."""
        arrays = self._arrays
        is_symmetric = arrays.kinds == Kind.POTTS
        is_symmetric[self._unaries] = True
        is_custom = arrays.kinds == Kind.CUSTOM
        only_compares = np.array([function.compares_labels_only for function in arrays.custom], bool)
        is_symmetric[is_custom] = only_compares[arrays.function_at[is_custom]]
        return int(arrays.label_counts[arrays.variables[np.repeat(~is_symmetric, orders)]].max(initial=0))

    def _special_labels(self, orders: Array, enough: int) -> Array:
        """Find the labels that must keep their numbers, and those to which a unary gives another cost than its median.

        The search ends once it has `enough`, since no label can be dropped then.
        """
        arrays = self._arrays
        found = np.arange(self._numbered_labels(orders))
        first, others = np.split(self._unaries, [_FIRST_UNARIES])
        for unaries in (first, others):
            if len(found) >= enough:
                break
            for batch in arrays.batches(unaries):
                tables = arrays.tables(batch)
                middle = tables.shape[1] // 2
                usual = np.partition(tables, middle, axis=1)[:, middle, None]
                found = np.union1d(found, np.flatnonzero((tables != usual).any(axis=0)))
        return found

    def narrow_arrays(self) -> FactorArrays:
        """Make the narrow model. Only its unaries need new tables."""
        arrays = self._arrays
        kinds = arrays.kinds.copy()
        function_at = arrays.function_at.copy()
        pieces = [arrays.values]
        size = len(arrays.values)
        for batch in arrays.batches(self._unaries):
            tables = arrays.tables(batch)[:, self.kept[self.kept < batch.shape[0]]]
            kinds[batch.factors] = Kind.TABLE
            function_at[batch.factors] = size + offsets_of(np.full(len(tables), tables.shape[1]))[:-1]
            pieces.append(tables.ravel())
            size += tables.size
        return dataclasses.replace(
            arrays,
            label_counts=self.label_counts,
            kinds=kinds,
            function_at=function_at,
            values=np.concatenate(pieces, dtype=np.float64),
        )

    def narrowed(self, labeling: Array) -> Array:
        """Make a labeling of the narrow model, with the same energy if the kept anonymous labels are enough."""
        labels = labeling.copy()
        is_anonymous = ~np.isin(labeling, self._special)
        if is_anonymous.any():
            ranks = np.unique(labeling[is_anonymous], return_inverse=True)[1]
            labels[is_anonymous] = self._anonymous[ranks % len(self._anonymous)]
        return np.searchsorted(self.kept, labels)


def _enough_anonymous(variables: int, orders: Array) -> int:
    """Count the labels that suffice to give any two parts different ones, wherever a factor joins them.

    A greedy colouring that uses k colours has met an edge for each two of them, so k (k - 1) / 2 edges at least.
    """
    pairs = float((orders * (orders - 1.0) / 2).sum())
    return max(1, min(variables, int(0.5 + math.sqrt(2 * pairs + 0.25)) + 1))
