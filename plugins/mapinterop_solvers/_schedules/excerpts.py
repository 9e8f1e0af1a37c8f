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
# Smaller tables than these gain nothing from an excerpt, and a model with more labels than this gets none.
_FEWEST_ROWS = 8
_FEWEST_ENTRIES = 256
_MOST_LABELS = 2**12
# An excerpt has room for at most this share of its table's rows.
_LARGEST_SHARE = 0.35
# Beside its table, a send and the check of an excerpt each take as long as so many entries.
_WORK_PER_SEND = 150
_WORK_PER_CHECK = 150
# Excerpts are made only if they save this share of an iteration's work, and so many entries.
_LEAST_SAVED_SHARE = 0.15
_LEAST_SAVED_ENTRIES = 2**17
# The saving is estimated from so many sends.
_SAMPLES = 16
# An excerpt that was full is tried again after so many times the iterations until the last try.
_RETRY_FACTOR = 8


class _Candidates(NamedTuple):
    places: Array  # in the list of sends
    senders: Array  # their numbers of labels
    receivers: Array
    to_v: Array
    tables: Tables


class ExcerptPlan:
    """The sends and the excerpts for the kernel, which turns a send back to its whole table if its excerpt is full."""

    def __init__(self, packing: Packing, visits: Array, sends: Array) -> None:
        packed = packing.packed
        self.sends = sends
        self._places = np.empty(0, np.int64)
        self._iterations = 0
        self._next_try = 1
        self.excerpts = Excerpts(None, None, None, None)
        if len(packed.lanes) == LANES and not packed.has_distances:
            self.excerpts = Excerpts(np.empty(0, EXCERPT), np.empty(0, SOURCE), self._places, packed.tables[:0])
            if LANES < packed.nodes["labels"].max() <= _MOST_LABELS:
                self._make_if_they_pay(packed, visits, excerpt_entries(packing.entries, len(packed.tables)))

    def advance(self) -> None:
        """Get ready for the next iteration. The first takes whole tables; full excerpts get ever rarer new tries."""
        if self._iterations == self._next_try and len(self._places):
            self.sends["form"][self._places] = EXCERPT_FORM
            self.sends["table"][self._places] = np.arange(len(self._places))
            self._next_try *= _RETRY_FACTOR
        self._iterations += 1

    def _make_if_they_pay(self, packed: Packed, visits: Array, room: float) -> None:
        """Make the excerpts, within this room, if a sample of the sends says that they save enough."""
        chosen, work = _candidates(packed, visits, self.sends)
        sizes = chosen.senders * chosen.receivers
        least_saved = max(_LEAST_SAVED_ENTRIES, _LEAST_SAVED_SHARE * work)
        entries = int(sizes.sum())
        room -= int((chosen.senders + 3 * chosen.receivers + 2 * LANES).sum())  # for reaches, a row and the diagonal
        if entries <= least_saved or room <= 0:
            return
        most_rows = 1 + (min(_LARGEST_SHARE, room / entries) * chosen.senders).astype(np.int64)
        sample = np.searchsorted(np.cumsum(sizes), (np.arange(_SAMPLES) + 0.5) * (entries / _SAMPLES))
        needed, copied = _rows_that_matter(packed, visits, self.sends, chosen, sample)
        saved = 1 - np.minimum(copied, most_rows[sample]) / chosen.senders[sample] - _WORK_PER_CHECK / sizes[sample]
        if entries * np.mean(saved * (needed <= most_rows[sample])) > least_saved:
            self.excerpts = _empty_excerpts(packed, self.sends, chosen, most_rows)
            self.sends = joined([self.sends])
            self._places = chosen.places


