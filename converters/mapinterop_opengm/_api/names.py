"""The names at the top of OpenGM's Python interface."""

from functools import partial
from types import SimpleNamespace

import numpy as np

from mapinterop_opengm._api.functions import (
    PottsFunction,
    PottsNFunction,
    TruncatedAbsoluteDifferenceFunction,
    TruncatedSquaredDifferenceFunction,
    differenceFunction,
    pottsFunction,
)
from mapinterop_opengm._api.model import GraphicalModel, grid2d2Order, loadGm, saveGm, secondOrderGridVis
from mapinterop_opengm._api.solvers import InfParam

value_type = np.float64
index_type = label_type = np.uint64
gm = graphicalModel = GraphicalModel
adder = SimpleNamespace(GraphicalModel=GraphicalModel)
multiplier = SimpleNamespace(GraphicalModel=partial(GraphicalModel, operator="multiplier"))

__all__ = [
    "InfParam",
    "PottsFunction",
    "PottsNFunction",
    "TruncatedAbsoluteDifferenceFunction",
    "TruncatedSquaredDifferenceFunction",
    "adder",
    "differenceFunction",
    "gm",
    "graphicalModel",
    "grid2d2Order",
    "index_type",
    "label_type",
    "loadGm",
    "multiplier",
    "pottsFunction",
    "saveGm",
    "secondOrderGridVis",
    "value_type",
]
