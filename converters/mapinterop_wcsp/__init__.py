"""toulbar2's cost function networks, and its quadratic functions of bits."""

from __future__ import annotations

import re
from pathlib import Path

from mapinterop import FactorGraph
from mapinterop.plugin import Format, plain_text

__all__ = ["CFNFormat", "QPBOFormat", "WCSPFormat"]


class WCSPFormat(Format):
    """toulbar2's weighted constraint problems, whose costs are whole numbers."""

    model_suffixes = (".wcsp",)
    keeps_energy_limit = True

    def recognises(self, head: bytes) -> bool:
        header = rb"\d\S*+(?:\s++\d++){4}|(?!(?i:MARKOV|BAYES)\s|[#%/])\S++(?:[ \t]++\d++){4}[ \t]*+[\r\n]"
        return bool(re.match(header, plain_text(head).lstrip()))

    def read(self, path: Path) -> FactorGraph:
        from mapinterop_wcsp._wcsp import read_wcsp

        return read_wcsp(path)

    def write(self, model: FactorGraph, path: Path, *, digits: int | None = None) -> None:
        from mapinterop_wcsp._writers import write_wcsp

        write_wcsp(model, path, digits)


class CFNFormat(Format):
    """toulbar2's cost function networks, with names and decimal costs."""

    model_suffixes = (".cfn",)
    keeps_energy_limit = True

    def recognises(self, head: bytes) -> bool:
        return bool(re.match(rb'(?:\s++|(?:#|//)[^\r\n]*+)*+[{\[]\s*(?:"?problem\b|[{\[])', plain_text(head)))

    def read(self, path: Path, *, encoding: str | None = None) -> FactorGraph:
        from mapinterop_wcsp._cfn import read_cfn

        return read_cfn(path, encoding)

    def write(self, model: FactorGraph, path: Path, *, digits: int | None = None) -> None:
        from mapinterop_wcsp._writers import write_cfn

        write_cfn(model, path, digits)


class QPBOFormat(Format):
    """toulbar2's quadratic pseudo-Boolean functions."""

    model_suffixes = (".qpbo",)

    def read(self, path: Path) -> FactorGraph:
        from mapinterop_wcsp._qpbo import read_qpbo

        return read_qpbo(path)

    def write(self, model: FactorGraph, path: Path) -> None:
        from mapinterop_wcsp._qpbo import write_qpbo

        write_qpbo(model, path)
