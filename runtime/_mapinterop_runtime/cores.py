"""How many threads or processes can run at once."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


def available_cores() -> int:
    """Those that this process may run on, and no more than its cgroup's CPU quota pays for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(cores, cpu_quota(Path("/")))))  # rounded down, since waiting threads spin


@cache
def cpu_quota(root: Path) -> float:
    """In cores: the least over the process's cgroup and all above it."""
    quotas = [math.inf]
    for folder, names in _cgroup_folders(root):
        with suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            quotas += [quota / period] if min(quota, period) > 0 else []
    return min(quotas)


def _cgroup_folders(root: Path) -> Iterator[tuple[Path, tuple[str, ...]]]:
    """Each with the files that hold its quota and period. A container may see its own cgroup as the top one."""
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
