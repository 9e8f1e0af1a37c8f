"""Build a release: the source archive, and for each system a wheel with all its kernels.

    python tools/release.py [SYSTEM ...] [--out FOLDER]

Any one machine builds all of them, since LLVM compiles for every target. It needs the extra `release`.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_X86_LEVELS = ("x86-64-v2", "x86-64-v3", "x86-64-v4")
SYSTEMS = {
    "linux-x86-64": [f"linux-{level}" for level in _X86_LEVELS],
    "linux-aarch64": ["linux-aarch64"],
    "macos-arm64": ["darwin-aarch64"],
    "windows-x86-64": [f"win32-{level}" for level in _X86_LEVELS],
}


def build(systems: list[str], out: Path) -> None:
    """Compile for all targets at once, which types each kernel only once, and then pack a wheel for each system."""
    with tempfile.TemporaryDirectory(prefix="mapinterop-release-") as scratch:
        kernels = os.environ.get("MAPINTEROP_CACHE_DIR") or str(Path(scratch, "kernels"))
        targets = [target for system in systems for target in SYSTEMS[system]]
        _python("-m", "_mapinterop_runtime.ahead", kernels, *targets)
        packed = Path(scratch, "dist")
        packing = ["-m", "build", "--no-isolation", "--outdir", str(packed), str(ROOT)]
        _python(*packing, "--sdist")
        for system in systems:
            levels = ",".join(SYSTEMS[system])
            _python(*packing, "--wheel", MAPINTEROP_CACHE_DIR=kernels, MAPINTEROP_BUILD_LEVELS=levels)
        files = sorted(packed.iterdir())
        _python("-m", "twine", "check", "--strict", *map(str, files))
        out.mkdir(parents=True, exist_ok=True)
        for path in files:
            (out / path.name).write_bytes(path.read_bytes())
            print(f"wrote {out / path.name}")


def _python(*arguments: str, **settings: str) -> None:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MAPINTEROP_")}
    subprocess.run([sys.executable, "-P", *arguments], check=True, env=environment | settings)


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the source archive, and a wheel with kernels for each system.")
    parser.add_argument("systems", nargs="*", metavar="SYSTEM", help=f"of {', '.join(SYSTEMS)}; by default all")
    parser.add_argument("--out", type=Path, default=ROOT / "dist", metavar="FOLDER")
    arguments = parser.parse_args()
    if unknown := set(arguments.systems) - SYSTEMS.keys():
        parser.error(f"there is no system {unknown.pop()!r}; choose from {', '.join(SYSTEMS)}")
    try:
        build(arguments.systems or list(SYSTEMS), arguments.out)
    except subprocess.CalledProcessError as error:
        sys.exit(f"no release was written, since this failed: {' '.join(error.cmd)}")


if __name__ == "__main__":
    main()
