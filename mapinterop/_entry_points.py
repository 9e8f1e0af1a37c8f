"""The entry points of installed packages.

Importing `importlib.metadata` takes as long as solving a small model. So where ours is plainly the only package with
plugins, we read our own list, and leave every other case to that library.
"""

from __future__ import annotations

import os
import sys
from functools import cache
from importlib.machinery import PathFinder
from typing import NamedTuple

OURS = "mapinterop"


class EntryPoint(NamedTuple):
    name: str
    value: str  # "module:attribute"
    origin: str  # the distribution


def entry_points(group: str) -> list[EntryPoint]:
    """List the entry points of all installed packages in a group."""
    if (own := _own_list_if_alone(tuple(sys.path))) is not None:
        lines = own.partition(f"[{group}]")[2].partition("\n[")[0].splitlines()
        pairs = [line.split("=", 1) for line in lines if "=" in line]
        return [EntryPoint(name.strip(), value.strip(), OURS) for name, value in pairs]
    from importlib import metadata

    return [
        EntryPoint(point.name, f"{point.module}:{point.attr or ''}", point.dist.name if point.dist else point.module)
        for point in metadata.entry_points(group=group)
    ]


@cache
def _own_list_if_alone(path: tuple[str, ...]) -> str | None:
    """Return the text of our entry_points.txt, or None unless it is surely the only one with plugins."""
    if any(finder is not PathFinder and hasattr(finder, "find_distributions") for finder in sys.meta_path):
        return None
    found = []
    for folder in path:
        if not isinstance(folder, str) or folder.lower().endswith(".egg"):
            return None
        try:
            names = os.listdir(folder or ".")
        except FileNotFoundError:
            continue
        except OSError:  # an archive, for one
            return None
        for name in names:
            if name.lower().endswith((".dist-info", ".egg-info")):
                text = _text_or_nothing(os.path.join(folder, name, "entry_points.txt"))
                if f"{OURS}." in text:
                    found.append((name, text))
    if len(found) != 1:
        return None
    name, text = found[0]
    return text if name.startswith(f"{OURS}-") else None


def _text_or_nothing(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return file.read().decode(errors="replace")
    except OSError:
        return ""
