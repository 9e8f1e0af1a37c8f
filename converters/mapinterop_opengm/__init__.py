"""OpenGM's file formats for `mapinterop.read`, and its Python interface: `import mapinterop_opengm as opengm`."""

from functools import partial
from types import SimpleNamespace

import numpy as np

from mapinterop_opengm import hdf5, inference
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
from mapinterop_opengm._format import OpenGMFormat

value_type = np.float64
index_type = label_type = np.uint64
gm = graphicalModel = GraphicalModel
adder = SimpleNamespace(GraphicalModel=GraphicalModel)
multiplier = SimpleNamespace(GraphicalModel=partial(GraphicalModel, operator="multiplier"))

__all__ = [
    "InfParam",
    "OpenGMFormat",
    "PottsFunction",
    "PottsNFunction",
    "TruncatedAbsoluteDifferenceFunction",
    "TruncatedSquaredDifferenceFunction",
    "adder",
    "differenceFunction",
    "gm",
    "graphicalModel",
    "grid2d2Order",
    "hdf5",
    "index_type",
    "inference",
    "label_type",
    "loadGm",
    "multiplier",
    "pottsFunction",
    "saveGm",
    "secondOrderGridVis",
    "value_type",
]
