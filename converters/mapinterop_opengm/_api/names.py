"""The names at the top of OpenGM's Python interface."""

from types import SimpleNamespace

import numpy as np

from mapinterop_opengm._api.factors import Factor, IndependentFactor
from mapinterop_opengm._api.function_makers import (
    differenceFunction,
    labelSumFunction,
    modelViewFunction,
    pottsFunction,
    pottsFunctions,
    pottsFunctionsGen,
    randomFunction,
    relabeledDifferenceFunction,
    relabeledPottsFunction,
)
from mapinterop_opengm._api.functions import (
    ExplicitFunction,
    ExplicitFunctionVector,
    PottsFunction,
    PottsFunctionVector,
    PottsGFunction,
    PottsGFunctionVector,
    PottsNFunction,
    PottsNFunctionVector,
    PythonFunction,
    PythonFunctionVector,
    SparseFunction,
    SparseFunctionVector,
    TruncatedAbsoluteDifferenceFunction,
    TruncatedAbsoluteDifferenceFunctionVector,
    TruncatedSquaredDifferenceFunction,
    TruncatedSquaredDifferenceFunctionVector,
)
from mapinterop_opengm._api.goals import defaultAccumulator
from mapinterop_opengm._api.grids import (
    getStartingPointMasked,
    grid2d2Order,
    grid3d2Order,
    gridVis,
    makeMaskedState,
    pottsModel3d,
    pottsModel3dMasked,
    secondOrderGridVis,
    secondOrderGridVis3D,
)
from mapinterop_opengm._api.model import AdderModel, GraphicalModel, MultiplierModel, loadGm, saveGm
from mapinterop_opengm._api.movers import FusionMover, Movemaker
from mapinterop_opengm._api.parameters import InfParam
from mapinterop_opengm._api.subsets import FactorSubset
from mapinterop_opengm._api.utilities import Configuration, TestModels, Timer, Tribool, shapeWalker, weightRandomizer
from mapinterop_opengm._api.vectors import BoolVector, FidVector, FunctionIdentifier, IndexVector, IndexVectorVector

version, configuration = "beta 0.97", Configuration()
value_type = np.float64
index_type = label_type = np.uint64
LabelVector = IndexVector
gm = graphicalModel = GraphicalModel
movemaker = Movemaker
adder = SimpleNamespace(
    GraphicalModel=AdderModel, Factor=Factor, Movemaker=Movemaker, minimizer=SimpleNamespace(FusionMover=FusionMover)
)
multiplier = SimpleNamespace(GraphicalModel=MultiplierModel, Factor=Factor, Movemaker=Movemaker)

__all__ = [
    "BoolVector",
    "ExplicitFunction",
    "ExplicitFunctionVector",
    "FactorSubset",
    "FidVector",
    "FunctionIdentifier",
    "IndependentFactor",
    "IndexVector",
    "IndexVectorVector",
    "InfParam",
    "LabelVector",
    "PottsFunction",
    "PottsFunctionVector",
    "PottsGFunction",
    "PottsGFunctionVector",
    "PottsNFunction",
    "PottsNFunctionVector",
    "PythonFunction",
    "PythonFunctionVector",
    "SparseFunction",
    "SparseFunctionVector",
    "TestModels",
    "Timer",
    "Tribool",
    "TruncatedAbsoluteDifferenceFunction",
    "TruncatedAbsoluteDifferenceFunctionVector",
    "TruncatedSquaredDifferenceFunction",
    "TruncatedSquaredDifferenceFunctionVector",
    "adder",
    "configuration",
    "defaultAccumulator",
    "differenceFunction",
    "getStartingPointMasked",
    "gm",
    "graphicalModel",
    "grid2d2Order",
    "grid3d2Order",
    "gridVis",
    "index_type",
    "labelSumFunction",
    "label_type",
    "loadGm",
    "makeMaskedState",
    "modelViewFunction",
    "movemaker",
    "multiplier",
    "pottsFunction",
    "pottsFunctions",
    "pottsFunctionsGen",
    "pottsModel3d",
    "pottsModel3dMasked",
    "randomFunction",
    "relabeledDifferenceFunction",
    "relabeledPottsFunction",
    "saveGm",
    "secondOrderGridVis",
    "secondOrderGridVis3D",
    "shapeWalker",
    "value_type",
    "version",
    "weightRandomizer",
]
