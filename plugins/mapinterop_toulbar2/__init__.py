"""toulbar2 as a solver, in a process of its own, since it keeps global state and can crash."""

from __future__ import annotations

import importlib.util
import json
import math
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import mapinterop as mi
from mapinterop.plugin import Settings, Solver
from mapinterop_toulbar2._costs import WholeCosts

__all__ = ["Toulbar2"]

_WAIT_SECONDS = 0.05  # for the process, in each step
_GRACE_SECONDS = 1.0  # for it to report once asked to stop


class Toulbar2(Solver):
    """toulbar2's branch and bound, through pytoulbar2 (extra `toulbar2`)."""

    judges_progress = True

    @classmethod
    def why_unavailable(cls, device: str) -> str | None:
        found = importlib.util.find_spec("pytoulbar2")
        return None if found else "pytoulbar2 is not installed; install mapinterop with the extra [toulbar2]"

    @classmethod
    def takes_many_labels(cls, model: mi.FactorGraph) -> bool:
        return False

    def __init__(self, model: mi.FactorGraph, settings: Settings) -> None:
        super().__init__(model, settings)
        self._costs = WholeCosts(model)
        self._folder = tempfile.TemporaryDirectory(prefix="mapinterop-")
        self._path = Path(self._folder.name)
        self._process: subprocess.Popen[bytes] | None = None
        self.bound = self._costs.floor
        if model.num_variables == 0:
            self.offer(self.labeling, model.energy(self.labeling))
            self.bound = self.energy
        elif self.bound < math.inf:
            self._start()

    def _start(self) -> None:
        """Write the model in whole costs, and start a process on it."""
        (self._path / "answer.json").unlink(missing_ok=True)
        self._scaled = self._costs.scaled(self.energy)
        mi.write(self._scaled, self._path / "model.cfn", digits=0)
        with (self._path / "log").open("wb") as log:
            # -P keeps this folder off the child's path. Its own session keeps Ctrl-C for us to pass on.
            command = [sys.executable, "-P", str(Path(__file__).with_name("_worker.py")), str(self.settings.seed)]
            self._process = subprocess.Popen(
                command, cwd=self._path, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True
            )

    def step(self) -> None:
        if self._process is None:
            return
        try:
            self._process.wait(_WAIT_SECONDS)
        except subprocess.TimeoutExpired:
            return
        self._process.communicate()
        answer = self._read_answer()
        if answer is None and self._process.returncode != -signal.SIGINT:
            last_words = (self._path / "log").read_text(errors="replace").strip().rpartition("\n")[2]
            raise mi.OptionError(
                f"toulbar2 ended with status {self._process.returncode} ({last_words}); try the solver auto"
            )
        if answer is None or not answer["is_complete"]:
            raise KeyboardInterrupt  # Someone else has stopped it, such as a batch system. That ends the solve too.
        # Beside large penalties the other costs lose precision, until a labeling without them shows where to cap them.
        self.converged = self.proved or not self._costs.gains_by(self.energy)
        if not self.converged:
            self._start()

    def finish(self) -> None:
        if self._process is not None and self._process.poll() is None:
            self._process.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_GRACE_SECONDS)
            self._read_answer()

    def close(self) -> None:
        if self._process is not None:
            with self._process:
                self._process.kill()
        self._folder.cleanup()

    def _read_answer(
        self,
    ) -> dict[str, Any] | None:
        """Take over the worker's answer, if it has left one.

        The energy is ours. Costs were rounded down, so toulbar2's bound on those holds for the model.
        """
        path = self._path / "answer.json"
        if not path.exists():
            return None
        answer: dict[str, Any] = json.loads(path.read_text())
        is_complete = answer["is_complete"]
        least = math.inf if is_complete else answer["bound"]
        if answer["labeling"] is not None:
            labeling = np.array(answer["labeling"], np.int64)
            self.offer(labeling, self.model.energy(labeling))
            least = min(least, self._scaled.energy(labeling))
        if is_complete or answer["labeling"] is not None:
            self.bound = max(self.bound, self._costs.bound_from(least))
        return answer
