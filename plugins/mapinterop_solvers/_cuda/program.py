"""The CUDA source and its compile options. Records and constants are written from their Python definitions."""

from __future__ import annotations

from importlib.resources import files
from typing import Any

import numpy as np

from mapinterop_solvers._dual import bands, edge_kernels, layout, node_kernels

THREADS = 128
HANDSHAKE, SOFT_HANDSHAKE = 0, 3  # beside edge_kernels' rules
TILE_WIDTHS = (4, 8, 16, 32)
TEAMS = (*(f"Tile<{width}>" for width in TILE_WIDTHS), "Block")
OPTIONS = ("--std=c++17",)

_RECORDS = {"Node": layout.NODE, "Edge": layout.EDGE, "Send": node_kernels.SEND, "Visit": node_kernels.VISIT}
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
    "HANDSHAKE": HANDSHAKE,
    "MPLP": edge_kernels.MPLP,
    "UNIFORM": edge_kernels.UNIFORM,
    "SOFT_HANDSHAKE": SOFT_HANDSHAKE,
    "TABLE": layout.TABLE,
    "BAND_WITH_CHEAP_FAR": layout.BAND_WITH_CHEAP_FAR,
    "LONG_ROW": layout.LONG_ROW,
    "HEAD": bands.HEAD,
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
    rules = (HANDSHAKE, edge_kernels.MPLP, edge_kernels.UNIFORM, SOFT_HANDSHAKE)
    updates = [f"update_edges<{team}, {rule}>" for team in TEAMS for rule in rules]
    return [*updates, *(f"collect<{team}>" for team in TEAMS), "share_out<1>", f"share_out<{THREADS // 32}>"]
