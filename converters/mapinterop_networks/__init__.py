"""Bayesian networks in BIF, XMLBIF, Hugin's NET, DSC and GeNIe's XDSL."""

from __future__ import annotations

import re
from pathlib import Path

from mapinterop import FactorGraph
from mapinterop.plugin import Format, plain_text

__all__ = ["BIFFormat", "DSCFormat", "HuginFormat", "XDSLFormat", "XMLBIFFormat"]

_COMMENTS = rb"(?:\s++|//[^\r\n]*+|/\*.*?\*/)*+"


class BIFFormat(Format):
    """Bayesian networks in BIF, as bnlearn, pgmpy, pyAgrum and JavaBayes write it."""

    model_suffixes = (".bif",)

    def recognises(self, head: bytes) -> bool:
        block = rb"(?:network|variable)\b[^{}]*+\{|probability\s*\("
        return bool(re.match(_COMMENTS + rb"(?:" + block + rb"|/\*)", plain_text(head), re.DOTALL | re.IGNORECASE))

    def read(self, path: Path, *, encoding: str | None = None) -> FactorGraph:
        from mapinterop_networks._bif import read_bif

        return read_bif(path, encoding)

    def write(self, model: FactorGraph, path: Path) -> None:
        from mapinterop_networks._writers import bif_lines, write_network

        write_network(model, path, bif_lines)


class XMLBIFFormat(Format):
    """Bayesian networks in XMLBIF 0.3, and JavaBayes's older XML."""

    model_suffixes = (".xmlbif", ".xml", ".bifxml", ".xbif")

    def recognises(self, head: bytes) -> bool:
        return bool(re.match(rb"(?is)\s*(?=<).*?<(?:!DOCTYPE\s+)?(?:BIF|NETWORK)\b", plain_text(head)))

    def read(self, path: Path, *, encoding: str | None = None) -> FactorGraph:
        from mapinterop_networks._xmlbif import read_xmlbif

        return read_xmlbif(path, encoding)

    def write(self, model: FactorGraph, path: Path) -> None:
        from mapinterop_networks._writers import write_network, xmlbif_lines

        write_network(model, path, xmlbif_lines)


class HuginFormat(Format):
    """Bayesian networks in Hugin's NET language."""

    model_suffixes = (".net", ".hugin", ".oobn")

    def recognises(self, head: bytes) -> bool:
        return bool(
            re.match(rb"(?:\s++|%[^\r\n]*+)*+(?:net|(?:class|(?:discrete\s+)?node)\s+\S+?)\s*\{", plain_text(head))
        )

    def read(self, path: Path, *, encoding: str | None = None) -> FactorGraph:
        from mapinterop_networks._hugin import read_hugin

        return read_hugin(path, encoding)

    def write(self, model: FactorGraph, path: Path) -> None:
        from mapinterop_networks._writers import hugin_lines, write_network

        write_network(model, path, hugin_lines)


class DSCFormat(Format):
    """Bayesian networks in Microsoft's DSC, as R's bnlearn and GeNIe write it."""

    model_suffixes = (".dsc",)

    def recognises(self, head: bytes) -> bool:
        start = rb"(?:belief\s+network\b|node\s[^}]*?\btype\b\s*:?\s*discrete\b|/\*)"
        return bool(re.match(_COMMENTS + start, plain_text(head), re.DOTALL | re.IGNORECASE))

    def read(self, path: Path, *, encoding: str | None = None) -> FactorGraph:
        from mapinterop_networks._dsc import read_dsc

        return read_dsc(path, encoding)

    def write(self, model: FactorGraph, path: Path) -> None:
        from mapinterop_networks._writers import dsc_lines, write_network

        write_network(model, path, dsc_lines)


class XDSLFormat(Format):
    """Bayesian networks in GeNIe's XDSL, with deterministic and noisy-max nodes."""

    model_suffixes = (".xdsl",)

    def recognises(self, head: bytes) -> bool:
        return bool(re.match(rb"(?s)\s*(?=<).*?<smile\b", plain_text(head)))

    def read(self, path: Path, *, encoding: str | None = None, table_order: str | None = None) -> FactorGraph:
        from mapinterop_networks._xdsl import read_xdsl

        return read_xdsl(path, encoding, table_order)

    def write(self, model: FactorGraph, path: Path) -> None:
        from mapinterop_networks._writers import write_network, xdsl_lines

        write_network(model, path, xdsl_lines, has_noisy_max=True)
