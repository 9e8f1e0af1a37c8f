"""Settings for a process that exists to run one command."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def short_lived() -> Iterator[None]:
    """Keep the garbage collector from searching through modules, which it does on every few imports and at exit."""
    gc.freeze()
    gc.set_threshold(50_000)
    try:
        yield
    finally:
        gc.freeze()
