"""Reading CNF and both dialects of WCNF. Factor k is clause k, from 0, and variable i is the literal i + 1."""

from __future__ import annotations

import math
import re
import warnings
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mapinterop import FactorGraph, FormatError, MapinteropWarning, OptionError, Sparse
from mapinterop.plugin import (
    Array,
    FactorArrays,
    Kind,
    Tokens,
    check_variable_count,
    offsets_of,
    plain_text,
    read_bytes,
)

_COMMENT = re.compile(rb"(?m)^[ \t]*c.*")
_HEADER = re.compile(rb"\s*p[ \t]+(w?cnf)\b(.*)")
_END_MARK = re.compile(rb"(?m)^%\s*(?:0\s*)?\Z")  # SATLIB's files end so.

# The mark h of a hard clause is replaced by this number, which is neither a weight nor a literal.
_HARD_MARK = re.compile(rb"h(?<!\Sh)(?!\S)")
_HARD = -0.0625

_EXACT_BELOW = 2**53

# A clause of up to so many literals is a table, which clauses with the same signs and weight share.
_LONGEST_TABLE = 4


class _Header(NamedTuple):
    is_weighted: bool = True
    variables: int | None = None
    clauses: int | None = None
    top: int | None = None  # the weight from which a clause is hard


class _Clauses(NamedTuple):
    weights: Array  # by clause
    owners: Array  # by literal, its clause
    literals: Array


