"""The solvers `graphcut`, `qpbo`, `expansion`, `swap` and `fusion`."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import numpy as np

from _mapinterop_runtime.stopping import Stopped
from mapinterop import FactorGraph, ModelError, OptionError
from mapinterop.plugin import Array, Settings
from mapinterop_solvers._cuts.binary import BinaryModel
from mapinterop_solvers._cuts.choice import MOST_CHOOSERS
from mapinterop_solvers._cuts.fusion import Fuser, label_pairs
from mapinterop_solvers._cuts.quadratic import Quadratic
from mapinterop_solvers._primal.anytime import AnytimeSolver
from mapinterop_solvers._primal.first_labeling import cheapest_labels
from mapinterop_solvers._primal.formula_search import FormulaSearch
from mapinterop_solvers._primal.slices import advance
from mapinterop_solvers._runtime.helpers import Helpers

# Without given proposals, an iteration of fusion has so many random ones for each label.
_RANDOM_PROPOSALS = 4
# Threads expand side by side if a move takes this long and each gets so many labels, so that fusing costs little.
_THREADED_MOVE_NS = 2e6
_LABELS_PER_THREAD = 4


class QPBO(AnytimeSolver):
    """The roof dual of a binary model: a bound, and labels that some optimum has, in `Result.persistent`."""

    judges_progress = True
    _needs_packing = False
    _name = "qpbo"
    _others = "auto, or expansion"
    _binary: BinaryModel | None = None

    def __init__(self, model: FactorGraph, settings: Settings, *, strong: bool = False) -> None:
        """With `strong`, a label is persistent only if every optimum has it."""
        self._is_strong = bool(strong)
        super().__init__(model, settings)

    def _set_up(self) -> None:
        self._binary = binary = BinaryModel(self.problem)
        if len(binary.wide_variables):
            self._refuse(f"variable {binary.wide_variables[0]} has more than two allowed labels")
        self._energy = binary.energy(self.incumbent)
        self._check(self._energy, binary)

    def _check(self, energy: Quadratic, binary: BinaryModel) -> None:
        """Refuse an energy that this solver cannot take. QPBO takes any."""

    def _refuse(self, reason: str) -> NoReturn:
        raise OptionError(f"solver {self._name} cannot take this model: {reason}; use the solver {self._others}")

    def _step(self) -> None:
        assert self._binary is not None
        self.converged = not self._binary.cut(self._energy, self.incumbent, strong=self._is_strong)
        self.oracle_calls += len(self.problem.arrays.kinds)
        if not (self.converged or self.proved):
            self._energy = self._binary.energy(self.incumbent)

    def persistent(self) -> Array | None:
        binary = self._binary
        if binary is None or binary.persistent is None:
            return np.zeros(self.problem.num_variables, bool)
        return np.asarray(binary.persistent & (binary.labeling == self.labeling))


class GraphCut(QPBO):
    """A minimum cut: exact on submodular binary models, and a refusal of others."""

    _name = "graphcut"
    _others = "auto, qpbo or expansion"

    def __init__(self, model: FactorGraph, settings: Settings) -> None:
        super().__init__(model, settings)

    def _check(self, energy: Quadratic, binary: BinaryModel) -> None:
        if energy.constant == np.inf:
            return
        arrays = self.problem.arrays
        if len(binary.left_out):
            factor = binary.left_out[0]
            order = np.diff(arrays.scope_at)[factor]
            variable = arrays.variables[arrays.scope_at[factor]]
            self._refuse(
                f"variable {variable} is in a factor of {order} variables, and only an attractive Potts function "
                f"may have more than {MOST_CHOOSERS}"
            )
        if (energy.weights < 0).any():
            edge = np.argmax(energy.weights < 0)
            self._refuse(
                f"the costs of variables {energy.first[edge]} and {energy.second[edge]} are not submodular, which "
                "asks for cost(0, 0) + cost(1, 1) <= cost(0, 1) + cost(1, 0)"
            )


class _MoveSolver(AnytimeSolver):
    """Makes moves by graph cuts, each once in an iteration, until a whole round of them has gained nothing."""

    _gives_bounds = _needs_packing = False
    options_with_labels = ("order", "proposals")

    def __init__(self, model: FactorGraph, settings: Settings, *, one_move: bool = False) -> None:
        """With `one_move`, an iteration is just the next move."""
        self._one_move = bool(one_move)
        self._round = iter(list[tuple[Array, float]]())
        super().__init__(model, settings)

    @abstractmethod
    def _moves(self) -> Iterator[tuple[Array, float]]:
        """Yield the outcome of each move, which starts from the incumbent as that is by then."""

    @abstractmethod
    def _move_count(self) -> int: ...

    def _set_up(self) -> None:
        self._fuser = Fuser(self.problem)
        self._failures = 0
        self._rng = np.random.default_rng(self.settings.seed)
        self._labels = int(self.problem.arrays.label_counts.max(initial=1))
        if self.settings.start is None:
            self.incumbent.offer(cheapest_labels(self.problem.arrays, by_cost=False))

    def _step(self) -> None:
        incumbent = self.incumbent
        moves = self._next_move() if self._one_move else self._moves()
        for labeling, energy in moves:
            self._failures = 0 if energy < incumbent.energy else self._failures + 1
            incumbent.offer(labeling, energy)
            if self._failures >= self._move_count():
                break
        if self.problem.arrays.custom and (not self._one_move or self._failures >= self._move_count()):
            # A cut does not see that the last use of a label may cost more than all others.
            before = incumbent.energy
            advance(FormulaSearch(self.problem, incumbent, self._rng).change_labels_in_use(), np.inf)
            if incumbent.energy < before:
                self._failures = 0
        self.converged = self._failures >= self._move_count()

    def _next_move(self) -> list[tuple[Array, float]]:
        """Make the next move of the present round, or of a new one. The list is empty if there is none."""
        if (move := next(self._round, None)) is None:
            self._round = self._moves()
            move = next(self._round, None)
        return [] if move is None else [move]


class Expansion(_MoveSolver):
    """Alpha-expansion from `start`, or else from all zeros: good labelings of Potts-like models, and no bound."""

    def __init__(self, model: FactorGraph, settings: Settings, *, one_move: bool = False, order: Any = None) -> None:
        """`order` lists the labels as they are to be expanded; by default all, ascending."""
        self._order = None if order is None else _checked_order(order, int(model.label_counts.max(initial=1)))
        super().__init__(model, settings, one_move=one_move)

    def _set_up(self) -> None:
        super()._set_up()
        is_free = self._order is None and not self._one_move and not self.problem.arrays.custom
        is_worth_threads = is_free and self._fuser.least_ns >= _THREADED_MOVE_NS
        threads = min(self.settings.threads, self._labels // _LABELS_PER_THREAD) if is_worth_threads else 1
        self._fusers = [self._fuser, *(Fuser(self.problem.for_another_thread()) for _ in range(threads - 1))]

    def _moves(self) -> Iterator[tuple[Array, float]]:
        if len(self._fusers) > 1:
            yield self._expand_side_by_side()
            return
        for label in self._order or range(self._labels):
            yield self._fuser.expand(self.incumbent.labeling, self.incumbent.energy, label)

    def _move_count(self) -> int:
        return 1 if len(self._fusers) > 1 else len(self._order or range(self._labels))

    def _expand_side_by_side(self) -> tuple[Array, float]:
        """Let each thread expand its part of the labels in a copy of the labeling, and fuse the copies."""
        threads = len(self._fusers)
        found = [(self.incumbent.labeling, self.incumbent.energy)] * threads

        def expand_part(thread: int) -> None:
            for label in range(thread * self._labels // threads, (thread + 1) * self._labels // threads):
                found[thread] = self._fusers[thread].expand(*found[thread], label)

        try:
            with Helpers(threads - 1) as helpers:
                jobs = [helpers.submit(expand_part, k) for k in range(1, threads)]
                expand_part(0)
            for job in jobs:
                job.result()
            return functools.reduce(lambda best, other: self._fuser.fuse(best[0], other[0]), found)
        except Stopped:
            self.incumbent.offer(*min(found, key=lambda pair: pair[1]))
            raise


class Swap(_MoveSolver):
    """Alpha-beta swaps from `start`, or else from all zeros: for distances that are no metric, and no bound."""

    def _moves(self) -> Iterator[tuple[Array, float]]:
        for pair in label_pairs(self._labels):
            yield self._fuser.swap(self.incumbent.labeling, self.incumbent.energy, *pair)

    def _move_count(self) -> int:
        return self._labels * (self._labels - 1) // 2


class Fusion(_MoveSolver):
    """Fuses `start` with each of `proposals`, or else with random labelings: no worse than any, and no bound."""

    def __init__(
        self, model: FactorGraph, settings: Settings, *, proposals: Any = None, one_move: bool = False
    ) -> None:
        self._steps = (1, -1) if isinstance(proposals, str) and proposals == "up-down" else ()
        self._proposals = None if proposals is None or self._steps else _checked_proposals(proposals, model)
        super().__init__(model, settings, one_move=one_move)

    def _set_up(self) -> None:
        super()._set_up()
        for proposal in self._proposals or ():
            self.incumbent.offer(proposal)
        if self._proposals is not None and self.settings.start is not None:
            self._proposals.append(self.settings.start)

    def _moves(self) -> Iterator[tuple[Array, float]]:
        counts = self.problem.arrays.label_counts
        proposals: Iterable[Array]
        if self._proposals:
            proposals = self._proposals
        elif self._steps:
            proposals = ((self.incumbent.labeling + step).clip(0, counts - 1) for step in self._steps)
        else:
            proposals = (self._rng.integers(counts) for _ in range(self._move_count()))
        for proposal in proposals:
            yield self._fuser.fuse(self.incumbent.labeling, proposal)

    def _move_count(self) -> int:
        return len(self._proposals or self._steps) or _RANDOM_PROPOSALS * self._labels


def _checked_order(given: Any, labels: int) -> list[int]:
    order = np.asarray(given)
    if order.ndim != 1 or order.dtype.kind not in "iu" or len(order) == 0 or order.min() < 0 or order.max() >= labels:
        raise OptionError(f"order must list labels from 0 to {labels - 1}, not {given!r}")
    return list(order.tolist())


def _checked_proposals(given: Any, model: FactorGraph) -> list[Array]:
    """Check the option `proposals`, which is one labeling or result, or several."""
    given = getattr(given, "labeling", given)
    if isinstance(given, str) or not np.iterable(given):
        raise OptionError(f"proposals must be a labeling or a result, a list of those, or 'up-down', not {given!r}")
    each = [getattr(one, "labeling", one) for one in given]
    labelings = each if any(map(np.iterable, each)) else [each]
    for number, labeling in enumerate(labelings):
        try:
            model.energy(labeling)
        except ModelError as error:
            raise OptionError(f"proposal {number}: {error}") from None
    return [np.array(labeling, np.int64) for labeling in labelings]
