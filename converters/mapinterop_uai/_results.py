"""Reading a labeling from the result files of UAI solvers."""

from __future__ import annotations

import re
from pathlib import Path

from mapinterop import FormatError
from mapinterop.plugin import Array, Tokens
from mapinterop_uai._reader import find_header
from mapinterop_uai._text import read_text, skip_title, warn

_HEADER = re.compile(rb"(?:^|[\r\n])[ \t]*(MPE|M?MAP)(?=[ \t]*[\r\n]|\s+\d)", re.IGNORECASE)
_NEXT_SOLUTION = re.compile(rb"-BEGIN-", re.IGNORECASE)


def read_labeling(path: Path, num_variables: int) -> Array:
    text = read_text(path)
    if find_header(text):
        raise FormatError("this is a model; give a result file, which holds a label for each variable")
    header = _HEADER.search(text)
    if header and header[1].upper() == b"MMAP":
        raise FormatError("a marginal MAP result labels only some variables; give an MPE result")
    start = header.end() if header else skip_title(path, text)
    marks = list(_NEXT_SOLUTION.finditer(text, start))
    blocks = list(zip([start, *(mark.end() for mark in marks)], [*(mark.start() for mark in marks), None], strict=True))

    # After a header the count is required: without it, a solution that lacks its last label would pass as whole.
    openings = [[num_variables], [1, num_variables]] + ([] if header else [[]])
    for first, end in reversed(blocks[-2:]):
        tokens = Tokens(text, first, end)
        words = tokens.counts(0, len(tokens), "a label")
        extra = len(words) - num_variables
        if extra >= 0 and words[:extra].tolist() in openings:
            if end is not None:
                warn(path, "the last solution is cut short; using the one before it")
            return words[extra:]
    raise tokens.error(
        0,
        f"expected the count {num_variables} and as many labels, found {len(words)} numbers; "
        "check that the result is whole and belongs to this model",
    )
