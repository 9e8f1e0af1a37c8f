"""Commits of this checkout, installed as a user would install them."""

from __future__ import annotations

import atexit
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from common import HERE, timed


@cache
def workspace() -> Path:
    """MAPINTEROP_BENCH_DIR keeps the installations and compiled code from one run to the next."""
    if kept := os.environ.get("MAPINTEROP_BENCH_DIR"):
        Path(kept).mkdir(parents=True, exist_ok=True)
        return Path(kept)
    folder = tempfile.mkdtemp(prefix="mapinterop-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def commit_of(revision: str) -> str:
    return subprocess.check_output(["git", "rev-parse", revision], cwd=HERE, text=True).strip()


def install(revision: str, folder: Path, *others: str, **settings: str) -> float:
    """Into a new environment, from a git URL. Returns the seconds that pip took."""
    subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
    url = f"git+{HERE.parent.as_uri()}@{commit_of(revision)}"
    command = [folder / "bin" / "pip", "install", "--quiet", "--no-cache-dir", url, *others]
    return timed(lambda: subprocess.run(command, check=True, capture_output=True, env={**os.environ, **settings}))


@cache
def programs_of(revision: str) -> Path:
    """The folder with `python` and our commands, at this commit and with pgmpy."""
    folder = workspace() / commit_of(revision)[:12]
    if not (folder / "bin" / "mapinterop").exists():
        install(revision, folder, "pgmpy")
    return folder / "bin"
