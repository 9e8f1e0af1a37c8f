from __future__ import annotations

import re
from pathlib import Path

from mapinterop import FactorGraph, Result
from mapinterop.plugin import Array, Format, write_compressed
from mapinterop_uai._evidence import read_evidence
from mapinterop_uai._reader import find_header, read_model
from mapinterop_uai._results import read_labeling
from mapinterop_uai._tokens import cleaned


class UAIFormat(Format):
    """UAI models (MARKOV and BAYES, as weights, logs or costs), evidence and MPE results."""

    model_suffixes = (".uai", ".lg")
    result_suffixes = (".mpe", ".map", ".sol")
    evidence_suffixes = (".evid",)

    def recognises(self, head: bytes) -> bool:
        text = cleaned(head)
        return bool(find_header(text) or re.match(rb"\s*(M?MAP\b|MPE\b|/\*|\d+(\s|$))", text, re.IGNORECASE))

    def read(self, path: Path, *, values: str | None = None) -> FactorGraph:
        return read_model(path, values)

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

    def read_labeling(self, path: Path, num_variables: int) -> Array:
        return read_labeling(path, num_variables)

    def write_result(self, result: Result, path: Path) -> None:
        words = [len(result.labeling), *result.labeling.tolist()]
        with write_compressed(path) as stream:
            stream.write(f"MPE\n{' '.join(map(str, words))}\n".encode())
