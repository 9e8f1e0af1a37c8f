"""The one place that says when a formula may become a table, and when shared tables may be copied."""

from __future__ import annotations

from mapinterop.plugin import FactorArrays

# Any solve may make so many new table entries, which is 256 MiB in float64.
_NEW_ENTRIES = 2**25
# A large model can afford this multiple of what it has stored too, up to the most entries.
_STORED_FACTOR = 1.5
_MOST_ENTRIES = 2**27
# Presolve holds several copies of a model in which no table is shared, so such a model has at most so many entries.
_UNSHARED_ENTRIES = 2**23
# The indices of the tabular form, and of the work on it, take as much memory as so many entries for each slot.
_ENTRIES_PER_SLOT = 16
# Copying the tables of a large model pays if that removes at least this share of its labels or variables.
_WORTH_A_COPY = 0.03

SMALL_TABLE = 2**8  # entries; two unlike formulas on a pair are worth one table of this size
SMALL_RULE = 2**10  # entries; if no rule has more, all are faster as tables than as sums
PAIR_RULE_ENTRIES = 2**24  # rules on two variables are faster as tables, up to so many entries in all
RULE_ENTRIES = 2**18  # with more in all its rules, a model gets none of the methods for tables
CACHED_ENTRIES = 2**20  # formulas that fit a vector are faster as tables, while all of those stay in cache
PROGRAM_ENTRIES = 2**20  # each takes about half a kilobyte as a column of a linear program
CLUSTER_ENTRIES = 2**23  # with the factors' own; each is held several times over
CLAUSE_ENTRIES = 2**21  # each may become a clause
REGION_ENTRIES = 2**25  # in float32, with each table both ways round
MESSAGE_ENTRIES = 2**26  # copied in float64, to find the region that message passing leaves undecided
SOFT_ENTRIES = 2**24  # read in one pass; only tables have soft minima


class TableBudget:
    """How many table entries a solve may make, beyond one copy of the tables that the model stores."""

    def __init__(self, entries: float) -> None:
        self._left = entries

    @classmethod
    def for_model(cls, arrays: FactorArrays) -> TableBudget:
        return cls(min(_MOST_ENTRIES, _NEW_ENTRIES + _STORED_FACTOR * (len(arrays.values) + len(arrays.values32))))

    def allows(self, entries: float) -> bool:
        """Tell whether there is room for tables that are dropped again."""
        return entries <= self._left

    def take(self, entries: float) -> bool:
        """Reserve room for tables that stay, and tell whether they fit."""
        if not self.allows(entries):
            return False
        self._left -= entries
        return True

    def allows_tabular(self, entries: float, slots: int) -> bool:
        """Tell whether there is room for a tabular form with so many entries and slots."""
        return self.allows(entries + _ENTRIES_PER_SLOT * slots)


def may_unshare(entries: float, stored: int) -> bool:
    """Tell whether each factor may get a table of its own, which makes `entries` in all."""
    return entries <= max(_UNSHARED_ENTRIES, _STORED_FACTOR * stored)


def excerpt_entries(stored: int, copied: int) -> float:
    """Work out the room for excerpts of tables with `stored` entries. It is far less if those are not copied."""
    return min(_MOST_ENTRIES, max(CACHED_ENTRIES, 0.25 * stored + 0.75 * min(stored, copied)))


def is_worth_a_copy(stored: int, share_removed: float) -> bool:
    """Tell whether a reduction should be made, although it copies all tables."""
    return stored <= _UNSHARED_ENTRIES or share_removed >= _WORTH_A_COPY
