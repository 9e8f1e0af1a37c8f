from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from numpy.typing import ArrayLike

from mapinterop import FactorGraph, Result, Trace
from mapinterop.plugin import Array, Format, plain_text
from mapinterop_opengm._hdf5 import has_signature


class OpenGMFormat(Format):
    """OpenGM models in HDF5, and OpenGM results in HDF5 or text."""

    model_suffixes = (".h5", ".hdf5", ".hdf", ".gm")
    result_suffixes = (".h5", ".hdf5", ".txt")
    keeps_energy_limit = True

    def recognises(self, head: bytes) -> bool:
        return has_signature(head) or bool(re.match(rb"\s*%[^\r\n]*[\r\n]+[-+.\w \t]+;", plain_text(head)))

    def algorithm(self, name: str) -> Callable[..., Result] | None:
        from mapinterop_opengm._commands.benchmarking import algorithm_named

        return algorithm_named(name)

    def read(self, path: Path, *, group: str | None = None, weights: ArrayLike | None = None) -> FactorGraph:
        from mapinterop_opengm._reader import read_model

        return read_model(path, group, weights)

    def write(self, model: FactorGraph, path: Path, *, group: str | None = None) -> None:
        from mapinterop_opengm._writer import write_model

        write_model(model, path, group)

    def read_labeling(self, path: Path, num_variables: int, *, group: str | None = None) -> Array:
        from mapinterop_opengm._results import read_vector

        return read_vector(path, group)

    def read_trace(self, path: Path) -> Trace:
        from mapinterop_opengm._results import read_trace

        return read_trace(path)

    def write_result(self, result: Result, path: Path) -> None:
        from mapinterop_opengm._results import result_vectors, write_vectors

        write_vectors(result_vectors(result), path)
