"""Compiles the kernels into the wheel. docs/kernels.md describes the settings."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_LEVELS = "MAPINTEROP_BUILD_LEVELS"
_SKIP = "MAPINTEROP_SKIP_KERNELS"
_COMPILER = ("llvmlite", "numba", "numpy", "tqdm")
_OBJECTS = "_mapinterop_runtime/objects"
# The code needs only Python's stable ABI and a few plain C functions, so any Python and any old system will do.
_RELEASE_TAGS = {
    "linux-x86-64": "manylinux2014_x86_64",
    "linux-aarch64": "manylinux2014_aarch64",
    "darwin-x86-64": "macosx_10_9_x86_64",
    "darwin-aarch64": "macosx_11_0_arm64",
    "win32-x86-64": "win_amd64",
    "win32-aarch64": "win_arm64",
}


class KernelsHook(BuildHookInterface):  # type: ignore[type-arg]
    def dependencies(self) -> list[str]:
        wanted = self.metadata.config["project"]["dependencies"]
        return [] if _is_skipped() else [requirement for requirement in wanted if requirement.startswith(_COMPILER)]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="mapinterop-kernels-")
        if version == "editable" or _is_skipped():
            return
        folder = Path(self._folder.name)
        levels = os.environ.get(_LEVELS, "").replace(",", " ").split()
        failure = self._compile(levels or ["native"])
        if failure and levels:
            raise RuntimeError(f"the kernels were not compiled for {_LEVELS}={','.join(levels)}: {failure}")
        objects = sorted(folder.glob("*/*.o"))
        if failure:
            note = _report_failure(failure, len(objects), folder)
            build_data["force_include"][str(note)] = f"{_OBJECTS}/{note.name}"
        for path in objects:
            build_data["force_include"][str(path)] = f"{_OBJECTS}/{path.parent.name}/{path.name}"
        if objects:
            targets = {path.parent.name for path in objects}
            build_data["pure_python"] = False
            build_data["tag"] = f"py3-none-{_release_tag(targets) if levels else _own_tag()}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()

    def _compile(self, levels: list[str]) -> str | None:
        """Compile in a process of its own, so that not even a crash of LLVM ends the install. Returns what failed."""
        packages = self.build_config.target_config["packages"]
        roots = sorted({str(Path(self.root, package).parent) for package in packages})
        # pip's isolated environment is on PYTHONPATH, so that must stay.
        path = os.pathsep.join(filter(None, [*roots, os.environ.get("PYTHONPATH")]))
        command = [sys.executable, "-P", "-m", "_mapinterop_runtime.ahead", self._folder.name, *levels]
        try:
            done = subprocess.run(
                command, env={**os.environ, "PYTHONPATH": path}, stderr=subprocess.PIPE, text=True, errors="replace"
            )
        except OSError as error:
            return str(error)
        sys.stderr.write(done.stderr)
        if done.returncode == 0:
            return None
        return done.stderr.strip().rpartition("\n")[2] or f"the compiler ended with status {done.returncode}"


def _is_skipped() -> bool:
    return os.environ.get(_SKIP, "").lower() not in ("", "0", "false", "no")


def _report_failure(reason: str, compiled: int, folder: Path) -> Path:
    """Tell the user now, and write the note that the installed package shows whenever it has to compile."""
    message = (
        f"mapinterop was built with {'only some of its' if compiled else 'NO'} compiled kernels: {reason}. "
        "Each is now compiled on first use, which takes a while; mend that cause, and install mapinterop again"
    )
    banner = f"\n{'!' * 80}\nWARNING: {message}.\n{'!' * 80}\n"
    sys.stderr.write(banner)
    # pip hides all that a successful build prints, so the banner also goes straight to the terminal.
    with suppress(OSError), open("CONOUT$" if sys.platform == "win32" else "/dev/tty", "w") as terminal:
        terminal.write(banner)
    note = folder / "FAILED.txt"
    note.write_text(message, encoding="utf-8")
    return note


def _release_tag(targets: set[str]) -> str:
    platforms = {re.sub(r"-v\d$", "", target) for target in targets}
    if len(platforms) > 1:
        raise RuntimeError(f"a wheel is for one system and architecture, but {_LEVELS} names {sorted(platforms)}")
    return _RELEASE_TAGS.get(platforms.pop()) or _own_tag().replace("linux", "manylinux2014")


def _own_tag() -> str:
    """Tag a wheel for this machine. From macOS 11 on, installers accept only tags whose minor version is 0."""
    tag = sysconfig.get_platform().replace("-", "_").replace(".", "_")
    return re.sub(r"^macosx_(1[1-9]|[2-9]\d)(?:_\d+)*_(?=[a-z])", r"macosx_\1_0_", tag)
