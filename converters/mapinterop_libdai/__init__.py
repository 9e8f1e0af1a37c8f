"""libDAI's factor graphs."""

from __future__ import annotations

import re
from pathlib import Path

from mapinterop import FactorGraph
from mapinterop.plugin import Format, plain_text

__all__ = ["LibDAIFormat"]


class LibDAIFormat(Format):
    """libDAI's factor graphs, whose tables are weights unless `values` says otherwise."""

    model_suffixes = (".fg",)

    def recognises(self, head: bytes) -> bool:
        return bool(re.match(rb"(?:\s++|#[^\r\n]*+)*+\d", plain_text(head)))

    def read(self, path: Path, *, values: str | None = None) -> FactorGraph:
        from mapinterop_libdai._reader import read_model

        return read_model(path, values)

    def write(self, model: FactorGraph, path: Path, *, values: str | None = None) -> None:
        from mapinterop_libdai._writer import write_model

        write_model(model, path, values)
