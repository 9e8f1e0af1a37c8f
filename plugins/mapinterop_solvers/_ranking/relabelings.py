"""Further labelings of a multicut, by giving one part other labels. Nothing here is stored per label."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mapinterop.plugin import Array
from mapinterop_solvers._multicut.graph import Terms


def relabelings(labeling: Array, terms: Terms, label_counts: Array) -> Iterator[Array]:
    """Yield labelings with the same partition, in which a part that is not observed has exchanged its label.

    If every part is observed, the variable that loses least by it becomes a part of its own first.
    """
    observed = set(terms.pins[:, 1].tolist())
    free = np.flatnonzero(~np.isin(labeling, terms.pins[:, 1]))
    if len(free):
        members = labeling == labeling[free[label_counts[free].argmax()]]
    else:
        is_joined = labeling[terms.pairs[:, 0]] == labeling[terms.pairs[:, 1]]
        losses = np.zeros(len(labeling))
        with np.errstate(invalid="ignore"):
            np.add.at(losses, terms.pairs[is_joined], (terms.apart - terms.together)[is_joined, None])
        losses[terms.pins[:, 0]] = np.inf
        members = np.arange(len(labeling)) == losses.argmin()
    own = labeling[members][0]
    for label in range(int(label_counts[members].min())):
        others = labeling == label
        if label not in observed and (label_counts[others] > own).all():
            exchanged = np.where(others, own, labeling)
            exchanged[members] = label
            yield exchanged
