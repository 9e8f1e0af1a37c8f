"""The interface of a format plugin."""

from __future__ import annotations

import array
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

import numpy as np

from mapinterop._arrays import Array
from mapinterop._errors import FormatError
from mapinterop._graph import FactorGraph
from mapinterop._result import Result, Trace

_LONG_RUN = 32  # records of one length, after which the next are taken many at a time


class Format:
    """A file format. Override what it can do; keyword-only parameters become options of `read`, `write` and so on.

    The core puts the file's name in front of any `MapinteropError` that a method raises. Every format's module is
    imported to learn its suffixes, so import heavy libraries inside the methods.
    """

    model_suffixes: ClassVar[tuple[str, ...]] = ()  # in lower case, with the dot
    result_suffixes: ClassVar[tuple[str, ...]] = ()
    evidence_suffixes: ClassVar[tuple[str, ...]] = ()
    query_suffixes: ClassVar[tuple[str, ...]] = ()
    keeps_energy_limit: ClassVar[bool] = False  # or else writing a model that has one gets a warning
    writes_queries: ClassVar[bool] = False  # it can write a result that labels only `Result.query`

    @classmethod
    def why_unavailable(cls) -> str | None:
        """Say what this format needs that is missing here, and the mend. `mapinterop plugins` shows it."""
        return None

    def recognises(self, head: bytes) -> bool:
        """Tell whether a file that starts with these bytes, after decompression, is in this format."""
        return False

    def convert(self, foreign: object) -> FactorGraph | None:
        """Turn another library's model into ours for `solve` and `write`, or return None if it is not this format's."""
        return None

    def algorithm(self, name: str) -> Callable[..., Result] | None:
        """Find an algorithm of the format's own software for `bench`, which calls it like `solve` without a solver."""
        return None

    def read(self, path: Path) -> FactorGraph:
        """Read a model."""
        raise self._cannot("read models")

    def write(self, model: FactorGraph, path: Path) -> None:
        """Write a model, atomically: see `atomic_path` and `write_compressed`."""
        raise self._cannot("write models")

    def read_evidence(self, path: Path) -> dict[int, int]:
        """Read the observed label of some variables."""
        raise self._cannot("read evidence")

    def read_query(self, path: Path) -> list[int]:
        """Read the variables that marginal MAP is to maximise over."""
        raise self._cannot("read queries")

    def read_labeling(self, path: Path, num_variables: int) -> Array:
        """Read a label for each variable from a result file. The core checks their range."""
        raise self._cannot("read labelings")

    def read_trace(self, path: Path) -> Trace:
        """Read the energies and bounds over time from a result file."""
        raise self._cannot("read traces")

    def write_result(self, result: Result, path: Path) -> None:
        """Write a result, atomically."""
        raise self._cannot("write results")

    def _cannot(self, what: str) -> FormatError:
        return FormatError(f"{type(self).__name__} does not {what}; choose another format")


def record_starts(stream: Array, count: int, head: int) -> Array:
    """Split a stream of records that each have `head` words, the last of which counts the words that follow.

    Returns where each record starts and where the last ends. If a record overruns the stream or has no valid
    length, the result ends with that record's start, and so has at most `count` entries.
    """
    words = stream.data
    end = len(stream)
    starts = array.array("q", [0])
    at = 0
    last_length = -1
    run = 0
    while len(starts) <= count and at + head <= end:
        length = words[at + head - 1]
        if not 0 <= length <= end - at - head or length % 1:
            break
        step = head + int(length)
        run = run + 1 if length == last_length else 0
        last_length = length
        if run < _LONG_RUN:
            starts.append(at + step)
        else:
            # Guess that the next records have this length too, and keep those up to the first that does not.
            guessed = min(count + 1 - len(starts), 8 * run)
            is_alike = stream[at + head - 1 : end - int(length) : step][:guessed] == length
            repeats = len(is_alike) if is_alike.all() else int(is_alike.argmin())
            starts.frombytes((at + step * np.arange(1, repeats + 1, dtype=np.int64)).tobytes())
            run += repeats
        at = starts[-1]
    return np.array(starts, np.int64)
