"""The CUDA source and its compile options. Records and constants are written from their Python definitions."""

from __future__ import annotations

from importlib.resources import files
from typing import Any

import numpy as np

from mapinterop_solvers._models import packed
from mapinterop_solvers._schedules import nodes

THREADS = 128
RULES = {"HANDSHAKE": 0, "MPLP": 1, "UNIFORM": 2, "SOFT_HANDSHAKE": 3}
TILE_WIDTHS = (4, 8, 16, 32)
TEAMS = (*(f"Tile<{width}>" for width in TILE_WIDTHS), "Block")
OPTIONS = ("--std=c++17",)

_RECORDS = {"Node": packed.NODE, "Edge": packed.EDGE, "Send": nodes.SEND, "Visit": nodes.VISIT}
_C_TYPES = {
    "i8": "long long",
    "i4": "int",
    "u4": "unsigned",
    "u1": "unsigned char",
    "b1": "bool",
    "f4": "float",
    "f8": "double",
}
_CONSTANTS = {
    "THREADS": THREADS,
    **RULES,
    "TABLE": packed.TABLE,
    "DISTANCE_WITH_CHEAP_FAR": packed.DISTANCE_WITH_CHEAP_FAR,
    "LONG_ROW": packed.LONG_ROW,
    "HEAD": packed.HEAD,
}


def source(dtype: np.dtype[Any]) -> str:
    lines = [
        f"typedef {_C_TYPES[dtype.str[1:]]} real;",
        *(f"constexpr int {name} = {value};" for name, value in _CONSTANTS.items()),
    ]
    for name, record in _RECORDS.items():
        members = " ".join(f"{_C_TYPES[record[field].str[1:]]} {field};" for field in record.names or ())
        lines.append(f'struct {name} {{ {members} }}; static_assert(sizeof({name}) == {record.itemsize}, "{name}");')
    folder = files(__package__)
    return "\n".join([*lines, *((folder / name).read_text() for name in ("tables.cu", "edges.cu", "nodes.cu"))])


def template_names() -> list[str]:
    """Every variant; the kernels without parameters need no listing."""
    updates = [f"update_edges<{team}, {rule}>" for team in TEAMS for rule in RULES.values()]
    return [*updates, *(f"collect<{team}>" for team in TEAMS), "share_out<1>", f"share_out<{THREADS // 32}>"]
