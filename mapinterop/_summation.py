"""The plan for one pattern of marginal MAP: which variables are observed, which are summed out, and in what order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from _mapinterop_elimination.buckets import Buckets
from _mapinterop_elimination.ordering import STOP, Order, Planner, elimination_work
from _mapinterop_elimination.tabular import TabularModel, make_tabular
from _mapinterop_runtime.arrays import sizes_of
from _mapinterop_runtime.indices import ragged_range
from mapinterop._arrays import Array, FactorArrays, Kind, offsets_of

# Planning stops at a table of this size, which no memory would hold.
BEYOND_ANY_MEMORY_ENTRIES = 2.0**45
# An order that reads more entries than this is worth trying to improve on, with up to so many others.
_CHEAP_WORK_ENTRIES = 2**22
_ORDERS_TRIED = 8


class TooLarge(Exception):
    """The sums need so many table entries; or more, unless the count `is_complete`."""

    def __init__(self, entries: float, is_complete: bool) -> None:
        self.entries = entries
        self.is_complete = is_complete


class Summation:
    """Sums some variables out by bucket elimination, and then minimises over the others if that is affordable too.

    Attributes:
        entries: Of the tables that the plan holds.
        is_complete: Whether it includes the minima.
    """

    def __init__(
        self,
        arrays: FactorArrays,
        factors: Array,
        unaries: Sequence[tuple[int, Array]],
        summed: Array,
        asked: Array,
        most_entries: float,
    ) -> None:
        """Plan the sums over these factors and further `unaries`. Variables neither summed nor asked for are observed.

        Raises:
            TooLarge: The tables would have more than `most_entries` entries. None has been made by then.
        """
        self._asked = asked
        self._summed_count = len(summed)
        orders = np.append(np.diff(arrays.scope_at)[factors], np.ones(len(unaries), np.int64))
        scope_at = offsets_of(orders)
        own_variables = arrays.variables[ragged_range(arrays.scope_at[factors], orders[: len(factors)])]
        variables = np.append(own_variables, [variable for variable, _ in unaries]).astype(np.int64)
        scopes = _without_tables(arrays.label_counts, scope_at, variables)

        sizes = sizes_of(scopes.labels, scope_at, variables)[: len(factors)]
        made_entries = float(sizes[arrays.kinds[factors] != Kind.TABLE].sum())
        self._order = _best_order(scopes, summed, asked, BEYOND_ANY_MEMORY_ENTRIES)
        needed_entries = made_entries + float(self._order.entries.sum())
        is_planned = len(self._order.variables) == len(summed) and made_entries < BEYOND_ANY_MEMORY_ENTRIES
        if not is_planned:
            raise TooLarge(BEYOND_ANY_MEMORY_ENTRIES, is_complete=False)
        if needed_entries > most_entries:
            raise TooLarge(needed_entries, is_complete=True)

        table_at, values = _tables(arrays, factors, unaries)
        self._model = scopes._replace(table_at=table_at, values=values)
        self._spare_entries = most_entries - needed_entries
        self.entries = len(variables) + (0 if values is arrays.values else len(values))
        self.is_complete = False

    def add_minima(self, most_work: float) -> None:
        """Extend the plan to the variables that are asked for, if that reads at most so many table entries."""
        model = self._model
        sums = self._order
        # The sums' messages join their variables, just as factors do.
        scope_at = np.append(model.scope_at, model.scope_at[-1] + sums.context_at[1:])
        scopes = _without_tables(model.labels, scope_at, np.append(model.variables, sums.contexts))
        minima = _best_order(scopes, self._asked, self._asked[:0], max(2.0, most_work))
        is_whole = len(minima.variables) == len(self._asked)
        work = (minima.entries * model.labels[minima.variables]).sum()
        if is_whole and work <= most_work and minima.entries.sum() <= self._spare_entries:
            self._order = sums.followed_by(minima)
            self.is_complete = True

    def solve(self, labelings: Array) -> Array:
        """Fill in the best labels for each row of observed ones, and return the energies. The plan must be complete."""
        rows = np.array(labelings, np.int64, order="C")
        rows[:, self._asked] = 0
        buckets = Buckets(self._model)
        buckets.begin(self._order, np.zeros(rows.shape[1], np.int64), summed=self._summed_count)
        energies = buckets.solve_rows(rows)
        labelings[:, self._asked] = rows[:, self._asked]
        return energies

    def sums(self, labeling: Array) -> Iterator[tuple[Array, Array]]:
        """Yield scopes and tables over the variables asked for, which stand for all factors with a summed variable."""
        buckets = Buckets(self._model)
        buckets.begin(self._order, np.array(labeling, np.int64), kept=self._asked, summed=self._summed_count)
        buckets.advance()
        messages = buckets.remaining_messages()
        scopes = np.split(messages.variables, messages.scope_at[1:])
        tables = np.split(messages.values, messages.table_at)[1:]
        for scope, table in zip(scopes[:-1], tables, strict=True):
            yield scope, table.reshape(self._model.labels[scope])


def _without_tables(label_counts: Array, scope_at: Array, variables: Array) -> TabularModel:
    """Make a model that has only scopes, which is all that planning looks at."""
    return make_tabular(label_counts, scope_at, variables, np.zeros(len(scope_at) - 1), np.empty(0))


def _best_order(model: TabularModel, eliminated: Array, kept: Array, most_entries: float) -> Order:
    """Find a good order for some variables, with others kept and the rest fixed. It is cut short if none fits."""
    is_kept = np.zeros(len(model.labels), bool)
    is_kept[kept] = True
    planner = Planner(model, is_kept)
    free = np.append(eliminated, kept)
    rng = np.random.default_rng(0)
    best = planner.order(free, most_entries, STOP, rng)
    if len(best.variables) < len(eliminated):
        return best
    for _ in range(_ORDERS_TRIED - 1):
        if elimination_work(model, best) < _CHEAP_WORK_ENTRIES + 1000 * len(free):
            break
        order = planner.order(free, most_entries, STOP, rng)
        if len(order.variables) == len(eliminated) and elimination_work(model, order) < elimination_work(model, best):
            best = order
    return best


def _tables(arrays: FactorArrays, factors: Array, unaries: Sequence[tuple[int, Array]]) -> tuple[Array, Array]:
    """Find a float64 table for each factor and unary: where it starts, and the pool. The model's own pool may serve."""
    pools = [arrays.values]
    size = len(arrays.values)
    function_at = arrays.function_at.copy()
    for batch in arrays.batches(factors[arrays.kinds[factors] != Kind.TABLE]):
        tables = arrays.tables(batch)
        function_at[batch.factors] = size + tables[0].size * np.arange(len(tables))
        pools.append(tables.ravel())
        size += tables.size
    unary_at = size + offsets_of(np.array([len(costs) for _, costs in unaries], np.int64))[:-1]
    pools += [costs for _, costs in unaries]
    values = arrays.values if len(pools) == 1 else np.concatenate(pools, dtype=np.float64)
    return np.append(function_at[factors], unary_at), values
