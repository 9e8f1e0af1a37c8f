from __future__ import annotations

import re
import warnings
from pathlib import Path

import numpy as np

from mapinterop import ConversionWarning, FactorGraph, FormatError, MapinteropError
from mapinterop.plugin import Array, Format, format_suffix, plain_text, read_bytes, write_compressed
from mapinterop_pgmpy._library import pgmpy
from mapinterop_pgmpy._models import from_pgmpy, to_pgmpy


class PgmpyFormat(Format):
    """Bayesian networks in BIF and XMLBIF, and pgmpy's model objects (extra `pgmpy`)."""

    model_suffixes = (".bif", ".xmlbif", ".xml")

    def recognises(self, head: bytes) -> bool:
        return bool(re.search(rb"^\s*network\b[^{]*\{|<BIF\b", plain_text(head), re.MULTILINE))

    def convert(self, foreign: object) -> FactorGraph | None:
        is_pgmpys = any(kind.__module__.startswith("pgmpy.") for kind in type(foreign).__mro__)
        return from_pgmpy(foreign) if is_pgmpys else None

    def read(self, path: Path) -> FactorGraph:
        try:
            text = plain_text(read_bytes(path)).decode()
        except UnicodeDecodeError as error:
            line = error.object.count(b"\n", 0, error.start) + 1
            raise FormatError(
                f"line {line}: the text is not UTF-8, so its names are unclear; save it as UTF-8"
            ) from None
        return _parsed(re.sub(r"\r\n?", "\n", text))

    def write(self, model: FactorGraph, path: Path) -> None:
        names = [f"x{v}" for v in range(model.num_variables)] if model.variable_names is None else model.variable_names
        states = model.state_names or [[f"s{label}" for label in range(count)] for count in model.label_counts]
        named = FactorGraph.from_arrays(
            model.arrays, variable_names=list(map(str, names)), state_names=[list(map(str, own)) for own in states]
        )
        writers = pgmpy("readwrite")
        writer = writers.BIFWriter if format_suffix(path) == ".bif" else writers.XMLBIFWriter
        text = str(writer(to_pgmpy(named, "bayesian")))
        _check_survival(named, text)
        with write_compressed(path) as stream:
            stream.write(text.encode())
            if not all(isinstance(name, str) for own in (names, *states) for name in own):
                warnings.warn(ConversionWarning(f"{path}: names that were not text have become text"), stacklevel=2)


def _parsed(text: str) -> FactorGraph:
    readers, is_xml = pgmpy("readwrite"), text.lstrip().startswith("<")
    try:
        reader = readers.XMLBIFReader if is_xml else readers.BIFReader
        model = from_pgmpy(reader(string=re.sub(r"^\s*<\?xml[^>]*>", "", text) if is_xml else text).get_model())
    except MapinteropError:
        raise
    except Exception as error:  # pgmpy's parsers fail in many ways
        raise FormatError(f"pgmpy cannot read this as {'XML' * is_xml}BIF ({type(error).__name__}: {error})") from error
    if model.num_variables == 0:
        raise FormatError("pgmpy finds no variables in it; check that it is a BIF or XMLBIF file, and whole")
    return model


def _check_survival(model: FactorGraph, text: str) -> None:
    """pgmpy's writers change some names and tables without a word, so the text is read back."""

    def content(graph: FactorGraph) -> dict[frozenset[object], Array]:
        names, states = graph.variable_names or (), graph.state_names or ()
        tables: dict[frozenset[object], Array] = {}
        for factor in range(graph.num_factors):
            scope = graph.scope(factor)
            axes = np.argsort([str(names[v]) for v in scope])
            tables[frozenset((names[v], states[v]) for v in scope)] = np.exp(
                -graph.table(factor).astype(float)
            ).transpose(axes)
        return tables

    try:
        before, after = content(model), content(_parsed(text))
    except MapinteropError:
        before, after = {frozenset(): np.zeros(1)}, {}
    if before.keys() != after.keys() or not all(
        np.allclose(before[key], after[key], rtol=1e-9, atol=0) for key in before
    ):
        raise FormatError("this format would change the model; use names of letters, digits and _ only, or write HDF5")
