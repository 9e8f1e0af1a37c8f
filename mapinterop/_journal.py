"""The record of a solve: which method took the time, which made the gains, and a line of the log for each event."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from mapinterop._result import MethodStatistics, gap_between

LOGGER_NAME = "mapinterop"

_INFO = 20  # This is `logging.INFO`. Importing that module would slow every command down.
_COLUMNS = "{:>8}  {:<18} {:>16} {:>16} {:>10} {:>10} {:>11}  {}"
_HEADINGS = ("seconds", "method", "energy", "bound", "gap", "variables", "labels", "event")


@dataclass
class _Totals:
    seconds: float = 0.0
    calls: int = 0
    bound_gain: float = 0.0
    energy_gain: float = 0.0


class Journal:
    """Shares out the time and the gains of one solve among named methods, and writes the log.

    `solve` keeps the journal for a solver that has one method. A solver with several sets `keeps_journal`, and calls
    `settings.journal.record` whenever one of them has worked.

    Attributes:
        found_by: The method that found the best labeling so far.
        proved_by: The method that closed the gap, once one has.
    """

    def __init__(self, logger: Any = None) -> None:
        self.found_by: str | None = None
        self.proved_by: str | None = None
        self._logger = logger
        self._totals: dict[str, _Totals] = {}
        self._began = perf_counter()
        self._last_record = self._began
        self._energy = math.inf
        self._bound = -math.inf
        self._size = (0, 0)
        self._has_headings = False

    def record(
        self,
        method: str,
        energy: float = math.inf,
        bound: float = -math.inf,
        *,
        calls: int = 0,
        size: tuple[int, int] | None = None,
        is_proved: bool = False,
        event: str = "",
    ) -> None:
        """Credit a method with all the time and the gains since the last record.

        A line is logged if there is an `event`, a better labeling, a smaller model or a first proof.

        Args:
            method: Its name in `Result.statistics`.
            energy: The best energy so far, on the model as given.
            bound: The best lower bound so far.
            calls: How many calls of the method have begun since its last record.
            size: The variables and the labels that are still undecided, if those have changed.
            is_proved: Whether the gap is closed.
            event: A few words for the log.
        """
        now = perf_counter()
        totals = self._totals.setdefault(method, _Totals())
        totals.seconds += now - self._last_record
        totals.calls += calls
        self._last_record = now

        events = []
        if energy < self._energy:
            totals.energy_gain += _finite_or_zero(self._energy - energy)
            self._energy = energy
            self.found_by = method
            events.append("better labeling")
        bound = bound if bound == math.inf else min(bound, self._energy)
        if bound > self._bound:
            totals.bound_gain += _finite_or_zero(bound - self._bound)
            self._bound = bound
        if size is not None and size != self._size:
            if size[1] < self._size[1]:
                events.append("smaller model")
            self._size = size
        if is_proved and self.proved_by is None:
            self.proved_by = method
            events.append("proof")
        if events or event:
            self.log(method, ", ".join(events) or event)

    def log(self, method: str, event: str) -> None:
        """Write one line with the present energy, bound and size, if anyone listens."""
        if self._logger is None:
            return
        if not self._has_headings:
            self._has_headings = True
            self._logger.info(_COLUMNS.format(*_HEADINGS))
        gap = max(0.0, gap_between(self._energy, self._bound))
        figures = (f"{self._energy:.10g}", f"{self._bound:.10g}", f"{gap:.3g}")
        self._logger.info(_COLUMNS.format(f"{perf_counter() - self._began:.3f}", method, *figures, *self._size, event))

    def statistics(self) -> dict[str, MethodStatistics]:
        """List the totals of each method so far, in the order in which they first ran."""
        return {method: MethodStatistics(**vars(totals)) for method, totals in self._totals.items()}


def _finite_or_zero(gain: float) -> float:
    """A first finite energy or bound has nothing to be measured against, and so is no gain."""
    return gain if math.isfinite(gain) else 0.0


def new_journal(verbose: bool) -> Journal:
    """Begin the journal of a solve. It logs if it is `verbose`, or if the program has enabled our logger for INFO."""
    if not verbose and "logging" not in sys.modules:
        return Journal()
    import logging

    logger = logging.getLogger(LOGGER_NAME)
    if not verbose:
        return Journal(logger if logger.isEnabledFor(_INFO) else None)

    # A logger of this solve's own leaves the levels alone, so that solves on other threads stay quiet.
    own_logger = logging.Logger(LOGGER_NAME, _INFO)
    own_logger.parent = logger
    if not _has_listener(logger):
        own_logger.addHandler(logging.StreamHandler())
    return Journal(own_logger)


def _has_listener(logger: Any) -> bool:
    """Tell whether a record of level INFO that reaches this logger would be written anywhere."""
    import logging

    while logger is not None:
        handlers = [handler for handler in logger.handlers if not isinstance(handler, logging.NullHandler)]
        if any(handler.level <= _INFO for handler in handlers):
            return True
        logger = logger.parent if logger.propagate else None
    return False
