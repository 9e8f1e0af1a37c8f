"""What a format or solver plugin builds on. See docs/plugins.md."""

from _mapinterop_runtime.stopping import Stopped, checkpoint
from mapinterop._arrays import Array, Batch, FactorArrays, Kind, group_rows, offsets_of, windows
from mapinterop._bayes import bayesian_children
from mapinterop._energy_limit import EnergyLimit
from mapinterop._files import atomic_path, format_suffix, read_bytes, write_compressed
from mapinterop._format import Format, record_starts
from mapinterop._jit import inline, kernel
from mapinterop._journal import Journal
from mapinterop._narrowing import has_many_labels
from mapinterop._numbers.tokens import Tokens
from mapinterop._queries import Answers, Queries
from mapinterop._rules import Formulation, SumBlock, stored_rules
from mapinterop._solver import Changes, Settings, Solver, gap_allowance
from mapinterop._tables import TableBuilder, as_weights, check_variable_count, factor_tables, weight_words
from mapinterop._text import Text, plain_text

__all__ = [
    "Answers",
    "Array",
    "Batch",
    "Changes",
    "EnergyLimit",
    "FactorArrays",
    "Format",
    "Formulation",
    "Journal",
    "Kind",
    "Queries",
    "Settings",
    "Solver",
    "Stopped",
    "SumBlock",
    "TableBuilder",
    "Text",
    "Tokens",
    "as_weights",
    "atomic_path",
    "bayesian_children",
    "check_variable_count",
    "checkpoint",
    "factor_tables",
    "format_suffix",
    "gap_allowance",
    "group_rows",
    "has_many_labels",
    "inline",
    "kernel",
    "offsets_of",
    "plain_text",
    "read_bytes",
    "record_starts",
    "stored_rules",
    "weight_words",
    "windows",
    "write_compressed",
]
