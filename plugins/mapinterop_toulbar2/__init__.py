"""toulbar2 as a solver, in a process of its own, since it keeps global state and can crash."""

from __future__ import annotations

import importlib.util
import json
import math
import signal
import subprocess
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

import mapinterop as mi
from mapinterop.plugin import Settings, Solver

__all__ = ["Toulbar2"]

_WAIT = 0.05  # seconds per step
_DIGITS = 9  # toulbar2 rounds costs to integers, after multiplying them by 10**_DIGITS
_GRACE = 1.0  # seconds for it to report once asked to stop


class Toulbar2(Solver):
    """toulbar2's branch and bound, through pytoulbar2 (extra `toulbar2`)."""

    judges_progress = True

    @classmethod
    def why_unavailable(cls, device: str) -> str | None:
        found = importlib.util.find_spec("pytoulbar2")
        return None if found else "pytoulbar2 is not installed; install mapinterop with the extra [toulbar2]"

    def __init__(self, model: mi.FactorGraph, settings: Settings) -> None:
        super().__init__(model, settings)
        self._folder = tempfile.TemporaryDirectory(prefix="mapinterop-")
        self._path = Path(self._folder.name)
        self._process: subprocess.Popen[bytes] | None = None
        if not self._write_model():
            self.bound = math.inf
        elif model.num_variables == 0:
            self._take([], complete=True)
        else:
            with (self._path / "log").open("wb") as log:
                # -P keeps this folder off the child's path. Its own session keeps Ctrl-C for us to pass on.
                command = [
                    sys.executable,
                    "-P",
                    str(Path(__file__).with_name("_worker.py")),
                    str(_DIGITS),
                    str(settings.seed),
                ]
                self._process = subprocess.Popen(
                    command, cwd=self._path, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True
                )

    def step(self) -> None:
        if self._process is not None:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_WAIT)
                if not self._read_answer():
                    last_words = (self._path / "log").read_text(errors="replace").strip().rpartition("\n")[2]
                    raise mi.OptionError(
                        f"toulbar2 ended with status {self._process.returncode} ({last_words}); try the solver auto"
                    )

    def finish(self) -> None:
        if self._process is not None and self._process.poll() is None:
            self._process.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_GRACE)
            self._read_answer(trust_proof=False)

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
        self._folder.cleanup()

    def _write_model(self) -> bool:
        """Each table less its minimum, scaled to fit toulbar2's integers. False if a table forbids everything."""
        arrays, shifted = self.model.arrays, mi.FactorGraph(self.model.label_counts)
        if sum(math.prod(batch.shape) * len(batch.factors) for batch in arrays.batches()) > mi.limits.get("entries"):
            raise mi.OptionError("toulbar2 needs every factor as a table, and those are too large; try the solver auto")
        batches, least_sum, spread = [], 0.0, 0.0
        for batch in arrays.batches():
            tables = arrays.tables(batch).astype(np.float64).reshape(len(batch.factors), -1)
            least = tables.min(axis=1, keepdims=True)
            if np.isinf(least).any():
                return False
            tables -= least
            least_sum += float(least.sum())
            spread += float(tables.max(axis=1, where=tables < np.inf, initial=0).sum())
            batches += [(batch.scopes, tables.reshape(-1, *batch.shape))] if batch.shape else []
        scale = 1e7 / max(spread, 1e-3)
        for scopes, tables in batches:
            shifted.add_factors(scopes, scale * tables)
        with warnings.catch_warnings(action="ignore", category=mi.ConversionWarning):
            mi.write(shifted, self._path / "model.LG")
        self.bound = least_sum
        self._rounding_error = 2 * self.model.num_factors * 10.0**-_DIGITS / scale
        return True

    def _read_answer(self, trust_proof: bool = True) -> bool:
        path = self._path / "answer.json"
        if path.exists():
            self._take(json.loads(path.read_text())["labeling"], trust_proof)
        return path.exists()

    def _take(self, labels: list[int] | None, complete: bool) -> None:
        """The energy is ours; a proof counts only up to what toulbar2's rounding could hide."""
        energy = math.inf
        if labels is not None:
            labeling = np.array(labels, np.int64)
            energy = self.model.energy(labeling)
            self.offer(labeling, energy)
        if complete and (energy < math.inf or labels is None):
            self.bound = max(self.bound, energy - self._rounding_error)
        self.converged = True
