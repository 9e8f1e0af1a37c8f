"""Reading a UAI model."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from mapinterop import FactorGraph, FormatError
from mapinterop.plugin import Array, FactorArrays, Kind, Tokens, offsets_of, plain_text, read_bytes, record_starts
from mapinterop_uai._conventions import FORBIDDEN, convention_for
from mapinterop_uai._text import cleaned, warn

_HEADER = re.compile(rb"(?:^|[\r\n])[ \t\f]*(MARKOV|BAYES)(?=\s*$|\s+\d|[ \t]*[\r\n])", re.IGNORECASE)
_HEADER_WITHIN = 2**16  # bytes of title and blank lines
_POTTS_SHORTHAND = -1
_OVERRIDE = "if the entries are logs or costs, say so with values='logs' or 'costs' (--values on the command line)"


def find_header(text: bytes) -> re.Match[bytes] | None:
    """The last one, since a title above it may start with the same word."""
    return next(reversed(list(_HEADER.finditer(text, 0, _HEADER_WITHIN))), None)


def read_model(path: Path, values: str | None, table_order: str | None) -> FactorGraph:
    convention, original = convention_for(path, values), plain_text(read_bytes(path))
    text = cleaned(original)
    header = find_header(text)
    if header is None:
        raise FormatError(_what_else_it_is(text))
    if title := text[: header.start(1)].strip():
        warn(path, f"skipped the text above the header, {title[:40].decode(errors='replace')!r}")
    tokens = Tokens(text, header.end())

    num_variables = tokens.count(0, "the number of variables")
    label_counts = tokens.counts(1, num_variables, f"{num_variables} label counts")
    for variable in np.flatnonzero(label_counts == 0)[:1]:
        raise tokens.error(1 + variable, f"variable {variable} has 0 labels; it needs at least 1")
    scope_at, variables, first_table = _read_scopes(tokens, 1 + num_variables, num_variables)
    sizes = _table_sizes(label_counts, scope_at, variables)
    table_at = _locate_tables(tokens, first_table, sizes, convention)
    if (end := table_at[-1]) < len(tokens):
        warn(path, f"line {tokens.line(end)}: ignored {len(tokens) - end} words after the last table")

    is_potts = tokens.numbers[table_at[:-1]] == _POTTS_SHORTHAND
    costs = _costs_in_place(tokens, table_at, convention)
    function_at = table_at[:-1] + 1 - first_table
    if convention == "weights" and values is None:
        _check_zero_tables(path, tokens, costs, table_at, sizes)
    if is_potts.any():
        potts_at = function_at[is_potts] - 1  # the size's place and the one number become (weight, equal)
        costs[potts_at], costs[potts_at + 1] = costs[potts_at + 1], 0.0
        function_at[is_potts] = potts_at

    kinds = np.where(is_potts, Kind.POTTS, Kind.TABLE)
    bayesian = header[1].upper() == b"BAYES" and (np.diff(scope_at) > 0).all()
    arrays = FactorArrays(
        label_counts=label_counts,
        scope_at=scope_at,
        variables=variables,
        kinds=kinds,
        function_at=function_at,
        values=costs,
    )
    model = FactorGraph.from_arrays(arrays, children=variables[scope_at[1:] - 1] if bayesian else None)
    if bayesian or table_order or b"# nbr" in original[:_HEADER_WITHIN]:
        from mapinterop_uai._table_orders import put_in_order

        put_in_order(path, original, arrays, bool(bayesian), table_order)
    return model


def _what_else_it_is(text: bytes) -> str:
    words = text[:_HEADER_WITHIN].split()
    if not words:
        return "the file is empty; a UAI model starts with MARKOV or BAYES"
    if b"/*" in text[:_HEADER_WITHIN]:
        return "this seems to be an Ergo file (no header, /* */ sections); convert it to UAI first"
    if words[0].upper() in (b"MPE", b"MAP", b"MMAP"):
        return "this seems to be a result file; give the model, and this file to `mapinterop evaluate` after it"
    if all(word.isdigit() for word in words):
        return (
            "this seems to be an evidence file; give the model, and this file with --evidence "
            "(if it is a model, add a first line MARKOV)"
        )
    return f"line 1: expected MARKOV or BAYES, found {words[0][:40].decode(errors='replace')!r}"


def _read_scopes(tokens: Tokens, at: int, num_variables: int) -> tuple[Array, Array, int]:
    """Offsets of the scopes, their variables, and the index of the first token after them."""
    num_factors = tokens.count(at, "the number of factors")
    first = at + 1
    if 3 * num_factors > len(tokens) - first:
        raise tokens.error(at, f"the file is too short for {num_factors} factors; it is cut short, or a count is wrong")
    starts = record_starts(tokens.numbers[first:], num_factors, head=1)
    if len(starts) <= num_factors:
        raise tokens.unexpected(first + starts[-1], f"the number of variables of factor {len(starts) - 1}")
    words = tokens.counts(first, starts[-1], "a variable number")
    is_variable = np.ones(len(words), bool)
    is_variable[starts[:-1]] = False
    for wrong in np.flatnonzero(is_variable & (words >= num_variables))[:1]:
        factor = np.searchsorted(starts, wrong) - 1
        raise tokens.error(
            first + wrong, f"factor {factor} names variable {words[wrong]}; the variables are 0 to {num_variables - 1}"
        )
    return starts - np.arange(len(starts)), words[is_variable], first + int(starts[-1])


def _table_sizes(label_counts: Array, scope_at: Array, variables: Array) -> Array:
    """In floating point, which cannot wrap around."""
    with np.errstate(over="ignore"):
        sizes = np.multiply.reduceat(np.append(label_counts[variables], 1.0), scope_at[:-1])
    return np.where(np.diff(scope_at) > 0, sizes, 1.0)


def _locate_tables(tokens: Tokens, first: int, sizes: Array, convention: str) -> Array:
    """The index of each table's size word, and the end of the last table."""
    numbers, end = tokens.numbers, len(tokens)
    table_at = first + offsets_of(np.minimum(sizes, end).astype(np.int64) + 1)
    if table_at[-1] <= end and (numbers[table_at[:-1]] == sizes).all():
        return table_at
    at = first
    for factor, size in enumerate(sizes.tolist()):
        shorthand = at < end and numbers[at] == _POTTS_SHORTHAND and convention == "logs"
        if not shorthand and not (at < end and numbers[at] == size):
            for garbled in np.flatnonzero(np.isnan(numbers[first:at]))[:1]:
                raise tokens.unexpected(first + garbled, "a table entry")
            raise tokens.unexpected(at, f"{size:.0f}, the table size of factor {factor} by its variables' label counts")
        if (after := at + 1 + (1 if shorthand else size)) > end:
            raise tokens.unexpected(end, f"the {size:.0f} entries of factor {factor} are complete")
        at = table_at[factor + 1] = int(after)
    return table_at


