"""A custom function in a problem's units."""

from __future__ import annotations

import numpy as np

from mapinterop import Function
from mapinterop.plugin import Array


class Rescaled(Function):
    """The costs of `function`, divided by the `unit`, less the `shift`."""

    def __init__(self, function: Function, unit: float, shift: float) -> None:
        self.function = function
        self.unit = unit
        self.shift = float(shift)
        vars(self)["compares_labels_only"] = function.compares_labels_only

    def costs(self, labels: Array) -> Array:
        return np.asarray(self.function.costs(labels), np.float64) / self.unit - self.shift

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        return self.function.lower_bound(shape) / self.unit - self.shift
