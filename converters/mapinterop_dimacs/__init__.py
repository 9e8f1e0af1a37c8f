"""Clauses in the DIMACS formats of SAT and MaxSAT, and the result lines of the MaxSAT Evaluation."""

from __future__ import annotations

import re
from pathlib import Path

from mapinterop import FactorGraph, Result
from mapinterop.plugin import Array, Format, format_suffix, plain_text

__all__ = ["CNFFormat", "WCNFFormat"]

_COMMENTS = rb"(?:\s++|c(?:[ \t][^\r\n]*+|(?![^\r\n])))*+"
_WEIGHTED_CLAUSE = rb"(?:h|\d++)(?:[ \t]++-?[1-9]\d*+)*+(?:[ \t]++0[ \t]*+(?![^\r\n])|[ \t-]*+\Z)"


class CNFFormat(Format):
    """Clauses without weights. Each costs 1 if it is false, unless it is read as hard."""

    model_suffixes = (".cnf",)

    def recognises(self, head: bytes) -> bool:
        # Clauses without a header are claimed too, for the sake of the error, if one cannot start with a weight.
        start = rb"(?:p\s++cnf\s|(?:(?:[1-9]\d*+(?:[ \t]++-?[1-9]\d*+)*+[ \t]++0\s++)*+-[1-9][-\d \t]*?[ \t]0\s))"
        return bool(re.match(_COMMENTS + start, plain_text(head)))

    def read(self, path: Path, *, clauses: str = "soft") -> FactorGraph:
        from mapinterop_dimacs._reader import read_clauses

        return read_clauses(path, clauses, needs_header=True)

    def write(self, model: FactorGraph, path: Path) -> None:
        from mapinterop_dimacs._writer import write_cnf

        write_cnf(model, path)


class WCNFFormat(Format):
    """Weighted and hard clauses, with the old header or in the dialect of 2022."""

    model_suffixes = (".wcnf",)
    result_suffixes = (".maxsat",)

    def recognises(self, head: bytes) -> bool:
        text = plain_text(head).removesuffix(b"\x1a")
        if re.match(_COMMENTS + rb"(?:p\s++wcnf\s|o \d++\s++[cosv]\s|s (?:OPTIMUM|SAT|UNSAT|UNKNOWN))", text):
            return True
        return (
            bool(re.fullmatch(rb"%s(?:%s%s)++" % (_COMMENTS, _WEIGHTED_CLAUSE, _COMMENTS), text))
            and b" " in text.strip()
        )

    def read(self, path: Path, *, clauses: str = "soft") -> FactorGraph:
        from mapinterop_dimacs._reader import read_clauses

        # Without its header, a CNF file would pass as one whose first literals are weights.
        return read_clauses(path, clauses, needs_header=format_suffix(path) == ".cnf")

    def write(self, model: FactorGraph, path: Path, *, dialect: str | int = "old", digits: int | None = None) -> None:
        from mapinterop_dimacs._writer import write_wcnf

        write_wcnf(model, path, str(dialect), digits)

    def read_labeling(self, path: Path, num_variables: int) -> Array:
        from mapinterop_dimacs._results import read_labeling

        return read_labeling(path, num_variables)

    def write_result(self, result: Result, path: Path) -> None:
        from mapinterop_dimacs._results import write_result

        write_result(result, path)
