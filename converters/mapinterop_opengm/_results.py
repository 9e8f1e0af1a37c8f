"""OpenGM's result files: named vectors, in HDF5 or as text."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from mapinterop import FormatError, Result, Trace
from mapinterop.plugin import Array, format_suffix, plain_text, read_bytes, write_compressed
from mapinterop_opengm._hdf5 import created, is_hdf5, member, opened, read_array, read_words, write_array
from mapinterop_opengm._protocol import Protocol

HDF5_SUFFIXES = (".h5", ".hdf5")
_LABELING = "states"


def result_vectors(result: Result) -> dict[str, Array]:
    """A begin row, a row per iteration and an end row, as `opengm_min_sum -p 1` records them."""
    trace, steps = result.trace, result.iterations
    rows = [(0, 0.0, np.inf, -np.inf), *zip(trace.iteration, trace.seconds, trace.energy, trace.bound, strict=True)]
    protocol = Protocol(
        setup_seconds=result.setup_seconds, rows=[*rows, (steps + 1, rows[-1][1], result.energy, result.bound)]
    )
    return {**protocol.vectors(), _LABELING: result.labeling.astype(np.uint64)}


def read_trace(path: Path) -> Trace:
    """The recorded steps and the end row, with the set-up counted into the times; empty without a protocol."""
    names = ("iteration", "times", "values", "bounds", "ctime")
    if is_hdf5(path):
        with opened(path) as file:
            found = [read_array(file, name, "fiu") if member(file, name) else np.empty(0) for name in names]
    else:
        try:
            found = [np.array(_text_vectors(path).get(name, []), np.float64) for name in names]
        except ValueError as error:
            raise FormatError(f"a vector holds something other than numbers ({error}); write the file again") from None
    if len({len(vector) for vector in found[:4]}) > 1:
        raise FormatError("iteration, times, values and bounds differ in length; write the file again")
    steps, times, values, bounds = (vector[1:] for vector in found[:4])
    return Trace(
        iteration=steps, seconds=times + found[4].sum(), oracle_calls=np.zeros(len(steps)), energy=values, bound=bounds
    )


def write_vectors(vectors: dict[str, Array], path: Path) -> None:
    if format_suffix(path) not in HDF5_SUFFIXES:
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
    if not is_hdf5(path):
        return _read_text_vector(path, name)
    with opened(path) as file:
        if member(file, name or _LABELING) is None:
            raise FormatError(f"there is no dataset {name or _LABELING!r}; name one of {', '.join(file)} after a colon")
        return read_words(file, name or _LABELING)


def read_located_vector(location: str) -> Array:
    """From FILE or FILE:NAME."""
    path, _, name = (location, "", "") if Path(location).is_file() else location.rpartition(":")
    try:
        return read_vector(Path(path or location), name if path and name else None)
    except FormatError as error:
        raise FormatError(f"{location}: {error}") from None


def _text_vectors(path: Path) -> dict[str, list[str]]:
    text = plain_text(read_bytes(path)).decode(errors="replace")
    return {title.strip(): body.replace(";", " ").split() for title, body in re.findall(r"%([^\r\n]*)([^%]*)", text)}


def _read_text_vector(path: Path, name: str | None) -> Array:
    vectors = _text_vectors(path)
    if not vectors:
        raise FormatError("expected labels separated by spaces, or a line %NAME and then labels that each end in ';'")
    name = name or (_LABELING if _LABELING in vectors else next(iter(vectors)))
    if name not in vectors:
        raise FormatError(f"there is no vector {name!r}; name one of {', '.join(vectors)} after a colon")
    words = vectors[name]
    for position, word in enumerate(words):
        if not re.fullmatch(r"[0-9]{1,18}", word):
            raise FormatError(f"entry {position} of the vector {name!r} is {word[:40]!r}; labels are whole numbers")
    return np.array(words, np.int64)
