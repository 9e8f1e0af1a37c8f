"""Variable neighbourhood search along a tree decomposition, with annealing to repair each neighbourhood."""

from __future__ import annotations

from collections.abc import Generator
from math import inf

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import median
from mapinterop.plugin import Array
from mapinterop_solvers._exact.neighbourhoods import Neighbourhoods, neighbour_bits
from mapinterop_solvers._models.budget import REGION_ENTRIES
from mapinterop_solvers._models.components import Components
from mapinterop_solvers._models.restriction import Restriction
from mapinterop_solvers._models.tabular import factor_costs, has_formulas
from mapinterop_solvers._moves.chain import label_rises
from mapinterop_solvers._primal.slices import Work
from mapinterop_solvers._primal.specialist import Specialist, reluctant_doubling
from mapinterop_solvers._regions.annealing import RegionAnnealer, padded_entries, pair_tables
from mapinterop_solvers._regions.decomposition import TreeDecomposition

# With fewer bits of labels around a variable than this, the general search re-solves large neighbourhoods exactly.
_LEAST_NEIGHBOUR_BITS = 20
# With fewer labels, most lanes of each vector would be padding, and the general annealer is as fast.
_LEAST_LABELS = 7
# The unit of cost is what a typical other label costs more than a variable's own. No entry counts for more units than
# this, so that float32 keeps the small costs beside forbidden entries.
_CEILING = 64.0
# A run starts between these temperatures and cools by this factor. Then a share of its sweeps cools on, to a share of
# the smallest rises that are common.
_HEATS = (0.05, 0.5)
_COOLING_FACTOR = 10.0
_QUENCHING_SHARE = 0.3
_SMALL_RISES_QUANTILE = 0.02
_COLDEST_SHARE = 0.1
# A region has between so many variables, unless one cluster is larger.
_REGION_SIZES = (6, 48)
# The shortest runs have so many sweeps, and the longest so many times that.
_SWEEPS = 100
_MOST_GROWTH = 2**8
# A descent ends once its regions have covered each variable so many times without a gain.
_PATIENCE_COVERS = 3
# Two labelings are recombined with tables of up to so many entries.
_RECOMBINING_ENTRIES = 2**14

# Estimates of time.
_NS_PER_REGION = 2e5
_NS_PER_SLOT = 10.0
_NS_PER_RECOMBINED_SLOT = 300.0
_NS_PER_RECOMBINATION = 1e6


def has_dense_pairs(model: TabularModel) -> bool:
    """Tell whether a model has only pairwise tables, too dense for exact re-solving and not too large for a copy."""
    if np.diff(model.scope_at).max(initial=0) != 2 or has_formulas(model) or median(model.labels) < _LEAST_LABELS:
        return False
    return neighbour_bits(model) >= _LEAST_NEIGHBOUR_BITS and padded_entries(model) <= REGION_ENTRIES


class RegionProblem:
    """What all threads share of a model of pairwise tables."""

    def __init__(self, model: TabularModel, labeling: Array, rng: np.random.Generator) -> None:
        """`labeling` should be a local minimum: what it costs to leave it sets the scale of temperatures."""
        self.model = model
        rises = label_rises(model, labeling)
        rises = rises[rises < inf]
        unit = median(rises) if len(rises) else 1.0
        small = np.sort(rises)[int(_SMALL_RISES_QUANTILE * len(rises))] if len(rises) else unit
        self.coldest = _COLDEST_SHARE * small / unit
        self.tables = pair_tables(model, unit, _CEILING)
        self.decomposition = TreeDecomposition(model, rng)


class RegionSearch(Specialist):
    """Descends from the best labeling and from fresh ones by turns, and recombines each result with the best."""

    def __init__(self, problem: RegionProblem, labeling: Array, rng: np.random.Generator) -> None:
        super().__init__(labeling, rng)
        self._problem = problem
        self._model = problem.model
        self._annealer = RegionAnnealer(problem.tables, rng)
        self._score_ns = _NS_PER_SLOT * len(problem.model.variables)

    def _search(self) -> Work:
        everything = np.arange(len(self.best))
        for growth in reluctant_doubling(_MOST_GROWTH):
            if (suggested := self._take_suggestion()) is not None:
                yield from self._recombine(suggested)
            yield from self._descend(self.best, growth * _SWEEPS)
            fresh = yield from self._annealed(self.best, everything, _HEATS[1], growth * _SWEEPS)
            yield from self._descend(fresh, growth * _SWEEPS)

    def _descend(self, labeling: Array, sweeps: int) -> Work:
        """Anneal random regions, and keep each result that is no worse, until that has long gained nothing."""
        score = self._score(labeling)
        best_score = self._score(self.best)
        is_fresh = labeling is not self.best
        fruitless = 0
        while fruitless < _PATIENCE_COVERS * len(labeling):
            region = self._problem.decomposition.region(int(self._between(_REGION_SIZES)), self._rng)
            found = yield from self._annealed(labeling, region, self._between(_HEATS), sweeps)
            found_score = self._score(found)
            yield _NS_PER_REGION + self._score_ns
            fruitless = 0 if found_score < score else fruitless + len(region)
            if found_score <= score:
                labeling = found
                score = found_score
            if score < best_score:
                if is_fresh:
                    # The labeling that this replaces may still be better in places.
                    yield from self._recombine(labeling)
                    labeling = self.best
                    score = self._score(labeling)
                    is_fresh = False
                self.best = labeling
                best_score = score
        yield from self._recombine(labeling)

    def _annealed(self, labeling: Array, region: Array, heat: float, sweeps: int) -> Generator[float, None, Array]:
        cold = heat / _COOLING_FACTOR
        quenching = np.geomspace(cold, min(cold, self._problem.coldest), int(_QUENCHING_SHARE * sweeps))
        return self._annealer.annealed(labeling, region, np.append(np.geomspace(heat, cold, sweeps), quenching))

    def _recombine(self, other: Array) -> Work:
        """Choose each variable's label from the best labeling or the other, by elimination where the width allows."""
        model = self._model
        if np.array_equal(other, self.best):
            return
        is_allowed = np.zeros(model.label_at[-1], bool)
        is_allowed[model.label_at[:-1] + self.best] = True
        is_allowed[model.label_at[:-1] + other] = True
        choice = Restriction(model, is_allowed)
        mixed = choice.project(Components(model, among=other != self.best).better(model, self.best, other))
        spent_ns = Neighbourhoods(choice.model, self._rng).resolve(mixed, np.arange(len(mixed)), _RECOMBINING_ENTRIES)
        self.best = choice.lift(mixed)
        yield _NS_PER_RECOMBINATION + _NS_PER_RECOMBINED_SLOT * len(model.variables) + spent_ns

    def _score(self, labeling: Array) -> tuple[int, float]:
        """Count the forbidden entries of a labeling, and add up the others."""
        costs = factor_costs(self._model, labeling)
        is_allowed = costs < inf
        return len(costs) - int(np.count_nonzero(is_allowed)), float(costs.sum(where=is_allowed))
