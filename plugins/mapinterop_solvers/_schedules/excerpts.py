"""Which sends go through an excerpt of their table, and the room for those."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import first_of_equals, joined
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._factors.excerpt import EXCERPT, MARGIN, ROWS_PER_MASK, SOURCE, Excerpts
from mapinterop_solvers._factors.reaches import LANES, Tables, find_reaches
from mapinterop_solvers._models.budget import excerpt_entries
from mapinterop_solvers._models.packed import TABLE, Packed, aligned_empty
from mapinterop_solvers._models.packing import Packing
from mapinterop_solvers._schedules.sends import EXCERPT_FORM, TWO_VECTORS_FORM

EXCERPTS_AHEAD = 2  # the list of excerpts has this many to spare
_FEWEST_ROWS, _FEWEST_ENTRIES, _MOST_LABELS = 8, 256, 2**12
_LARGEST_SHARE = 0.35  # of a table's rows
_WORK_PER_SEND, _WORK_PER_CHECK = 150, 150  # in table entries
_LEAST_SAVING, _LEAST_SAVED = 0.15, 2**17  # as a share of an iteration's work, and in table entries
_SAMPLES = 16
_RETRY_FACTOR = 8


class _Candidates(NamedTuple):
    places: Array  # in the list of sends
    senders: Array  # their numbers of labels
    receivers: Array
    to_v: Array
    tables: Tables


class ExcerptPlan:
    """`sends` and `excerpts` are for the kernel, which turns a send back to its whole table if the excerpt is full."""

    def __init__(self, packing: Packing, visits: Array, sends: Array) -> None:
        p = packing.packed
        self.sends, self._places, self._iterations, self._next_try = sends, np.empty(0, np.int64), 0, 1
        self.excerpts = Excerpts(None, None, None, None)
        if len(p.lanes) == LANES and not p.has_distances:
            self.excerpts = Excerpts(np.empty(0, EXCERPT), np.empty(0, SOURCE), self._places, p.tables[:0])
            if LANES < p.nodes["labels"].max() <= _MOST_LABELS:
                self._make_if_they_pay(p, visits, excerpt_entries(packing.entries, len(p.tables)))

    def advance(self) -> None:
        """Get ready for the next iteration. The first takes whole tables; full excerpts get ever rarer new tries."""
        if self._iterations == self._next_try and len(self._places):
            self.sends["form"][self._places] = EXCERPT_FORM
            self.sends["table"][self._places] = np.arange(len(self._places))
            self._next_try *= _RETRY_FACTOR
        self._iterations += 1

    def _make_if_they_pay(self, p: Packed, visits: Array, room: float) -> None:
        chosen, work = _candidates(p, visits, self.sends)
        sizes, least_saved = chosen.senders * chosen.receivers, max(_LEAST_SAVED, _LEAST_SAVING * work)
        entries = int(sizes.sum())
        room -= int((chosen.senders + 3 * chosen.receivers + 2 * LANES).sum())  # for reaches, a row and the diagonal
        if entries <= least_saved or room <= 0:
            return
        most_rows = 1 + (min(_LARGEST_SHARE, room / entries) * chosen.senders).astype(np.int64)
        sample = np.searchsorted(np.cumsum(sizes), (np.arange(_SAMPLES) + 0.5) * (entries / _SAMPLES))
        needed, copied = _rows_that_matter(p, visits, self.sends, chosen, sample)
        saved = 1 - np.minimum(copied, most_rows[sample]) / chosen.senders[sample] - _WORK_PER_CHECK / sizes[sample]
        if entries * np.mean(saved * (needed <= most_rows[sample])) > least_saved:
            self.excerpts = _empty_excerpts(p, self.sends, chosen, most_rows)
            self.sends, self._places = joined([self.sends]), chosen.places


def _candidates(p: Packed, visits: Array, sends: Array) -> tuple[_Candidates, int]:
    """Also returns the work of all sends."""
    receivers = np.repeat(p.nodes["labels"][visits["node"]].astype(np.int64), visits["end"] - visits["first"])
    senders, forms = sends["senders"][: len(receivers)].astype(np.int64), sends["form"][: len(receivers)]
    sizes, is_whole = senders * receivers, (forms == TABLE) | (forms == TWO_VECTORS_FORM)
    places = np.flatnonzero(is_whole & (senders >= _FEWEST_ROWS) & (sizes >= _FEWEST_ENTRIES))
    senders, receivers, to_v = senders[places], receivers[places], sends["to_v"][places]
    tables = Tables(sends["table"][places], np.where(to_v, receivers, senders), np.where(to_v, senders, receivers))
    return _Candidates(places, senders, receivers, to_v, tables), int(sizes.sum()) + _WORK_PER_SEND * len(sizes)


def _rows_that_matter(p: Packed, visits: Array, sends: Array, chosen: _Candidates, sample: Array) -> Array:
    """How many, without and with the margin. A sender's weighted belief stands in for what it will send."""
    tables, senders, places = chosen.tables.take(sample), chosen.senders[sample, None], chosen.places[sample]
    reaches_at = offsets_of(tables.room_for_reaches)
    reaches = np.empty(reaches_at[-1], p.tables.dtype)
    find_reaches(p, tables, reaches_at, reaches)
    rows = np.arange(senders.max())
    labels, weights = np.minimum(rows, senders - 1), visits["weight"][np.searchsorted(visits["end"], places, "right")]
    x = weights[:, None] * p.beliefs[sends["share"][places, None].astype(np.int64) * LANES + labels]
    reaches = reaches[(reaches_at[:-1] + chosen.to_v[sample] * tables.rows)[:, None] + labels]
    best = np.arange(len(sample)), np.argmin(x + reaches, axis=1)
    limits = x[best] + np.outer((1, 1 + MARGIN), reaches[best])
    return np.asarray(((x <= limits[..., None]) & (x < inf) & (rows < senders)).sum(axis=-1))


def _empty_excerpts(p: Packed, sends: Array, chosen: _Candidates, most_rows: Array) -> Excerpts:
    """Each is made at its first use."""
    places, senders, receivers, to_v, tables = chosen
    first, count = first_of_equals(*tables), len(places)
    leads = first == np.arange(count)
    reaches_at = offsets_of(tables.room_for_reaches * leads)
    copies_at = _padded(reaches_at[-1]) + offsets_of(_padded((most_rows + (senders == receivers)) * receivers))
    masks_at = offsets_of((senders + ROWS_PER_MASK - 1) // ROWS_PER_MASK)
    records, sources = np.zeros(count + EXCERPTS_AHEAD, EXCERPT), np.zeros(count, SOURCE)
    records["reach"], records["at"][:count], records["listed"][:count] = inf, copies_at[:-1], masks_at[:-1]
    strides = np.where(tables.columns < p.long_row, tables.columns, _padded(tables.columns))
    sources["table"], sources["form"], sources["most_rows"] = tables.at, sends["form"][places], most_rows
    sources["down"], sources["across"] = np.where(to_v, 1, strides), np.where(to_v, strides, 1)
    sources["reaches"] = reaches_at[first] + to_v * tables.rows
    # A send reads on to the end of a strip of four rows, and must meet no NaN there.
    entries = aligned_empty(int(copies_at[-1] + 4 * receivers.max()) + 2 * LANES, p.tables.dtype)
    entries[:] = 0
    find_reaches(p, tables.take(leads), reaches_at[:-1][leads], entries)
    return Excerpts(records, sources, np.zeros(masks_at[-1], np.int64), entries)


def _padded(counts: Array) -> Array:
    return np.asarray(counts + LANES - 1 & -LANES)
