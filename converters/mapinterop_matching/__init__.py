"""Graph matching problems in the format of Torresani, Kolmogorov and Rother (2008)."""

from __future__ import annotations

import re
from pathlib import Path

from mapinterop import FactorGraph
from mapinterop.plugin import Format, plain_text

__all__ = ["DDFormat"]


class DDFormat(Format):
    """Matchings between two sets of points, with costs for assignments and for pairs of those."""

    model_suffixes = (".dd",)

    def recognises(self, head: bytes) -> bool:
        start = rb"(?:\s++|[cin][^\r\n]*+)*+(?:gm\s++\d++\s++\d++\s++)?"
        return bool(re.match(start + rb"p(?:[ \t]++\d++){4}\s*+(?:[acein]|\Z)", plain_text(head)))

    def read(self, path: Path) -> FactorGraph:
        from mapinterop_matching._reader import read_dd

        return read_dd(path)

    def write(self, model: FactorGraph, path: Path) -> None:
        from mapinterop_matching._writer import write_dd

        write_dd(model, path)
