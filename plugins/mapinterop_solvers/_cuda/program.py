"""The CUDA source and its compile options. Records and constants are written from their Python definitions."""

from __future__ import annotations

from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from mapinterop_solvers._models import packed
from mapinterop_solvers._schedules import sends

THREADS = 128
RULES = {"HANDSHAKE": 0, "MPLP": 1, "UNIFORM": 2, "SOFT_HANDSHAKE": 3}
TILE_WIDTHS = (4, 8, 16, 32)
BLOCK_TEAM = len(TILE_WIDTHS)  # the kinds of team before it are the tiles
# What one block works on: up to a block's worth of edges or sends, which take the same kind of team.
GROUP = np.dtype([("first", "i4"), ("count", "i4"), ("team", "i4")])
# Our generic lambdas also need --device-as-default-execution-space. CuPy 14 adds that itself, and NVRTC before 12.9
# refuses an option that is given twice.
OPTIONS = ("--std=c++17",)

_RECORDS = {"Node": packed.NODE, "Edge": packed.EDGE, "Send": sends.SEND, "Visit": sends.VISIT, "Group": GROUP}
_C_TYPES = {
    "i8": "long long",
    "i4": "int",
    "u4": "unsigned",
    "u2": "unsigned short",
    "u1": "unsigned char",
    "b1": "bool",
    "f4": "float",
    "f8": "double",
}
_CONSTANTS = {
    "THREADS": THREADS,
    **RULES,
    "TILE_KINDS": len(TILE_WIDTHS),
    "NARROWEST_TILE": TILE_WIDTHS[0],
    "TABLE": packed.TABLE,
    "DISTANCE_WITH_CHEAP_FAR": packed.DISTANCE_WITH_CHEAP_FAR,
    "LONG_ROW": packed.LONG_ROW,
    "HEAD": packed.HEAD,
}


class Variant(NamedTuple):
    """All that is compiled for one solver on one model."""

    dtype: np.dtype[Any]
    teams: int  # a bit for each kind that the model's tables need
    rule: int | None  # of the edges; None for the solvers that update nodes


def source(variant: Variant) -> str:
    """Write the CUDA source of a variant.

    Its kernels have plain C names: CuPy 14.0 never finds a module in its cache if they are named by templates.
    """
    constants = {**_CONSTANTS, "TEAMS": variant.teams, "RULE": variant.rule or 0}
    lines = [
        f"typedef {_C_TYPES[variant.dtype.str[1:]]} real;",
        *(f"constexpr int {name} = {value};" for name, value in constants.items()),
    ]
    for name, record in _RECORDS.items():
        members = " ".join(f"{_C_TYPES[record[field].str[1:]]} {field};" for field in record.names or ())
        lines.append(f'struct {name} {{ {members} }}; static_assert(sizeof({name}) == {record.itemsize}, "{name}");')
    parts = ("tables.cu", "nodes.cu" if variant.rule is None else "edges.cu")
    return "\n".join([*lines, *((files(__package__) / name).read_text() for name in parts)])
