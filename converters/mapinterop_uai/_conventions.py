"""The three meanings that a table entry can have. Nothing inside a file says which."""

from __future__ import annotations

from pathlib import Path

from mapinterop import OptionError
from mapinterop.plugin import format_suffix

CONVENTIONS = ("weights", "logs", "costs")

# toulbar2 misreads the word "inf" without complaint, so files of logs or costs spell a forbidden entry as this cost.
FORBIDDEN = 1e40


def convention_for(path: Path, values: str | None) -> str:
    if values is None:
        return "logs" if format_suffix(path) == ".lg" else "weights"
    if values not in CONVENTIONS:
        raise OptionError(f"values must be one of {', '.join(CONVENTIONS)}, not {values!r}")
    return values
