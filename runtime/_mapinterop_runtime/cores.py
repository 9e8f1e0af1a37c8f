"""How many threads or processes can run at once."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


def available_cores() -> int:
    """Count the cores that this process may run on, up to what its cgroup's CPU quota pays for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(cores, cpu_quota(Path("/")))))  # rounded down, since waiting threads spin


@cache
def cpu_quota(root: Path) -> float:
    """Read the CPU quota in cores, which is the least over the process's cgroup and all above it."""
    quotas = [math.inf]
    for folder, names in _cgroup_folders(root):
        with suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            if quota > 0 and period > 0:
                quotas.append(quota / period)
    return min(quotas)


def _cgroup_folders(root: Path) -> Iterator[tuple[Path, tuple[str, ...]]]:
    """Yield each folder that may hold a quota, with its files' names. A container may see its own as the top."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        own = PurePosixPath(path.lstrip("/"))
        yield from ((root / "sys/fs/cgroup" / controllers / group, names) for group in (own, *own.parents))
