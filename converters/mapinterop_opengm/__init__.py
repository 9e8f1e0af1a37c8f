"""OpenGM's file formats for `mapinterop.read`, and its Python interface: `import mapinterop_opengm as opengm`."""

from typing import TYPE_CHECKING, Any

from _mapinterop_runtime.lazy import lazy_names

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
    "OpenGMFormat",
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
    "hdf5",
    "index_type",
    "inference",
    "labelSumFunction",
    "label_type",
    "loadGm",
    "makeMaskedState",
    "modelViewFunction",
    "movemaker",
    "multiplier",
    "opengmcore",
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

if TYPE_CHECKING:
    from mapinterop_opengm import hdf5, inference, opengmcore
    from mapinterop_opengm._api.names import *  # noqa: F403
    from mapinterop_opengm._format import OpenGMFormat
else:
    _ELSEWHERE = {"OpenGMFormat": "_format", "hdf5": "hdf5", "inference": "inference", "opengmcore": "opengmcore"}
    _HOMES = dict.fromkeys([*__all__, "GraphicalModel"], "_api.names") | _ELSEWHERE
    _find, __dir__ = lazy_names(__name__, _HOMES)

    def __getattr__(name: str) -> Any:
        if name in _HOMES or name.startswith("__"):
            return _find(name)
        from mapinterop_opengm._api.errors import missing

        raise missing(name, f"module {__name__!r} has no attribute {name!r}")
