"""OpenGM's result files: named vectors, in HDF5 or as text."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from mapinterop import FormatError, Result
from mapinterop.plugin import Array, format_suffix, plain_text, read_bytes, write_compressed
from mapinterop_opengm._hdf5 import SIGNATURE, created, member, opened, read_words, write_array

_LABELING = "states"


def result_vectors(result: Result) -> dict[str, Array]:
    """A begin row, a row per iteration and an end row, as `opengm_min_sum -p 1` records them."""
    trace = result.trace
    times = np.concatenate([[0.0], trace.seconds, trace.seconds[-1:] if len(trace) else [0.0]])
    return {
        "bounds": np.concatenate([[-np.inf], trace.bound, [result.bound]]),
        "ctime": np.array([result.setup_seconds]),
        "iteration": np.arange(len(times), dtype=np.float64),
        "mem": np.full(len(times), np.nan),
        "times": times,
        "values": np.concatenate([[np.inf], trace.energy, [result.energy]]),
        _LABELING: result.labeling.astype(np.uint64),
    }


def write_vectors(vectors: dict[str, Array], path: Path) -> None:
    if format_suffix(path) == ".txt":
        with write_compressed(path) as stream:
            for name, vector in vectors.items():
                form = "{:g}; " if vector.dtype.kind == "f" else "{}; "
                stream.write(f"%{name}\n{''.join(map(form.format, vector.tolist()))}\n".encode())
        return
    with created(path) as file:
        for name, vector in vectors.items():
            write_array(file, name, vector, vector.dtype)


def read_vector(path: Path, name: str | None) -> Array:
    """A labeling by name; by default "states", or else the first vector of a text file."""
    if read_bytes(path, len(SIGNATURE)) != SIGNATURE:
        return _read_text_vector(path, name)
    with opened(path) as file:
        if member(file, name or _LABELING) is None:
            raise FormatError(f"there is no dataset {name or _LABELING!r}; name one of {', '.join(file)} after a colon")
        return read_words(file, name or _LABELING)


def _read_text_vector(path: Path, name: str | None) -> Array:
    text = plain_text(read_bytes(path)).decode(errors="replace")
    vectors = {title.strip(): body for title, body in re.findall(r"%([^\r\n]*)([^%]*)", text)}
    if not vectors:
        raise FormatError("expected labels separated by spaces, or a line %NAME and then labels that each end in ';'")
    name = name or (_LABELING if _LABELING in vectors else next(iter(vectors)))
    if name not in vectors:
        raise FormatError(f"there is no vector {name!r}; name one of {', '.join(vectors)} after a colon")
    words = vectors[name].replace(";", " ").split()
    for position, word in enumerate(words):
        if not re.fullmatch(r"[0-9]{1,18}", word):
            raise FormatError(f"entry {position} of the vector {name!r} is {word[:40]!r}; labels are whole numbers")
    return np.array(words, np.int64)
