"""A model cut down to some of its labels."""

from __future__ import annotations

import numpy as np

from _mapinterop_elimination.tabular import TabularModel, make_tabular
from _mapinterop_runtime.arrays import sizes_of
from _mapinterop_runtime.indices import first_of_equals, ragged_range
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.budget import may_unshare
from mapinterop_solvers._models.formulas import TABLE
from mapinterop_solvers._models.tabular import cost_of, table_sizes


def can_restrict(model: TabularModel) -> bool:
    """Tell whether a `Restriction` would fit in memory. It gives each factor a table of its own."""
    return may_unshare(table_sizes(model).sum(), len(model.values))


class Restriction:
    """A reduction to some of the labels. Its `model` has the variables that keep two or more, and one table per scope.

    Factor v of that is variable v's unary, the next is a constant, and the tables' scopes ascend. Formulas come last.
    They depend on the labels' numbers, so their variables keep all labels, and the dead ones get the unary cost +inf.
    """

    def __init__(self, source: TabularModel, alive: Array, keeps_single_labels: bool = False) -> None:
        """`alive` is a mask of the source's labels, in which every variable must keep one."""
        self._source_at = source.label_at[:-1]
        is_free = np.add.reduceat(alive, self._source_at, dtype=np.int64) > 1
        free_variables = np.bincount(source.owners, is_free[source.variables], len(source.kinds))
        stays_formula = (source.kinds != TABLE) & (free_variables > 1)
        in_formula = np.zeros(len(source.labels), bool)
        in_formula[source.variables[stays_formula[source.owners]]] = True
        is_kept = alive | np.repeat(in_formula, source.labels)

        checkpoint()
        counts = np.add.reduceat(is_kept, self._source_at, dtype=np.int64)
        self._kept_at = offsets_of(counts)
        self._kept = np.flatnonzero(is_kept) - np.repeat(self._source_at, counts)
        self._stays = stays = (counts > 1) | in_formula | keeps_single_labels
        labels = counts[stays]
        renumbered = np.cumsum(stays) - 1

        # A formula that does not stay has at most one free variable, and goes into a unary or the constant.
        is_axis = np.where(source.kinds[source.owners] == TABLE, stays[source.variables], is_free[source.variables])
        slots = np.flatnonzero(is_axis & ~stays_formula[source.owners])
        slots = slots[np.argsort(source.owners[slots] * len(stays) + source.variables[slots], kind="stable")]
        slots_at = offsets_of(np.bincount(source.owners[slots], minlength=len(source.kinds)))
        checkpoint()
        targets, orders, variables = _merged_scopes(slots_at, renumbered[source.variables[slots]], len(labels))
        sizes = sizes_of(labels, offsets_of(orders), variables).astype(np.int64)

        checkpoint()
        formulas = np.flatnonzero(stays_formula)
        table_at = offsets_of(np.append(sizes, np.full(len(formulas), 2)))
        values = np.zeros(table_at[-1])
        offsets = np.empty(sizes.max(), np.int64)
        values[: labels.sum()][~alive[is_kept & np.repeat(stays, source.labels)]] = np.inf
        values[sizes.sum() :] = source.values[source.table_at[formulas, None] + [0, 1]].ravel()
        places = np.where(stays_formula, -1, table_at[targets])
        first_alive = np.flatnonzero(alive)[offsets_of(np.add.reduceat(alive, self._source_at, dtype=np.int64))[:-1]]
        _add_factors(
            source, self._kept_at, self._kept, slots_at, slots, places, first_alive - self._source_at, values, offsets
        )
        formula_orders = np.diff(source.scope_at)[formulas]
        formula_variables = source.variables[ragged_range(source.scope_at[formulas], formula_orders)]
        self.model = make_tabular(
            labels=labels,
            scope_at=offsets_of(np.append(orders, formula_orders)),
            variables=np.append(variables, renumbered[formula_variables]),
            table_at=table_at[:-1],
            values=values,
            kinds=np.append(np.full(len(orders), TABLE), source.kinds[formulas]),
        )

    def lift(self, labeling: Array) -> Array:
        """Turn a labeling of the restricted model into one of the source."""
        places = self._kept_at[:-1].copy()
        places[self._stays] += labeling
        return np.asarray(self._kept[places])

    def lift_fractions(self, fractions: Array, labels: int) -> Array:
        """Turn a relaxed solution of the restricted model into one for the source's `labels`."""
        counts = np.diff(self._kept_at)
        lifted = np.zeros(labels)
        kept = np.ones(len(self._kept))
        kept[np.repeat(self._stays, counts)] = fractions
        lifted[self._kept + np.repeat(self._source_at, counts)] = kept
        return lifted

    def project(self, labeling: Array) -> Array:
        """Turn a labeling of the source into one of the restricted model. A lost label becomes a nearby one."""
        kept = self._kept + np.repeat(self._source_at, np.diff(self._kept_at))
        places = np.searchsorted(kept, self._source_at + labeling).clip(max=self._kept_at[1:] - 1)
        return np.asarray(places - self._kept_at[:-1])[self._stays]


