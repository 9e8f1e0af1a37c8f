"""Settings for a process that exists to run one command."""

from __future__ import annotations

import gc
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def spell_out_what_cannot_be_printed() -> None:
    """Make stdout escape what its code page lacks, so that a Greek letter cannot end the command."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")


@contextmanager
def short_lived() -> Iterator[None]:
    """Keep the garbage collector from searching through modules, which it does on every few imports and at exit."""
    spell_out_what_cannot_be_printed()
    gc.freeze()
    gc.set_threshold(50_000)
    try:
        yield
    finally:
        gc.freeze()
