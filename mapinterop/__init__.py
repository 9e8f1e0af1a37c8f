"""MAP inference for discrete graphical models.

>>> import mapinterop as mi
>>> model = mi.FactorGraph([2, 2])
>>> model.add_factor((0,), [4, 0])
>>> model.add_factor((0, 1), [[0, 1], [7, 5]])
>>> result = mi.solve(model)
>>> result.labeling.tolist(), result.energy, str(result.status)
([0, 0], 4.0, 'optimal')
"""

from typing import TYPE_CHECKING

from _mapinterop_runtime.lazy import lazy_names
from mapinterop import generate
from mapinterop._driver import solve
from mapinterop._errors import (
    ConversionWarning,
    FormatError,
    MapinteropError,
    MapinteropWarning,
    MemoryLimitError,
    ModelError,
    OptionError,
)
from mapinterop._functions import Function, Potts, TruncatedLinear, TruncatedQuadratic
from mapinterop._graph import FactorGraph
from mapinterop._io import read, read_evidence, read_labeling, read_query, write, write_result
from mapinterop._limits import limits
from mapinterop._networkx import from_networkx, to_networkx
from mapinterop._questions import k_best, marginal_map
from mapinterop._registry import formats, solvers
from mapinterop._result import MethodStatistics, Progress, Ranking, Result, Status, Trace
from mapinterop._rules import Rule

if TYPE_CHECKING:
    from mapinterop._rules.all_different import AllDifferent
    from mapinterop._rules.cardinality import Cardinality
    from mapinterop._rules.linear import Count, Linear
    from mapinterop._rules.noisy_max import NoisyMax
    from mapinterop._rules.regular import Regular
    from mapinterop._rules.sparse import Sparse
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "AllDifferent": "_rules.all_different",
            "Cardinality": "_rules.cardinality",
            "Count": "_rules.linear",
            "Linear": "_rules.linear",
            "NoisyMax": "_rules.noisy_max",
            "Regular": "_rules.regular",
            "Sparse": "_rules.sparse",
        },
    )

__version__ = "0.2.0"

__all__ = [
    "AllDifferent",
    "Cardinality",
    "ConversionWarning",
    "Count",
    "FactorGraph",
    "FormatError",
    "Function",
    "Linear",
    "MapinteropError",
    "MapinteropWarning",
    "MemoryLimitError",
    "MethodStatistics",
    "ModelError",
    "NoisyMax",
    "OptionError",
    "Potts",
    "Progress",
    "Ranking",
    "Regular",
    "Result",
    "Rule",
    "Sparse",
    "Status",
    "Trace",
    "TruncatedLinear",
    "TruncatedQuadratic",
    "formats",
    "from_networkx",
    "generate",
    "k_best",
    "limits",
    "marginal_map",
    "read",
    "read_evidence",
    "read_labeling",
    "read_query",
    "solve",
    "solvers",
    "to_networkx",
    "write",
    "write_result",
]
