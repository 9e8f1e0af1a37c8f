"""What a move is, and what it gets to work with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from mapinterop.plugin import Array
from mapinterop_solvers._exact.neighbourhoods import Neighbourhoods, neighbourhoods_for
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import arrays_of
from mapinterop_solvers._moves.annealer import Annealer
from mapinterop_solvers._moves.binary_annealer import BinaryAnnealer, is_small_binary

if TYPE_CHECKING:
    from mapinterop_solvers._cuts.fusion import Fuser


class SearchSpace:
    """One thread's view of the search. In `model`, Potts and distance functions are still formulas."""

    def __init__(self, model: TabularModel, labeling: Array, tables: TableBudget, rng: np.random.Generator) -> None:
        self.model = model
        self.rng = rng
        self.best = labeling.copy()
        # None where the model is too dense, or its formulas too large, for exact re-solving to gain anything.
        self.neighbourhoods: Neighbourhoods | None = neighbourhoods_for(model, tables, rng)
        self.table_entries = 0  # how large re-solving may make its tables in this turn

    @cached_property
    def annealer(self) -> Annealer:
        return (BinaryAnnealer if is_small_binary(self.model) else Annealer)(self.model, self.best)

    @cached_property
    def fuser(self) -> Fuser | None:
        """Fusion moves on the model, or None unless it is pairwise."""
        from mapinterop_solvers._cuts.fusion import Fuser

        return Fuser(Problem(arrays_of(self.model))) if np.diff(self.model.scope_at).max(initial=0) == 2 else None

    @property
    def cost_scale(self) -> float:
        """What it typically costs to change one label of a good labeling."""
        return self.annealer.scale


class Move(ABC):
    """One way to get from the best labeling to another. A searcher runs each move again and again."""

    weight = 1.0  # its part of the time beside other moves, until its successes say more
    resolves_patches = False  # its labelings are good enough that where they differ from the best is worth re-solving

    def __init__(self, space: SearchSpace) -> None:
        self.space = space

    @classmethod
    def for_space(cls, space: SearchSpace) -> list[Self]:
        """Make a move for each setting that is worth trying, or none if it does not suit the model."""
        return [cls(space)]

    @abstractmethod
    def run(self, labeling: Array) -> Generator[float, None, Array]:
        """Return a labeling, which need not be better; the one given is the move's own to change.

        Every few milliseconds, yield the nanoseconds that the work took by estimate, and not by a clock.
        """