def read_clauses(path: Path, meaning: str, needs_header: bool) -> FactorGraph:
    """Read a file. `meaning` says whether the clauses of a CNF file are "soft" or "hard"."""
    if meaning not in ("soft", "hard"):
        raise OptionError(f"clauses must be soft or hard, not {meaning!r}")
    text = plain_text(read_bytes(path)).removesuffix(b"\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = _END_MARK.sub(b"", _COMMENT.sub(b"", text))
    found = _HEADER.match(text)
    if found is None and (needs_header or not text.strip()):
        raise FormatError("line 1: expected the header, as in 'p cnf 3 2' for 3 variables and 2 clauses")
    header = _Header() if found is None else _read_header(text, found)
    if header.is_weighted and meaning == "hard":
        raise OptionError("clauses='hard' is for CNF; a WCNF file says itself which clauses are hard")
    start = found.end() if found else 0
    if found is None:
        text = _HARD_MARK.sub(b"%r" % _HARD, text)
    tokens = Tokens(text, start)
    clauses = _split(path, tokens, header, math.inf if meaning == "hard" else 1.0)
    count = int(np.abs(clauses.literals).max(initial=0)) if header.variables is None else header.variables
    try:
        check_variable_count(count, len(tokens))
    except FormatError as error:
        raise FormatError(f"line {1 + text.count(10, 0, start)}: {error}") from None
    return FactorGraph.from_arrays(_as_factors(count, clauses))


def _read_header(text: bytes, found: re.Match[bytes]) -> _Header:
    is_weighted = found[1] == b"wcnf"
    tokens = Tokens(text, found.start(2), found.end(2))
    line = 1 + text.count(10, 0, found.start(1))
    if len(tokens) not in ((2, 3) if is_weighted else (2,)):
        form = "p wcnf VARIABLES CLAUSES TOP" if is_weighted else "p cnf VARIABLES CLAUSES"
        raise FormatError(f"line {line}: the header must be '{form}', on a line of its own")
    variables, clauses = tokens.counts(0, 2, "the numbers of variables and of clauses").tolist()
    if len(tokens) == 3 and not (0 <= tokens.numbers[2] < 1e300 and tokens.numbers[2].is_integer()):
        raise tokens.unexpected(2, "the weight of hard clauses, a whole number")
    return _Header(is_weighted, variables, clauses, _exact(tokens, 2) if len(tokens) == 3 else None)


def _exact(tokens: Tokens, index: int) -> int:
    return int(Decimal(tokens.text(index).lower().replace("d", "e")))


def _split(path: Path, tokens: Tokens, header: _Header, usual_weight: float) -> _Clauses:
    """Cut the words into clauses, and check them."""
    numbers = tokens.numbers
    is_end = numbers == 0
    if header.is_weighted:
        # In a run of zeros, ends of clauses and weights of 0 take turns. The file's first word is a weight.
        places = np.arange(len(numbers))
        is_end &= (places - np.maximum.accumulate(np.where(is_end, -2, places))) % 2 == 1
    ends = np.flatnonzero(is_end)
    starts = np.append(0, ends + 1)
    is_weight = np.zeros(len(numbers), bool)
    is_weight[starts[starts < len(numbers)]] = header.is_weighted

    most = header.variables if header.variables is not None else _EXACT_BELOW - 1
    is_valid = np.where(
        is_weight,
        ((numbers >= 0) & (numbers < 1e300)) | ((numbers == _HARD) & (header.variables is None)),
        (np.abs(numbers) <= most) & (numbers == np.floor(numbers)),
    )
    if not is_valid.all():
        wrong = int(is_valid.argmin())
        if numbers[wrong] == _HARD:
            raise tokens.error(wrong, "the clause before this h has no 0 at its end; add one")
        literal = "a literal or 0" if header.variables is None else f"a literal from -{most} to {most}, or 0"
        raise tokens.unexpected(wrong, "a weight of at least 0" if is_weight[wrong] else literal)
    if starts[-1] < len(numbers):
        raise tokens.unexpected(len(numbers), "the 0 at the end of the last clause")
    if header.clauses is not None and len(ends) < header.clauses:
        raise tokens.unexpected(len(numbers), f"all {header.clauses} clauses are there, after {len(ends)}")
    if header.clauses is not None and len(ends) > header.clauses:
        place = f"{path}: line {tokens.line(starts[header.clauses])}"
        message = f"{place}: the header counts {header.clauses} clauses, but there are {len(ends)}; all are read"
        warnings.warn(message, MapinteropWarning, stacklevel=2)

    weights = (
        _weights(path, tokens, starts[:-1], header.top) if header.is_weighted else np.full(len(ends), usual_weight)
    )
    is_literal = ~is_weight & ~is_end
    return _Clauses(weights, np.cumsum(is_end)[is_literal], numbers[is_literal].astype(np.int64))


def _weights(path: Path, tokens: Tokens, places: Array, top: int | None) -> Array:
    """Read the weights at these places. Those of hard clauses become +inf."""
    weights = tokens.numbers[places]
    is_hard = weights == _HARD
    if top is not None:
        is_hard = weights >= float(top)
        if top >= _EXACT_BELOW:
            # Floats cannot tell these weights from the top one.
            for clause in np.flatnonzero(weights == float(top)).tolist():
                is_hard[clause] = _exact(tokens, places[clause]) >= top
    with np.errstate(over="ignore"):
        if weights[~is_hard].sum() > _EXACT_BELOW:
            message = f"{path}: the weights add up to more than 2^53, so energies are rounded to 16 digits"
            warnings.warn(message, MapinteropWarning, stacklevel=2)
    return np.where(is_hard, math.inf, weights)


def _as_factors(count: int, clauses: _Clauses) -> FactorArrays:
    """Make a factor for each clause. Its positive literals come first, so that few distinct functions serve all."""
    weights, owners, literals = clauses
    order = np.lexsort((literals, np.abs(literals), owners))
    owners = owners[order]
    literals = literals[order]
    is_same_variable = np.append(False, (np.diff(owners) == 0) & (np.diff(np.abs(literals)) == 0))[: len(owners)]
    is_opposite = is_same_variable & (np.diff(literals, prepend=0) != 0)
    # A clause with a literal and its opposite is always true. It stays as a constant of 0, to keep the numbering.
    is_true = np.bincount(owners[is_opposite], minlength=len(weights)) > 0
    weights = np.where(is_true, 0.0, weights)
    kept = np.flatnonzero(~is_same_variable & ~is_true[owners])
    kept = kept[np.lexsort((literals[kept] < 0, owners[kept]))]
    lengths = np.bincount(owners[kept], minlength=len(weights))
    negatives = np.bincount(owners[kept], literals[kept] < 0, len(weights)).astype(np.int64)

    patterns, which = np.unique(
        np.column_stack([lengths, negatives, weights.view(np.int64)]), axis=0, return_inverse=True
    )
    pattern_weights = patterns[:, 2].copy().view(np.float64)
    is_table = patterns[:, 0] <= _LONGEST_TABLE
    table_at = offsets_of(1 << patterns[is_table, 0])
    values = np.zeros(table_at[-1])
    values[table_at[:-1] + (1 << patterns[is_table, 1]) - 1] = pattern_weights[is_table]
    custom = [
        Sparse([np.arange(length) >= length - negated], [weight])
        for (length, negated, _), weight in zip(patterns[~is_table].tolist(), pattern_weights[~is_table], strict=True)
    ]
    # The patterns ascend by length, so the tables come first.
    function_at = np.append(table_at[:-1], np.arange(len(custom)))
    return FactorArrays(
        label_counts=np.full(count, 2),
        scope_at=offsets_of(lengths),
        variables=np.abs(literals[kept]) - 1,
        kinds=np.where(is_table, Kind.TABLE, Kind.CUSTOM)[which.ravel()],
        function_at=function_at[which.ravel()],
        values=values,
        custom=tuple(custom),
    )
