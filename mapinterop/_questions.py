"""Questions beyond the best labeling: marginal MAP, and the k best."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterable, Mapping
from time import perf_counter
from typing import Any

import numpy as np

from mapinterop._driver import solve
from mapinterop._errors import MapinteropWarning, ModelError
from mapinterop._graph import FactorGraph
from mapinterop._io import as_graph
from mapinterop._queries import Queries
from mapinterop._registry import solvers, takes_option
from mapinterop._result import MethodStatistics, Result, Status, Trace

_METHOD = "marginal MAP"  # Its sums and the solve that follows count as one method in `Result.statistics`.


def marginal_map(
    model: Any,
    query: Iterable[Hashable],
    solver: str = "auto",
    *,
    evidence: Mapping[Any, Any] | None = None,
    memory: float = 2**30,
    **options: Any,
) -> Result:
    """Find the best labels of some variables, with the weights `exp(-energy)` summed over all other unobserved ones.

    The sums are exact. What is left is eliminated if that is cheap, and else goes to the solver, until that has a proof
    or reaches a `time_limit`. The sums count against the limit, but are always finished, since there is no energy
    without them.

    Args:
        model: A FactorGraph, or a pgmpy model.
        query: The variables, as numbers or names.
        solver: A name from `mapinterop.solvers`.
        evidence: Observed labels by variable.
        memory: The most bytes that the sums may take.
        options: Keywords of `solve`.

    Returns:
        A result whose labeling follows the query, and whose energy is minus the logarithm of the sum.

    Raises:
        MemoryLimitError: The sums need more memory. The message says how much.
        ModelError: The query or the evidence does not fit the model.

    >>> import mapinterop as mi
    >>> model = mi.FactorGraph([2, 2])
    >>> model.add_factor((0, 1), -np.log([[1, 6], [4, 4]]))
    >>> mi.solve(model).assignment, mi.marginal_map(model, [0]).assignment
    ({0: 0, 1: 1}, {0: 1})
    """
    began = perf_counter()
    graph = as_graph(model)
    if isinstance(query, str) or not np.iterable(query):
        raise ModelError(f"the query must be a list of variables, as in [{query!r}]")
    asked = np.array([graph.variable_index(v) for v in query], np.int64)
    observed = graph.indexed(evidence or {})
    if len(np.unique(asked)) < len(asked):
        raise ModelError("the query names a variable twice; list each once")
    if options or solver != "auto":
        idle: dict[str, Any] = options | {"max_iterations": 0, "callback": None, "verbose": None}
        solve(FactorGraph([]), solver, **idle)  # checks them
    if graph.energy_limit < math.inf:
        message = f"the sums include the labelings that the model's energy limit of {graph.energy_limit:g} forbids"
        warnings.warn(message, MapinteropWarning, stacklevel=2)
    labelings = np.zeros((1, graph.num_variables), np.int64)
    labelings[0, list(observed)] = list(observed.values())
    if takes_option(solvers[solver], "until_proved"):
        options.setdefault("until_proved", True)
    energies, bounds, (status,) = Queries(graph, memory).answer(
        observed, asked.tolist(), labelings, (), solver, **options
    )
    seconds = perf_counter() - began
    return Result(
        labeling=labelings[0, asked],
        energy=float(energies[0]),
        bound=float(bounds[0]),
        status=status,
        solver=solver,
        seconds=seconds,
        setup_seconds=0.0,
        trace=Trace(
            iteration=np.ones(1, np.int64),
            seconds=np.array([seconds]),
            oracle_calls=np.zeros(1, np.int64),
            energy=energies,
            bound=bounds,
        ),
        query=asked,
        statistics={_METHOD: MethodStatistics(seconds=seconds, calls=1, bound_gain=0.0, energy_gain=0.0)},
        proved_by=_METHOD if status in (Status.OPTIMAL, Status.INFEASIBLE) else None,
        found_by=_METHOD if energies[0] < math.inf else None,
        _names=(graph.variable_names, graph.state_names),
    )


def k_best(model: Any, k: int, **options: Any) -> Result:
    """Find the `k` labelings of least energy.

    Args:
        model: A FactorGraph, or a pgmpy model.
        k: The length of the list.
        options: Keywords of `solve`.

    Returns:
        A result as from `solve`, whose `ranking` has the list, and says whether that is proved.

    Raises:
        OptionError: `k` is not a whole number of at least 1, or an option is not valid.

    >>> import mapinterop as mi
    >>> model = mi.FactorGraph([2, 2])
    >>> model.add_factor((0, 1), [[0, 1], [7, 5]])
    >>> ranking = mi.k_best(model, 3).ranking
    >>> ranking.labelings.tolist(), ranking.energies.tolist(), ranking.proved
    ([[0, 0], [0, 1], [1, 1]], [0.0, 1.0, 5.0], True)
    """
    return solve(model, "kbest", k=k, **options)
