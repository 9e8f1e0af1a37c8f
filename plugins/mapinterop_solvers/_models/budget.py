"""The one place that says when a formula may become a table, and when shared tables may be copied."""

from __future__ import annotations

from mapinterop.plugin import FactorArrays

_NEW_ENTRIES = 2**25  # 256 MiB in float64
_MOST_ENTRIES = 2**27
_STORED_SHARE = 1.5  # a model can afford about as much again as it has stored
_UNSHARED_ENTRIES = 2**23
_ENTRIES_PER_SLOT = 16  # the indices of the tabular model, and of the work on it, for each place in a scope

SMALL_TABLE = 2**8  # entries; two unlike formulas on a pair are worth one table of this size
CACHED_ENTRIES = 2**20  # formulas that fit a vector are faster as tables, while all of those stay in cache
PROGRAM_ENTRIES = 2**20  # each takes about half a kilobyte as a column of a linear program
CLUSTER_ENTRIES = 2**23  # with the factors' own; each is held several times over
CLAUSE_ENTRIES = 2**21  # each may become a clause
SOFT_ENTRIES = 2**24  # read in one pass; only tables have soft minima


class TableBudget:
    """How many table entries a solve may make, beyond one copy of the tables that the model stores."""

    def __init__(self, entries: float) -> None:
        self._left = entries

    @classmethod
    def for_model(cls, arrays: FactorArrays) -> TableBudget:
        return cls(min(_MOST_ENTRIES, _NEW_ENTRIES + _STORED_SHARE * (len(arrays.values) + len(arrays.values32))))

    def allows(self, entries: float) -> bool:
        """For tables that are dropped again."""
        return entries <= self._left

    def take(self, entries: float) -> bool:
        """For tables that stay. Says whether they fit."""
        fits = self.allows(entries)
        self._left -= entries if fits else 0
        return fits

    def allows_tabular(self, entries: float, slots: int) -> bool:
        return self.allows(entries + _ENTRIES_PER_SLOT * slots)


def may_unshare(entries: float, stored: int) -> bool:
    """Whether each factor may get a table of its own. Presolve holds several such copies at once."""
    return entries <= max(_UNSHARED_ENTRIES, _STORED_SHARE * stored)


def excerpt_entries(stored: int, copied: int) -> float:
    """The room for excerpts of tables with `stored` entries. It is far less where those are used without a copy."""
    return min(_MOST_ENTRIES, max(CACHED_ENTRIES, 0.25 * stored + 0.75 * min(stored, copied)))


def is_worth_a_copy(stored: int, share_removed: float) -> bool:
    """Whether a reduction should be made, which copies all tables."""
    return stored <= _UNSHARED_ENTRIES or share_removed >= 0.03
