"""One run, in a child process, so that a crash, a hang or a bad file costs one row."""

from __future__ import annotations

import dataclasses
import json
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

# The files that the child leaves in its folder.
COMPILING = "compiling"
ROW = "row.json"
RESULT = "result.h5"
_COMPILING_SECONDS = 900


@dataclass(frozen=True)
class Job:
    """One solver on one model.

    With `outside`, a result file that another program wrote, nothing is solved, and `solver` is that program's name.
    """

    model: str
    solver: str
    settings: dict[str, Any]  # for `solve`
    reading: dict[str, Any]  # for `read`, where the format takes them
    grace: float  # seconds past the time limit, after which the run is killed
    outside: str | None = None


class Outcome(NamedTuple):
    row: dict[str, Any]
    result: bytes | None  # an OpenGM result file


def run_job(job: Job, cancelled: threading.Event | None = None) -> Outcome:
    """Do a job in a child process, which is killed if it overruns or `cancelled` is set."""
    with tempfile.TemporaryDirectory(prefix="mapinterop-") as name:
        folder = Path(name)
        command = [sys.executable, "-P", "-m", "mapinterop._bench.child", name, json.dumps(dataclasses.asdict(job))]
        # The child ends when its input closes, so it cannot outlive us; and Ctrl-C reaches only us.
        with (
            (folder / "log").open("wb") as log,
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True) as child,
        ):
            began = monotonic()
            allowed = job.settings["time_limit"] + job.grace
            while child.poll() is None:
                extra = _COMPILING_SECONDS + allowed if (folder / COMPILING).exists() else 0
                if monotonic() - began > allowed + extra or (cancelled and cancelled.is_set()):
                    child.kill()
                    return _failure("timeout", f"no answer {job.grace:g} s after the time limit; see --grace")
                with suppress(subprocess.TimeoutExpired):
                    child.wait(0.2)
        if not (folder / ROW).exists():
            last_words = (folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
            return _failure("crashed", f"exit status {child.returncode} {last_words}".strip())
        result = folder / RESULT
        return Outcome(json.loads((folder / ROW).read_text()), result.read_bytes() if result.exists() else None)


def _failure(status: str, message: str) -> Outcome:
    return Outcome({"status": status, "message": message}, None)
