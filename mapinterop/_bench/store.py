"""The output folder. A run is done once its record is there, and that is written last."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

from mapinterop._bench.jobs import Job, Outcome
from mapinterop._errors import FormatError, OptionError
from mapinterop._files import atomic_path
from mapinterop._io import file_of

_VERSION = 1  # records that users keep must stay readable


class Store:
    """The runs in an output folder: a JSON record and an OpenGM result file for each."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        (folder / "runs").mkdir(parents=True, exist_ok=True)

    def row(self, job: Job) -> dict[str, Any] | None:
        """Return the row of a job that is done, or None. A record of other settings or another file is an error."""
        path = self._path(job, ".json")
        if not path.exists():
            return None
        try:
            record = json.loads(path.read_text())
            version = record["version"]
            conditions = record["conditions"]
            row = dict(record["row"])
        except (ValueError, KeyError, TypeError) as error:
            raise FormatError(f"{path}: the record is damaged; delete it to do that run again") from error
        if version != _VERSION:
            raise FormatError(f"{path}: a later release of mapinterop wrote this; upgrade to read it")
        if conditions != _conditions(job):
            raise OptionError(
                f"{path}: this run had other settings or another file ({conditions}); choose a new folder"
            )
        return row

    def save(self, job: Job, outcome: Outcome) -> None:
        record = {
            "version": _VERSION,
            "model": job.model,
            "solver": job.solver,
            "conditions": _conditions(job),
            "row": outcome.row,
        }
        self._path(job, "").parent.mkdir(exist_ok=True)
        for suffix, content in ((".h5", outcome.result), (".json", json.dumps(record).encode())):
            if content is not None:
                with atomic_path(self._path(job, suffix)) as temporary:
                    temporary.write_bytes(content)

    def _path(self, job: Job, suffix: str) -> Path:
        name = quote(os.fsencode(Path(job.model).name))[:100]
        return (
            self.folder
            / "runs"
            / f"{name}-{hashlib.sha256(os.fsencode(job.model)).hexdigest()[:8]}"
            / (quote(job.solver, "+") + suffix)
        )


def _conditions(job: Job) -> dict[str, Any]:
    """Collect what must be the same for a stored run to count as this job's."""
    sizes = [
        path.stat().st_size if path.exists() else None for path in map(file_of, filter(None, (job.model, job.outside)))
    ]
    return {**job.settings, **job.reading, "bytes": sizes}