def _merged_scopes(scope_at: Array, variables: Array, count: int) -> tuple[Array, Array, Array]:
    """Merge equal scopes. Returns each scope's new factor, and the new factors' orders and variables."""
    orders = np.diff(scope_at)
    targets = np.full(len(orders), count)
    scopes = [np.arange(count)]
    new_orders = [np.repeat([1, 0], [count, 1])]
    for order in np.flatnonzero(np.bincount(orders)[1:]) + 1:
        factors = np.flatnonzero(orders == order)
        rows = variables[scope_at[factors, None] + np.arange(order)]
        if order == 1:
            targets[factors] = rows[:, 0]
            continue
        first = first_of_equals(*rows.T)
        leads = first == np.arange(len(first))
        targets[factors] = sum(map(len, new_orders)) + (np.cumsum(leads) - 1)[first]
        scopes.append(rows[leads].ravel())
        new_orders.append(np.full(len(scopes[-1]) // order, order))
    return targets, np.concatenate(new_orders), np.concatenate(scopes)


@stored_kernel
def _add_factors(
    model: TabularModel,
    kept_at: Int64s,
    kept: Int64s,
    slots_at: Int64s,
    slots: Int64s,
    places: Int64s,
    labeling: Int64s,
    values: Float64s,
    offsets: Int64s,
) -> None:
    """Add each factor that has a place to the table there. `labeling` has the labels of the fixed variables."""
    work = 0
    for factor in range(len(places)):
        place = places[factor]
        count = 1
        if model.kinds[factor] == TABLE:
            offsets[0] = model.table_at[factor]
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                variable = model.variables[slot]
                if kept_at[variable + 1] - kept_at[variable] == 1:
                    offsets[0] += model.strides[slot] * kept[kept_at[variable]]
            for k in range(slots_at[factor], slots_at[factor + 1]):
                first = kept_at[model.variables[slots[k]]]
                stride = model.strides[slots[k]]
                labels = kept_at[model.variables[slots[k]] + 1] - first
                for cell in range(count - 1, -1, -1):
                    base = offsets[cell]
                    for label in range(labels):
                        offsets[cell * labels + label] = base + stride * kept[first + label]
                count *= labels
            for cell in range(count):
                values[place + cell] += model.values[offsets[cell]]
        elif place >= 0 and slots_at[factor] == slots_at[factor + 1]:
            values[place] += cost_of(model, factor, labeling)
        elif place >= 0:
            variable = model.variables[slots[slots_at[factor]]]
            count = kept_at[variable + 1] - kept_at[variable]
            for label in range(count):
                labeling[variable] = kept[kept_at[variable] + label]
                values[place + label] += cost_of(model, factor, labeling)
        work = paced(work + 3 * count)
