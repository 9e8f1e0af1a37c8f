"""Showing that kernels are being compiled. The logger "mapinterop" turns all of it off above the level WARNING."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from time import monotonic

_LOG_SECONDS = 10.0  # between lines, where there is no bar

logger = logging.getLogger("mapinterop")


@cache
def warn_once(message: str) -> None:
    logger.warning(message)


@contextmanager
def progress_bar(doing: str, total: int) -> Iterator[Callable[[int], object]]:
    """Give a function that counts steps: on a bar in a terminal or notebook, and else in a line now and then."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if is_watched and logger.isEnabledFor(logging.WARNING):
        from tqdm import tqdm

        layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
        with tqdm(desc=doing, total=total, bar_format=layout, leave=False) as bar:
            yield bar.update
        return
    done = 0
    due = monotonic() + _LOG_SECONDS

    def advance(steps: int) -> None:
        nonlocal done, due
        done += steps
        if monotonic() >= due:
            due = monotonic() + _LOG_SECONDS
            logger.warning(f"{doing}: {done} of {total}")

    yield advance
