"""Saving and loading, as `opengm.hdf5` has them."""

from os import PathLike

from mapinterop_opengm._api.model import GraphicalModel, loadGraphicalModel, saveGm

__all__ = ["loadGraphicalModel", "saveGraphicalModel"]


def saveGraphicalModel(gm: GraphicalModel, file: str | PathLike[str], dataset: str) -> None:
    saveGm(gm, file, dataset)
