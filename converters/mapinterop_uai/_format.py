from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from mapinterop import FactorGraph, Result
from mapinterop.plugin import Array, Format, write_compressed
from mapinterop_uai._evidence import read_evidence, read_query
from mapinterop_uai._reader import find_header, read_model
from mapinterop_uai._results import read_labeling
from mapinterop_uai._text import cleaned


class UAIFormat(Format):
    """UAI models (MARKOV and BAYES, as weights, logs or costs), evidence, queries, and MPE and MMAP results."""

    model_suffixes = (".uai", ".lg")
    result_suffixes = (".mpe", ".map", ".mmap", ".sol")
    evidence_suffixes = (".evid",)
    query_suffixes = (".query",)
    writes_queries = True

    def recognises(self, head: bytes) -> bool:
        text = cleaned(head)
        return bool(find_header(text) or re.match(rb"\s*(M?MAP\b|MPE\b|/\*|\d+(\s|$))", text, re.IGNORECASE))

    def read(self, path: Path, *, values: str | None = None, table_order: str | None = None) -> FactorGraph:
        return read_model(path, values, table_order)

    def write(
        self,
        model: FactorGraph,
        path: Path,
        *,
        values: str | None = None,
        kind: str | None = None,
    ) -> None:
        from mapinterop_uai._writer import write_model

        write_model(model, path, values, kind)

    def read_evidence(self, path: Path, *, dialect: str | None = None, sample: int | None = None) -> dict[int, int]:
        return read_evidence(path, dialect, sample)

    def read_query(self, path: Path) -> list[int]:
        return read_query(path)

    def read_labeling(self, path: Path, num_variables: int) -> Array:
        return read_labeling(path, num_variables)

    def write_result(self, result: Result, path: Path) -> None:
        header, labels = (
            ("MPE", result.labeling) if result.query is None else ("MMAP", np.c_[result.query, result.labeling])
        )
        words = [len(labels), *labels.ravel().tolist()]
        with write_compressed(path) as stream:
            stream.write(f"{header}\n{' '.join(map(str, words))}\n".encode())
