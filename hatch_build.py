"""Compiles the kernels into the wheel. docs/kernels.md describes the settings."""

from __future__ import annotations

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_LEVELS, _SKIP = "MAPINTEROP_BUILD_LEVELS", "MAPINTEROP_SKIP_KERNELS"
_COMPILER = ("llvmlite", "numba", "numpy", "tqdm")


class KernelsHook(BuildHookInterface):  # type: ignore[type-arg]
    def dependencies(self) -> list[str]:
        wanted = self.metadata.config["project"]["dependencies"]
        return [] if _is_skipped() else [requirement for requirement in wanted if requirement.startswith(_COMPILER)]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="mapinterop-kernels-")
        if version == "editable" or _is_skipped():
            return
        levels = os.environ.get(_LEVELS, "").replace(",", " ").split()
        if not self._compile(levels or ["native"]):
            if levels:
                raise RuntimeError(f"the kernels were not compiled for {_LEVELS}={','.join(levels)}; see above")
            self.app.display_warning("not all kernels were compiled; the others will be on first use")
        for path in Path(self._folder.name).glob("*/*.o"):
            build_data["force_include"][str(path)] = f"_mapinterop_runtime/objects/{path.parent.name}/{path.name}"
            build_data["pure_python"], build_data["tag"] = False, f"py3-none-{_platform_tag(bool(levels))}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()

    def _compile(self, levels: list[str]) -> bool:
        """In a process of its own, so that not even a crash of LLVM ends the install."""
        packages = self.build_config.target_config["packages"]
        roots = sorted({str(Path(self.root, package).parent) for package in packages})
        # pip's isolated environment is on PYTHONPATH, so that must stay.
        path = os.pathsep.join(filter(None, [*roots, os.environ.get("PYTHONPATH")]))
        command = [sys.executable, "-P", "-m", "_mapinterop_runtime.ahead", self._folder.name, *levels]
        try:
            return subprocess.run(command, env={**os.environ, "PYTHONPATH": path}).returncode == 0
        except OSError:
            return False


def _is_skipped() -> bool:
    return os.environ.get(_SKIP, "").lower() not in ("", "0", "false", "no")


def _platform_tag(is_release: bool) -> str:
    """The code needs only Python's stable ABI and a few plain C functions, so any Python and any glibc will do."""
    tag = sysconfig.get_platform().replace("-", "_").replace(".", "_")
    return tag.replace("linux", "manylinux2014") if is_release else tag
