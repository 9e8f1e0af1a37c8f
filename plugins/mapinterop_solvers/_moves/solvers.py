"""The solvers `flip`, `anneal` and `lns`. Each is one kind of local search alone, from `start` or else all zeros."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import NoReturn

import numpy as np

from _mapinterop_runtime.stopping import checkpoint
from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Changes, Settings, Solver
from mapinterop_solvers._exact.neighbourhoods import Neighbourhoods
from mapinterop_solvers._models.rule_widths import has_wide_rules
from mapinterop_solvers._models.tabular import tabular_of, tabulated
from mapinterop_solvers._moves.annealer import Annealer
from mapinterop_solvers._moves.flips import CONFLICT, SCOPES, Flipper
from mapinterop_solvers._primal.anytime import AnytimeSolver
from mapinterop_solvers._primal.formula_search import FormulaSearch
from mapinterop_solvers._primal.options import at_least_one, checked_temperatures
from mapinterop_solvers._primal.slices import STEP_NS, Work, advance

# A search ends after so many iterations without a gain.
_PATIENCE_ITERATIONS = 5
# The first temperature is so many times what it typically costs to change a label.
_HEAT = 2.0
# A run has at most so many sweeps, since it keeps a temperature for each.
_MOST_SWEEPS = 2**24
# Re-solving makes tables of up to so many entries.
_TABLE_ENTRIES = 2**12


class _LocalSearch(AnytimeSolver):
    """A solver that improves its best labeling again and again, by `_improve`."""

    _gives_bounds = _needs_packing = False
    judges_progress = True
    _failures = 0

    def _set_up(self) -> None:
        self.incumbent.offer(self.incumbent.labeling)
        self._rng = np.random.default_rng(self.settings.seed)
        lowered = self.problem.lowered()
        self._tables = lowered.budget
        self._model = tabular_of(lowered)
        self._formulas = FormulaSearch(self.problem, self.incumbent, self._rng).run() if lowered.left_out else None

    def _step(self) -> None:
        """Search; or use `FormulaSearch` if a formula is too large for a table, since the others cannot see it."""
        if self._formulas is None:
            self._search()
        else:
            self.converged = advance(self._formulas, STEP_NS) < STEP_NS

    def _search(self) -> None:
        before = self.incumbent.energy
        labeling = self.incumbent.labeling.copy()
        try:
            advance(self._improve(labeling), inf)
        finally:
            self.incumbent.offer(labeling)
        self._failures = 0 if self.incumbent.energy < before else self._failures + 1
        self.converged = self._failures >= _PATIENCE_ITERATIONS and self.settings.tolerance > 0

    def _improve(self, labeling: Array) -> Work:
        """Change the labeling in place."""
        raise NotImplementedError


class LazyFlipper(_LocalSearch):
    """The lazy flipper: a labeling that no change to a connected set of up to `size` variables improves."""

    def __init__(
        self,
        model: FactorGraph,
        settings: Settings,
        *,
        size: int = 2,
        scopes: bool = False,
        record: Callable[[Changes], object] | None = None,
    ) -> None:
        """With `scopes`, no change to a factor's variables does either. `record` gets every change."""
        self._sizes = sorted({1, min(2, at_least_one("size", size)), int(size)})
        if scopes:
            self._sizes.append(SCOPES)
        self._record = record
        super().__init__(model, settings)

    def _set_up(self) -> None:
        super()._set_up()
        self._flipper = Flipper(self._model)
        self._size_index = 0
        self._settled = 0
        self._flipper.begin(self.incumbent.labeling, 1)

    def _search(self) -> None:
        flipper = self._flipper
        sizes = self._sizes
        try:
            flips = flipper.advance()
        finally:
            energy = self.problem.energy(flipper.labeling)
            self.incumbent.offer(flipper.labeling, energy)
        if self._record is not None and self._record(self._changes(flips.copy(), energy)):
            self.converged = True
        elif flipper.is_done:
            # A flip of a scope can make way for one of a larger set, so the sizes come round again.
            is_last = self._size_index == len(sizes) - 1
            is_settled = flipper.steps == self._settled
            self.converged = is_last and (is_settled or sizes[-1] != SCOPES or len(sizes) == 2)
            self._size_index = (self._size_index + 1) % len(sizes)
            self._settled = flipper.steps
            flipper.begin(flipper.labeling, sizes[self._size_index])

    def _changes(self, flips: Array, energy: float) -> Changes:
        """Make the record of these flips. Energies are summed backwards, since the first ones may be infinite."""
        later_gains = np.cumsum(np.append(flips["gain"], 0.0)[::-1])[::-1][1:]
        with np.errstate(over="ignore"):
            energies = np.where(later_gains < CONFLICT / 2, self._units.unit * later_gains, inf)
        energies += self._units.energy(energy)
        return Changes(self._flipper.steps, flips["step"], flips["variable"], flips["label"], energies)


class SimulatedAnnealing(_LocalSearch):
    """Simulated annealing by changes of one label; each iteration is a run from the best labeling so far."""

    @classmethod
    def class_for(cls, model: FactorGraph, settings: Settings) -> type[Solver]:
        if has_wide_rules(model.arrays):
            from mapinterop_solvers._rules.solvers import RuleAnnealing

            return RuleAnnealing
        return cls

    def __init__(
        self,
        model: FactorGraph,
        settings: Settings,
        *,
        sweeps: int = 100,
        hottest: float | None = None,
        coldest: float | None = None,
    ) -> None:
        """The temperatures are in the units of the costs, and by default follow from those."""
        self._sweeps = min(at_least_one("sweeps", sweeps), _MOST_SWEEPS)
        self._temperatures = checked_temperatures(hottest, coldest)
        super().__init__(model, settings)

    def _improve(self, labeling: Array) -> Work:
        annealer = Annealer(self._model, labeling)
        hottest, coldest = (given and given / self._units.unit for given in self._temperatures)
        annealer.begin(labeling, hottest or _HEAT * annealer.scale, self._sweeps, self._rng, coldest=coldest)
        while (found := annealer.advance(STEP_NS)) is None:
            yield annealer.last_ns
        labeling[:] = found


class NeighbourhoodSearch(_LocalSearch):
    """Large-neighbourhood search: random parts of the model are solved exactly, with the rest fixed."""

    @classmethod
    def class_for(cls, model: FactorGraph, settings: Settings) -> type[Solver]:
        if has_wide_rules(model.arrays):
            from mapinterop_solvers._rules.solvers import RuleNeighbourhoods

            return RuleNeighbourhoods
        return cls

    def _set_up(self) -> None:
        super()._set_up()
        self._neighbourhoods = Neighbourhoods(tabulated(self._model, self._tables) or self._refuse(), self._rng)

    def _refuse(self) -> NoReturn:
        checkpoint()
        raise OptionError("this model's tables are too large for solver lns; use the solver expansion or auto")

    def _improve(self, labeling: Array) -> Work:
        return self._neighbourhoods.improve(labeling, _TABLE_ENTRIES)
