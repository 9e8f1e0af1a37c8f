"""What a format or solver plugin builds on. See docs/plugins.md."""

from mapinterop._arrays import Array, Batch, FactorArrays, Kind, group_rows, offsets_of, windows
from mapinterop._bayes import bayesian_children
from mapinterop._files import atomic_path, format_suffix, read_bytes, write_compressed
from mapinterop._format import Format, record_starts
from mapinterop._jit import inline, kernel
from mapinterop._numbers.tokens import Tokens
from mapinterop._queries import Answers, Queries
from mapinterop._solver import Changes, Settings, Solver
from mapinterop._tables import TableBuilder, as_weights, factor_tables, weight_words
from mapinterop._text import Text, plain_text

__all__ = [
    "Answers",
    "Array",
    "Batch",
    "Changes",
    "FactorArrays",
    "Format",
    "Kind",
    "Queries",
    "Settings",
    "Solver",
    "TableBuilder",
    "Text",
    "Tokens",
    "as_weights",
    "atomic_path",
    "bayesian_children",
    "factor_tables",
    "format_suffix",
    "group_rows",
    "inline",
    "kernel",
    "offsets_of",
    "plain_text",
    "read_bytes",
    "record_starts",
    "weight_words",
    "windows",
    "write_compressed",
]
