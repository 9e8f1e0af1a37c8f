"""Recognising a matching among tables and sums, and its pairwise costs in the layout that its methods walk."""

from __future__ import annotations

from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.indices import inverse
from _mapinterop_runtime.signatures import Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of, windows
from mapinterop_solvers._models.tabular import arrays_of
from mapinterop_solvers._rules.model import Formulated, RuleModel

# The place of a cell that takes none, such as "unmatched".
NOWHERE = -1

# Each table is seen from both of its variables. A link's costs for a cell of its own variable start at `offset` in that
# cell's row, and `back` is the same for the link from the other variable.
LINK = np.dtype([(name, "i8") for name in ("other", "offset", "back")])


class Matching(NamedTuple):
    """Variables whose cells take places, of which each has room for one. All other costs are unary or pairwise.

    A cell's row has its cost with every cell of every neighbour of its variable.
    """

    label_at: Int64s
    owners: Int64s  # by cell, its variable
    places: Int64s  # by cell
    place_count: int
    link_at: Int64s  # by variable
    links: Annotated[Array, LINK]
    row_at: Int64s  # by cell

    @property
    def is_linear(self) -> bool:
        return len(self.links) == 0

    @property
    def entries(self) -> int:
        """The length of all rows."""
        return int(self.row_at[-1])


def matching_in(formulated: Formulated) -> Matching | None:
    """Find the matching that a model is, or return None: each sum must let at most one of its own cells be taken."""
    tables, sums = formulated.model
    records = sums.records
    count = len(tables.labels)
    if len(records) == 0 or count != formulated.visible or np.diff(tables.scope_at).max() > 2:
        return None
    are_places = (records["slope"] == inf) & (records["high"] == 1) & (records["low"] <= 1)
    if not (are_places.all() and (sums.entry_weights == 1).all() and np.diff(sums.cell_entry_at).max() == 1):
        return None
    places = np.full(tables.label_at[-1], NOWHERE)
    places[sums.entry_cells] = sums.term_owners[sums.entry_terms]
    owners = np.arange(count).repeat(tables.labels)
    # Places that must be taken are no further constraint if the variables without a way out fill all places anyway.
    has_way_out = np.bincount(owners, (places == NOWHERE) & (formulated.model.unaries() < inf)) > 0
    if (records["low"] > np.maximum(0, records["least"])).any() and np.count_nonzero(~has_way_out) < len(records):
        return None

    ends = tables.variables[count:]
    order = np.argsort(ends, kind="stable")
    link_at = offsets_of(np.bincount(ends, minlength=count))
    links = np.empty(len(ends), LINK)
    links["other"] = ends[order ^ 1]
    offsets = offsets_of(tables.labels[links["other"]])
    links["offset"] = offsets[:-1] - offsets[link_at[ends[order]]]
    links["back"] = links["offset"][inverse(order)[order ^ 1]]
    row_at = offsets_of(np.diff(offsets[link_at])[owners])
    return Matching(tables.label_at, owners, places, len(records), link_at, links, row_at)


def rows_of(matching: Matching, model: RuleModel, dtype: type, cap: float, same_place: float) -> Array:
    """Copy the pairwise costs into rows. None is above the cap, and two cells in one place cost `same_place`."""
    tables = model.tables
    count = len(tables.labels)
    link_of_slot = inverse(np.argsort(tables.variables[count:], kind="stable"))
    rows: Array = np.empty(matching.entries, dtype)
    arrays = arrays_of(tables)
    for batch in arrays.batches(np.flatnonzero(np.diff(tables.scope_at) == 2)):
        checkpoint()
        cells = [tables.label_at[batch.scopes[:, axis], None] + np.arange(batch.shape[axis]) for axis in (0, 1)]
        places = matching.places[cells[0]][:, :, None]
        costs = arrays.tables(batch).clip(max=cap)
        costs[(places == matching.places[cells[1]][:, None]) & (places != NOWHERE)] = same_place
        for axis, oriented in enumerate((costs, costs.transpose(0, 2, 1))):
            links = link_of_slot[tables.scope_at[batch.factors] - count + axis]
            starts = matching.row_at[cells[axis]] + matching.links["offset"][links, None]
            windows(rows, batch.shape[1 - axis])[starts] = oriented
    return rows