def _candidates(packed: Packed, visits: Array, sends: Array) -> tuple[_Candidates, int]:
    """List the sends whose tables are large enough for an excerpt. Also returns the work of all sends."""
    receivers = np.repeat(packed.nodes["labels"][visits["node"]].astype(np.int64), visits["end"] - visits["first"])
    senders = sends["senders"][: len(receivers)].astype(np.int64)
    forms = sends["form"][: len(receivers)]
    sizes = senders * receivers
    is_whole = (forms == TABLE) | (forms == TWO_VECTORS_FORM)
    places = np.flatnonzero(is_whole & (senders >= _FEWEST_ROWS) & (sizes >= _FEWEST_ENTRIES))
    senders = senders[places]
    receivers = receivers[places]
    to_v = sends["to_v"][places]
    tables = Tables(sends["table"][places], np.where(to_v, receivers, senders), np.where(to_v, senders, receivers))
    return _Candidates(places, senders, receivers, to_v, tables), int(sizes.sum()) + _WORK_PER_SEND * len(sizes)


def _rows_that_matter(packed: Packed, visits: Array, sends: Array, chosen: _Candidates, sample: Array) -> Array:
    """Count the rows that each sampled send would need, without and with the margin.

    A sender's weighted belief stands in for what it will send.
    """
    tables = chosen.tables.take(sample)
    senders = chosen.senders[sample, None]
    places = chosen.places[sample]
    reaches_at = offsets_of(tables.room_for_reaches)
    reaches = np.empty(reaches_at[-1], packed.tables.dtype)
    find_reaches(packed, tables, reaches_at, reaches)
    rows = np.arange(senders.max())
    labels = np.minimum(rows, senders - 1)
    weights = visits["weight"][np.searchsorted(visits["end"], places, "right")]
    x = weights[:, None] * packed.beliefs[sends["share"][places, None].astype(np.int64) * LANES + labels]
    reaches = reaches[(reaches_at[:-1] + chosen.to_v[sample] * tables.rows)[:, None] + labels]
    best = np.arange(len(sample)), np.argmin(x + reaches, axis=1)
    limits = x[best] + np.outer((1, 1 + MARGIN), reaches[best])
    return np.asarray(((x <= limits[..., None]) & (x < inf) & (rows < senders)).sum(axis=-1))


def _empty_excerpts(packed: Packed, sends: Array, chosen: _Candidates, most_rows: Array) -> Excerpts:
    """Allocate the excerpts, and find their tables' reaches. Each is filled at its first use."""
    places, senders, receivers, to_v, tables = chosen
    first = first_of_equals(*tables)
    count = len(places)
    leads = first == np.arange(count)
    reaches_at = offsets_of(tables.room_for_reaches * leads)
    copies_at = _padded(reaches_at[-1]) + offsets_of(_padded((most_rows + (senders == receivers)) * receivers))
    masks_at = offsets_of((senders + ROWS_PER_MASK - 1) // ROWS_PER_MASK)
    records = np.zeros(count + EXCERPTS_AHEAD, EXCERPT)
    sources = np.zeros(count, SOURCE)
    records["reach"] = inf
    records["at"][:count] = copies_at[:-1]
    records["listed"][:count] = masks_at[:-1]
    strides = np.where(tables.columns < packed.long_row, tables.columns, _padded(tables.columns))
    sources["table"] = tables.at
    sources["form"] = sends["form"][places]
    sources["most_rows"] = most_rows
    sources["down"] = np.where(to_v, 1, strides)
    sources["across"] = np.where(to_v, strides, 1)
    sources["reaches"] = reaches_at[first] + to_v * tables.rows
    # A send reads on to the end of a strip of four rows, and must meet no NaN there.
    entries = aligned_empty(int(copies_at[-1] + 4 * receivers.max()) + 2 * LANES, packed.tables.dtype)
    entries[:] = 0
    find_reaches(packed, tables.take(leads), reaches_at[:-1][leads], entries)
    return Excerpts(records, sources, np.zeros(masks_at[-1], np.int64), entries)


def _padded(counts: Array) -> Array:
    return np.asarray(counts + LANES - 1 & -LANES)
