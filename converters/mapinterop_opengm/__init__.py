"""OpenGM's file formats for `mapinterop.read`, and its Python interface: `import mapinterop_opengm as opengm`."""

from typing import TYPE_CHECKING

from _mapinterop_runtime.lazy import lazy_names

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

if TYPE_CHECKING:
    from mapinterop_opengm import hdf5, inference
    from mapinterop_opengm._api.names import (
        InfParam,
        PottsFunction,
        PottsNFunction,
        TruncatedAbsoluteDifferenceFunction,
        TruncatedSquaredDifferenceFunction,
        adder,
        differenceFunction,
        gm,
        graphicalModel,
        grid2d2Order,
        index_type,
        label_type,
        loadGm,
        multiplier,
        pottsFunction,
        saveGm,
        secondOrderGridVis,
        value_type,
    )
    from mapinterop_opengm._format import OpenGMFormat
else:
    _ELSEWHERE = {"OpenGMFormat": "_format", "hdf5": "hdf5", "inference": "inference"}
    __getattr__, __dir__ = lazy_names(__name__, dict.fromkeys([*__all__, "GraphicalModel"], "_api.names") | _ELSEWHERE)
