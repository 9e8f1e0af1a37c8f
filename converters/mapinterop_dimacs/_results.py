"""The result lines of the MaxSAT Evaluation: o for the cost, s for the status, and v for the labeling."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from mapinterop import FormatError, Result, Status
from mapinterop.plugin import Array, plain_text, read_bytes, write_compressed

_LINE = re.compile(rb"(?m)^[ \t]*([ov])(?:[ \t]+(.*))?$")


def write_result(result: Result, path: Path) -> None:
    if result.labeling.max(initial=0) > 1:
        raise FormatError("MaxSAT result lines have only the labels 0 and 1; write the result as .MPE")
    if result.energy == math.inf:
        lines = ["s UNSATISFIABLE" if result.status == Status.INFEASIBLE else "s UNKNOWN"]
    else:
        # A gap of a millionth counts as optimal, but with large weights it may still hide a whole unit.
        is_proved = result.status == Status.OPTIMAL and result.gap < 1
        cost = int(result.energy) if float(result.energy).is_integer() else result.energy
        status = "s OPTIMUM FOUND" if is_proved else "s SATISFIABLE"
        lines = [f"o {cost}", status, f"v {''.join(map(str, result.labeling.tolist()))}"]
    with write_compressed(path) as stream:
        stream.write("\n".join([*lines, ""]).encode())


def read_labeling(path: Path, num_variables: int) -> Array:
    """Read the last labeling, which is one word of digits, or literals on one or several lines."""
    text = plain_text(read_bytes(path)).removesuffix(b"\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    words: list[bytes] = []
    line = 0
    is_new = True
    for found in _LINE.finditer(text):
        if found[1] == b"v" and is_new:
            words = []
            line = found.start()
        if found[1] == b"v":
            words += (found[2] or b"").split()
        is_new = found[1] == b"o"
    if not words and (num_variables or is_new):
        raise FormatError("there is no line that starts with v, so the solver has found no labeling")
    if all(len(word) == num_variables and not word.strip(b"01") for word in words):
        return np.array(list(words[-1] if words else b""), np.int64) - ord("0")

    is_numeric = all(re.fullmatch(rb"-?\d{1,18}", word) for word in words)
    literals = np.array([int(word) for word in words if is_numeric and int(word)], np.int64)
    if not np.array_equal(np.sort(np.abs(literals)), np.arange(1, num_variables + 1)):
        raise FormatError(
            f"line {1 + text.count(10, 0, line)}: expected {num_variables} digits 0 and 1, or a literal of each of as "
            "many variables; check that the result is whole and belongs to this model"
        )
    labeling = np.zeros(num_variables, np.int64)
    labeling[literals[literals > 0] - 1] = 1
    return labeling
