"""The best labelings of a model with wide rules: a search with propagation lists all below a ceiling."""

from __future__ import annotations

from collections.abc import Callable, Generator
from math import inf

import numpy as np

from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._primal.slices import STEP_NS
from mapinterop_solvers._ranking.shortlist import Shortlist
from mapinterop_solvers._rules.model import formulated
from mapinterop_solvers._rules.recognition import Recognised
from mapinterop_solvers._rules.search import EXHAUSTED, FOUND, Search
from mapinterop_solvers._rules.workbench import Workbench

# Message passing makes so many runs first, but takes no longer than this.
_RUNS = 3
_MOST_DUAL_NS = 1e9

# The search first goes up to this share of a typical cost above the best energy, and then further by the factor each
# time. A list of dear labelings would otherwise leave it a ceiling under which it drowns.
_FIRST_REACH = 2.0**-6
_REACH_GROWTH = 2.0
_MOST_REACH = 2.0**12


def list_by_search(
    problem: Problem, incumbent: Incumbent, shortlist: Shortlist, tie: Callable[[float], float]
) -> Generator[float, None, bool]:
    """Offer every labeling that belongs on the list, and tell whether that is sure. `tie` is `KBest._tie`."""
    bench = Workbench(problem, incumbent, formulated(problem, Recognised(problem.arrays)), margin=lambda: 0.0)
    if not bench.formulated.is_bounded:
        return False
    bench.report()
    spent_ns = 0.0
    while bench.dual.runs < _RUNS and spent_ns < _MOST_DUAL_NS and bench.dual.bound < inf:
        spent_ns += bench.dual.iteration_ns
        yield bench.iterate()

    visible = problem.num_variables
    search = Search(bench.formulated.model)
    search.use(bench.dual.best, bench.dual.bound)
    reach = _FIRST_REACH
    while True:
        trial = incumbent.energy + reach * bench.typical_cost if reach <= _MOST_REACH else inf
        search.restart(np.arange(len(bench.best.labeling)), bench.best.labeling)
        outcome = FOUND
        while outcome != EXHAUSTED:
            wanted = shortlist.ceiling - tie(shortlist.ceiling) if shortlist.ceiling < inf else inf
            outcome = search.advance(min(trial, wanted), STEP_NS / 2, listed=visible)
            if outcome == FOUND:
                shortlist.offer(search.labeling[:visible])
            yield search.spent_ns + shortlist.offer_ns
        if trial >= wanted:
            return True
        reach *= _REACH_GROWTH
