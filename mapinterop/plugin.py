"""What a format or solver plugin builds on. See docs/plugins.md."""

from mapinterop._arrays import Array, Batch, FactorArrays, Kind, group_rows, offsets_of, windows
from mapinterop._bayes import bayesian_children
from mapinterop._files import atomic_path, format_suffix, read_bytes, write_compressed
from mapinterop._format import Format, record_starts
from mapinterop._jit import inline, kernel
from mapinterop._solver import Changes, Settings, Solver
from mapinterop._text import plain_text

__all__ = [
    "Array",
    "Batch",
    "Changes",
    "FactorArrays",
    "Format",
    "Kind",
    "Settings",
    "Solver",
    "atomic_path",
    "bayesian_children",
    "format_suffix",
    "group_rows",
    "inline",
    "kernel",
    "offsets_of",
    "plain_text",
    "read_bytes",
    "record_starts",
    "windows",
    "write_compressed",
]
