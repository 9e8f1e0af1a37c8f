"""OpenGM's function types that the core has no kind for. Each stays a formula until somebody needs its table."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from mapinterop import Function, Rule, limits
from mapinterop import Sparse as SparseRule
from mapinterop.plugin import Array, Formulation, offsets_of
from mapinterop_opengm._conditions import Limit, add_indicator, positions_with
from mapinterop_opengm._streams import Streams
from mapinterop_opengm._types import Type

BELL_NUMBERS = (1, 1, 2, 5, 15, 52, 203, 877, 4140, 21147, 115975, 678570)
_MOST_PARTITIONED = len(BELL_NUMBERS) - 1  # OpenGM's own limit on the order of a generalised Potts function
_CONSTRAINT_TOLERANCE = 1e-6
_AND, _OR, _NOT = range(3)  # the connectives of a linear constraint's terms


class Formula(Function):
    """Decodes itself from the streams, and keeps its part of them so that it can be written back."""

    shape: tuple[int, ...]

    def __init__(self, streams: Streams, most_variables: int) -> None:
        first_index, first_value = streams.index_at, streams.value_at
        self._most_variables = most_variables
        self._decode(streams)
        self.type_id = streams.type_id
        self.indices = streams.indices[first_index : streams.index_at]
        self.values = streams.values[first_value : streams.value_at]
        if np.isnan(self.values).any():
            raise streams.error(f"a value from entry {first_value} on is NaN; costs are numbers, or +inf to forbid")

    def _decode(self, streams: Streams) -> None:
        raise NotImplementedError

    def _uniform_or_listed_shape(self, streams: Streams, order: int, uniform: int) -> None:
        if order > self._most_variables:
            raise streams.error(f"a function has {order} variables, more than the model; write the file again")
        streams.axes += order
        if streams.axes > limits.get("entries") / 16:
            raise streams.error(f"the functions have too many variables in all; {limits.mend('entries')}")
        self.shape = (streams.word(),) * order if uniform else streams.shape(order)


class _Constraint(Formula):
    """One cost where a condition holds, and another where it is broken."""

    _held: float
    _broken: float

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        return float(min(self._held, self._broken))

    def _formulate_limits(self, formulation: Formulation, conditions: list[Limit]) -> None:
        """State that the condition is for all these limits to hold. A hidden variable picks the cheaper outcome."""
        if self._held <= self._broken:
            outcome = formulation.add_hidden([self._held, self._broken])
            for limit in conditions:
                limit.add_if(formulation, outcome, 0)
            return
        outcome = formulation.add_hidden([self._held] + [self._broken] * len(conditions))
        for label, limit in enumerate(conditions, 1):
            limit._replace(weights=-limit.weights, most=-limit.most).add_if(formulation, outcome, label)


class Sparse(Formula, Rule):
    def _decode(self, streams: Streams) -> None:
        self.shape = streams.shape(streams.word())
        keys = streams.words(streams.word())
        default, entries = streams.real(), streams.reals(len(keys))
        if len(self.shape) > self._most_variables or not keys.max(initial=0) < math.prod(self.shape) < 2**63:
            raise streams.error("a key lies outside its function's shape; write the file again")
        order = np.argsort(keys)
        self._keys, self._entries = np.append(keys[order], 2**63 - 1), np.append(entries[order], default)
        if (np.diff(self._keys) == 0).any():
            raise streams.error("a function lists one key twice; keep one entry")

    def costs(self, labels: Array) -> Array:
        keys = labels @ np.cumprod([1, *self.shape])[:-1]
        found = np.searchsorted(self._keys, keys)
        return np.asarray(self._entries[np.where(self._keys[found] == keys, found, -1)])

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        return float(self._entries.min())

    def formulate(self, formulation: Formulation) -> None:
        labelings = self._keys[:-1, None] // np.cumprod([1, *self.shape])[:-1] % np.array(self.shape, np.int64)
        SparseRule(labelings, self._entries[:-1], self._entries[-1]).formulate(formulation)


class GeneralisedPotts(Formula):
    compares_labels_only = True

    def _decode(self, streams: Streams) -> None:
        self.shape = streams.shape(streams.word())
        if len(self.shape) > _MOST_PARTITIONED:
            raise streams.error(f"a function has {len(self.shape)} variables; OpenGM allows {_MOST_PARTITIONED}")
        self._entries = streams.reals(BELL_NUMBERS[len(self.shape)])

    def costs(self, labels: Array) -> Array:
        return self._entries[np.searchsorted(_partition_masks(len(self.shape)), _equality_masks(labels))]

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        return float(self._entries.min())


def _equality_masks(labels: Array) -> Array:
    masks = np.zeros(len(labels), np.int64)
    for bit, (i, j) in enumerate(zip(*np.tril_indices(labels.shape[1], -1), strict=True)):
        masks |= (labels[:, i] == labels[:, j]).astype(np.int64) << bit
    return masks


@cache
def _partition_masks(order: int) -> Array:
    """The sorted masks of all set partitions: each item joins an earlier part or opens the next."""
    parts = np.zeros((1, 0), np.int8)
    for item in range(order):
        highest = parts.max(axis=1, initial=-1)
        choices = [(parts[highest + 1 >= part], np.int8(part)) for part in range(item + 1)]
        parts = np.concatenate([np.column_stack([rows, np.full(len(rows), part)]) for rows, part in choices])
    return np.sort(_equality_masks(parts))


class FieldsOfExperts(Formula):
    def _decode(self, streams: Streams) -> None:
        experts, order = streams.word(), streams.word()
        self._uniform_or_listed_shape(streams, order, uniform=True)
        filters, self._weights = streams.reals(experts * order), streams.reals(experts)
        self._filters = filters.reshape(experts, order)

    def costs(self, labels: Array) -> Array:
        return np.asarray(np.log1p(0.5 * (labels @ self._filters.T) ** 2) @ self._weights)

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        largest = np.abs(self._filters) @ (np.array(shape) - 1)
        return float(np.log1p(0.5 * largest**2) @ np.minimum(self._weights, 0))


class LabelOrder(_Constraint):
    def _decode(self, streams: Streams) -> None:
        self.shape = streams.shape(2)
        self._ranks = streams.reals(streams.word())
        self._held, self._broken = streams.reals(2)
        if len(self._ranks) < max(self.shape):
            raise streams.error(f"a function ranks {len(self._ranks)} labels but has {max(self.shape)}")

    def costs(self, labels: Array) -> Array:
        return np.where(self._ranks[labels[:, 0]] <= self._ranks[labels[:, 1]], self._held, self._broken)


def _distinct_labels(labels: Array) -> tuple[Array, Array]:
    """Each row sorted, and a mask of the first occurrence of each label in it."""
    ordered = np.sort(labels, axis=1)
    return ordered, np.diff(ordered, axis=1, prepend=-1) != 0


class LabelCountLimit(_Constraint, Rule):
    def _decode(self, streams: Streams) -> None:
        uniform, order = streams.word(), streams.word()
        self._uniform_or_listed_shape(streams, order, uniform)
        self._limit = streams.word()
        self._held, self._broken = streams.reals(2)

    def costs(self, labels: Array) -> Array:
        return np.where(_distinct_labels(labels)[1].sum(axis=1) <= self._limit, self._held, self._broken)

    def formulate(self, formulation: Formulation) -> None:
        users = [positions_with(self.shape, label) for label in range(max(self.shape))]
        in_use = np.array(
            [add_indicator(formulation, some, np.full(len(some), label), 1) for label, some in enumerate(users)]
        )
        self._formulate_limits(
            formulation, [Limit(in_use, np.ones_like(in_use), np.ones(len(in_use)), self._limit + 0.5)]
        )


class SumConstraint(Formula):
    def _decode(self, streams: Streams) -> None:
        uniform, order = streams.word(), streams.word()
        self._uniform_or_listed_shape(streams, order, uniform)
        shared = streams.word()
        self._coefficients = streams.reals(streams.word())
        self._weight, self._target = streams.reals(2)
        if len(self._coefficients) < (max(self.shape, default=0) if shared else sum(self.shape)):
            raise streams.error("a function has fewer coefficients than labels; write the file again")
        self._offsets: Array = offsets_of(np.array(self.shape, np.int64))[:-1] * (not shared)

    def costs(self, labels: Array) -> Array:
        return np.asarray(self._weight * np.abs(self._coefficients[labels + self._offsets].sum(axis=1) - self._target))

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        farthest = len(shape) * np.abs(self._coefficients).max(initial=0) + abs(self._target)
        return float(min(self._weight, 0) * farthest)


class LabelCost(Formula, Rule):
    def _decode(self, streams: Streams) -> None:
        order, uniform = streams.word(), streams.word()
        self._uniform_or_listed_shape(streams, order, uniform)
        single, number = streams.word(), streams.word()
        self._only_label = number if single else None
        self._prices = streams.reals(1 if single else number)

    def costs(self, labels: Array) -> Array:
        if self._only_label is not None:
            return np.where((labels == self._only_label).any(axis=1), self._prices[0], 0.0)
        ordered, first = _distinct_labels(labels)
        prices = np.append(self._prices, 0.0)  # labels past the list are free
        return np.asarray(np.where(first, prices[np.minimum(ordered, len(self._prices))], 0.0).sum(axis=1))

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        return float(np.minimum(self._prices, 0).sum())

    def formulate(self, formulation: Formulation) -> None:
        for label, price in enumerate(self._prices.tolist(), self._only_label or 0):
            users = positions_with(self.shape, label)
            if price > 0 and len(users):
                formulation.add_sums(users, label, high=0, penalty=price, metric="flat")
            elif price < 0 and len(users):
                # A reward for using a label is a penalty for not using it.
                formulation.add_table([], price)
                formulation.add_sums(users, label, low=1, penalty=-price)


class LinearConstraints(_Constraint, Rule):
    def _decode(self, streams: Streams) -> None:
        self.shape = streams.shape(streams.word())
        self._relations = streams.words(streams.word())
        term_counts = streams.words(len(self._relations))
        self._connectives, pair_counts = streams.words(2 * sum(term_counts.tolist())).reshape(-1, 2).T
        self._pairs = [streams.words(2 * count).reshape(-1, 2).T for count in pair_counts.tolist()]
        self._constraint_of = np.repeat(np.arange(len(term_counts)), term_counts)
        self._bounds = streams.reals(len(self._relations))
        self._held, self._broken = streams.reals(2)
        self._coefficients = streams.reals(len(self._pairs))
        if max(self._relations.max(initial=0), self._connectives.max(initial=0)) > 2 or any(
            (positions >= len(self.shape)).any() for positions, _ in self._pairs
        ):
            raise streams.error("a constraint has an unknown relation, connective or variable; write the file again")

    def costs(self, labels: Array) -> Array:
        excess = np.tile(-self._bounds, (len(labels), 1))
        for term, (positions, wanted) in enumerate(self._pairs):
            matches = labels[:, positions] == wanted
            indicator = (matches.all(axis=1), matches.any(axis=1), ~matches.any(axis=1))[self._connectives[term]]
            excess[:, self._constraint_of[term]] += self._coefficients[term] * indicator
        violation = np.choose(self._relations, [excess, np.abs(excess), -excess])
        return np.where((violation <= _CONSTRAINT_TOLERANCE).all(axis=1), self._held, self._broken)

    def formulate(self, formulation: Formulation) -> None:
        conditions = []
        for constraint, relation in enumerate(self._relations.tolist()):
            terms = np.flatnonzero(self._constraint_of == constraint)
            cells = np.array([self._cell_of(formulation, term) for term in terms.tolist()], np.int64).reshape(-1, 2)
            for sign in ((1,), (1, -1), (-1,))[relation]:
                most = sign * float(self._bounds[constraint]) + _CONSTRAINT_TOLERANCE
                conditions.append(Limit(cells[:, 0], cells[:, 1], sign * self._coefficients[terms], most))
        self._formulate_limits(formulation, conditions)

    def _cell_of(self, formulation: Formulation, term: int) -> tuple[int, int]:
        """Give a variable and a label that it has just if a term is true. For several labels, that is a hidden one."""
        positions, labels = np.unique(self._pairs[term], axis=1)
        exists = labels < np.array(self.shape, np.int64)[positions]
        connective = self._connectives[term]
        if exists.tolist() == [True] and connective != _NOT:
            return int(positions[0]), int(labels[0])
        indicator = add_indicator(
            formulation, positions[exists], labels[exists], len(labels) if connective == _AND else 1
        )
        return indicator, 0 if connective == _NOT else 1


FORMULAS: dict[int, type[Formula]] = {
    Type.SPARSE: Sparse,
    Type.GENERALISED_POTTS: GeneralisedPotts,
    Type.FIELDS_OF_EXPERTS: FieldsOfExperts,
    Type.LABEL_ORDER: LabelOrder,
    Type.LABEL_COUNT_LIMIT: LabelCountLimit,
    Type.SUM_CONSTRAINT: SumConstraint,
    Type.LABEL_COST: LabelCost,
    Type.LINEAR_CONSTRAINTS: LinearConstraints,
}
