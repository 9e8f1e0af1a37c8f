"""Reading `.fg`. A table's first variable runs fastest, and an entry that is not listed is 0."""

from __future__ import annotations

import math
import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mapinterop import FactorGraph, FormatError
from mapinterop.plugin import Array, TableBuilder, Tokens, plain_text, read_bytes
from mapinterop_libdai._conventions import FORBIDDEN, sign_of


class _Factor(NamedTuple):
    variables: list[int]
    cells: Array
    costs: Array
    at: int


def read_model(path: Path, values: str | None) -> FactorGraph:
    sign = sign_of(values)
    tokens = Tokens(re.sub(rb"#[^\r\n]*", b"", plain_text(read_bytes(path)).removesuffix(b"\x1a")))
    counts: dict[int, int] = {}
    factors, at = [], 1
    for number in range(tokens.count(0, "the number of factors")):
        factor, at = _read_factor(tokens, at, number, counts, sign)
        factors.append(factor)
    if at < len(tokens):
        raise tokens.error(at, f"{len(tokens) - at} words follow the {len(factors)} factors; correct the first number")
    names = sorted(counts)
    numbers, builder = {name: number for number, name in enumerate(names)}, TableBuilder([counts[v] for v in names])
    unlisted = np.inf if sign is None else 0.0
    for factor in factors:
        try:
            builder.add([numbers[v] for v in factor.variables], partial(_fill, factor, unlisted), len(factor.cells))
        except FormatError as error:
            raise tokens.error(factor.at, str(error)) from None
    return FactorGraph.from_arrays(builder.arrays(), variable_names=None if names == list(range(len(names))) else names)


def _read_factor(
    tokens: Tokens, first: int, number: int, counts: dict[int, int], sign: float | None
) -> tuple[_Factor, int]:
    """Also returns where the next starts, and adds to the label counts."""
    order = tokens.count(first, f"the number of variables of factor {number}")
    head = tokens.counts(first + 1, 2 * order + 1, f"the variables, sizes and entries of factor {number}").tolist()
    variables, shape, listed, at = head[:order], head[order:-1], head[-1], first + 2 * order + 2
    if len(set(variables)) < order:
        raise tokens.error(first + 1, f"factor {number} names a variable twice; list each once")
    for variable, count in zip(variables, shape, strict=True):
        if count == 0 or counts.setdefault(variable, count) != count:
            mend = f"and an earlier one {counts[variable]}; make them agree" if count else "and it needs at least 1"
            raise tokens.error(first + 1 + order, f"factor {number} gives variable {variable} {count} states, {mend}")
    if at + 2 * listed > len(tokens):
        raise tokens.unexpected(len(tokens), f"the {listed} entries of factor {number} are complete")
    cells, entries = tokens.numbers[at : at + 2 * listed].reshape(-1, 2).T
    size = min(math.prod(shape[:64]), 2**53)
    for wrong in np.flatnonzero(~((cells >= 0) & (cells < size) & (cells == np.floor(cells))))[:1]:
        raise tokens.unexpected(at + 2 * wrong, f"an index below {size} in factor {number}")
    costs = _costs_of_weights(tokens, at, entries) if sign is None else sign * entries + 0.0
    wrong_entries = np.flatnonzero(~(costs > -np.inf))
    if len(wrong_entries):
        expected = "a finite weight of at least 0" if sign is None else "a number"
        raise tokens.unexpected(at + 2 * wrong_entries[0] + 1, f"{expected} in factor {number}")
    costs[costs == FORBIDDEN] = np.inf
    if len(np.unique(cells)) < listed:
        raise tokens.error(at, f"factor {number} lists an index twice; keep one entry")
    return _Factor(variables, cells.astype(np.int64), costs, first), at + 2 * listed


def _costs_of_weights(tokens: Tokens, at: int, weights: Array) -> Array:
    """Take logarithms of the weights in the pairs from `at` on. One too small for a float keeps its cost."""
    with np.errstate(divide="ignore", invalid="ignore"):
        costs = 0.0 - np.log(weights)
    if tokens.beyond_float:
        for extreme in np.flatnonzero(np.isinf(costs)).tolist():
            if (exact := tokens.beyond_float.get(at + 2 * extreme + 1)) is not None:
                costs[extreme] = -float(exact.ln()) if exact > 0 else math.nan
    return np.asarray(costs)


def _fill(factor: _Factor, unlisted: float, table: Array) -> None:
    table[...] = unlisted
    table.T.flat[factor.cells] = factor.costs
