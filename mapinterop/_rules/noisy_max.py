"""The noisy-max of Bayesian networks (Henrion, 1989; Díez, 1993), of which the noisy-or is the binary case."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from _mapinterop_runtime.arrays import Array, offsets_of
from mapinterop._rules.formulation import CERTAIN_STRENGTH, Formulation, all_labels
from mapinterop._rules.rule import BuiltInRule


@dataclass(frozen=True, eq=False)
class NoisyMax(BuiltInRule):
    """Each parent brings about a state of the child at random, and the child takes the strongest of those.

    The scope is the child and then its parents. The cost is minus the logarithm of the child's probability.

    Args:
        effects: For each parent, a row for each of its labels: the distribution of the state that it brings about.
        leak: The distribution of the state that comes about without any parent. By default it is the weakest state.
        strongest_first: The child's label 0 is its strongest state, as in GeNIe. By default it is the weakest.

    Raises:
        ModelError: A number is no probability, or the rows differ in length.

    >>> noisy_or = NoisyMax([[[1, 0], [0.2, 0.8]]] * 2)  # each of two causes works 8 times in 10
    >>> np.exp(-noisy_or.table((2, 2, 2))[1]).round(2).tolist()
    [[0.0, 0.8], [0.8, 0.96]]
    """

    effects: Any
    leak: Any = None
    _: KW_ONLY
    strongest_first: bool = False

    def __post_init__(self) -> None:
        self._set("effects", self._rows(self.effects, "effects", axes=2))
        self._set("strongest_first", bool(self.strongest_first))
        if self.leak is not None:
            self._set("leak", self._real_array(self.leak, "leak", axes=1))
        elif self.effects:
            states = np.arange(self.effects[0].shape[1])
            self._set("leak", 1.0 * (states == (len(states) - 1 if self.strongest_first else 0)))
        else:
            raise self._error("give the effects of at least one parent, or a leak")
        for rows in (self.leak[None], *self.effects):
            if rows.shape[1] != len(self.leak) or not ((rows >= 0) & (rows <= 1)).all():
                raise self._error(f"each row must have a probability for each of the child's {len(self.leak)} states")

    def check(self, shape: tuple[int, ...]) -> None:
        if shape[:1] != (len(self.leak),):
            raise self._error(f"the scope must start with the child, which has {len(self.leak)} states")
        self._check_lengths(self.effects, shape[1:], "effects")

    def costs(self, labels: Array) -> Array:
        """Compute the costs as those of "no cause is stronger", and of "some cause is this strong" given that."""
        no_stronger, strengths, row_at = self._logarithms
        rows = row_at + np.column_stack([np.zeros(len(labels), np.int64), labels[:, 1:]])
        states = labels[:, :1]
        with np.errstate(divide="ignore"):
            reached = -np.log(-np.expm1(-strengths[rows, states].sum(axis=1)))
        return np.asarray(no_stronger[rows, states].sum(axis=1) + reached)

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        no_stronger, _, row_at = self._logarithms
        return float(np.minimum.reduceat(no_stronger.min(axis=1), row_at).sum())

    def formulate(self, formulation: Formulation) -> None:
        no_stronger, strengths, row_at = self._logarithms
        formulation.add_table([0], no_stronger[0])
        for parent, count in enumerate(formulation.shape[1:], 1):
            formulation.add_table([0, parent], no_stronger[row_at[parent] : row_at[parent] + count].T)
        positions, labels = all_labels(formulation.shape)
        states = np.arange(len(self.leak))
        for state in states[strengths[0] < CERTAIN_STRENGTH]:
            # In any other state, the child's own term is so large that this sum costs nothing.
            of_child = np.where(states == state, strengths[0, state], CERTAIN_STRENGTH)
            weights = np.append(of_child, strengths[1:, state]).clip(max=CERTAIN_STRENGTH)
            formulation.add_noisy_sum(positions, labels, weights)

    @cached_property
    def _logarithms(self) -> tuple[Array, Array, Array]:
        """Two arrays with a row for the leak and for each parent's label, and where each cause's rows start.

        For each state, the first has -ln P(at most this state), and the second -ln P(a weaker one | at most this).
        """
        step = -1 if self.strongest_first else 1
        rows = np.concatenate([self.leak[None], *self.effects])[:, ::step]
        at_most = np.cumsum(rows, axis=1)
        weaker = np.column_stack([np.zeros(len(rows)), at_most[:, :-1]])
        with np.errstate(divide="ignore", over="ignore"):
            odds = np.divide(rows, weaker, out=np.full(rows.shape, np.inf), where=weaker > 0)
            no_stronger = 0.0 - np.log(at_most)
        row_at = offsets_of(np.array([1, *map(len, self.effects)]))[:-1]
        return no_stronger[:, ::step], np.log1p(odds)[:, ::step], row_at