def _costs_in_place(tokens: Tokens, table_at: Array, convention: str) -> Array:
    """The tables as costs, in the tokens' own memory. The size words stay between them as unused values."""
    first, end = table_at[0], table_at[-1]
    tokens.numbers[table_at[:-1]] = 1.0
    costs = tokens.numbers[first:end]
    exact = {index - first: value for index, value in tokens.beyond_float.items() if first <= index < end}
    if convention == "weights":
        with np.errstate(divide="ignore", invalid="ignore"):
            np.log(costs, out=costs)
        for index, weight in exact.items():
            costs[index] = float(weight.ln()) if weight > 0 else math.nan
    else:
        for index in exact:
            costs[index] = math.nan if math.isinf(costs[index]) else costs[index]
    if convention != "costs":
        np.subtract(0.0, costs, out=costs)
    if convention != "weights":
        costs[costs == FORBIDDEN] = np.inf

    if not costs.min(initial=0.0) > -np.inf:
        index = first + int(np.argmin(costs > -np.inf))
        factor = np.searchsorted(table_at, index) - 1
        if convention == "weights" and re.fullmatch(r"-([\d.][\d.edED+-]*|inf)", tokens.word(index)):
            raise tokens.error(index, f"factor {factor} has the negative weight {tokens.word(index)}; {_OVERRIDE}")
        raise tokens.unexpected(index, f"a finite number in the table of factor {factor}")
    return costs


def _check_zero_tables(path: Path, tokens: Tokens, costs: Array, table_at: Array, sizes: Array) -> None:
    """A table of zero weights forbids everything, which nearly always means that the entries are no weights."""
    starts = table_at - table_at[0]
    if costs.max(initial=0.0) < np.inf:
        return
    zero_tables = np.flatnonzero(np.add.reduceat(costs == np.inf, starts[:-1], dtype=np.int64) == sizes)
    for factor in zero_tables[sizes[zero_tables] > 1][:1]:
        raise tokens.error(
            table_at[factor],
            f"all weights of factor {factor} are 0, so no labeling is possible; {_OVERRIDE}, or confirm 'weights'",
        )
    for factor in zero_tables[:1]:
        warn(path, f"the only weight of factor {factor} is 0, so no labeling is possible; {_OVERRIDE}")
