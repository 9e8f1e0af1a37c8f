"""pgmpy and pyAgrum save tables in orders of their own. Nothing is switched without a warning, unless asked for."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mapinterop import FormatError, OptionError
from mapinterop.plugin import Array, FactorArrays, Kind, windows
from mapinterop_uai._text import warn

_TOLERANCE = 0.01
_CHOICE = "table_order='standard', 'pgmpy' or 'pyagrum' (--table-order) chooses"
_COMMENTED_SCOPE = re.compile(rb"(?:^|[\r\n])[ \t]*+\d[\d \t]*+#[ \t]*+\S")
_PYAGRUMS_SCOPE = re.compile(rb"\d {3}# \S")
_PYAGRUMS_AXES = re.compile(rb"#[ \t]*+\{([\d, \t]*+)\}")

# For a factor's scope, its positions as the file has their axes, slowest first.
_Axes = Callable[[int, list[int]], list[int]]


def put_in_order(path: Path, text: bytes, arrays: FactorArrays, is_bayesian: bool, asked: str | None) -> None:
    """In place. `text` still has its comments."""
    if asked not in (None, "standard", "pgmpy", "pyagrum"):
        raise OptionError(f"table_order must be standard, pgmpy or pyagrum, not {asked!r}")
    wrong = _unnormalised(arrays, child_is_last=True) if is_bayesian else np.empty(0, np.int64)
    writer = asked or (
        _writer_of_network(path, text, arrays, len(wrong) == 0) if is_bayesian else _writer_of_markov(text)
    )
    if writer == "pyagrum":
        has_changed = _reorder(arrays, _first_parent_fastest if is_bayesian else _axes_in_comments(text, arrays))
    else:
        has_changed = writer == "pgmpy" and is_bayesian and _reorder(arrays, _first_variable_fastest)
    if has_changed and asked is None:
        name = "pgmpy" if writer == "pgmpy" else "pyAgrum"
        warn(path, f"{name} seems to have written this file, so its tables are read in that order; {_CHOICE}")
    if is_bayesian and has_changed:
        wrong = _unnormalised(arrays, child_is_last=True)
    if len(wrong):
        others = f" and {len(wrong) - 1} more" * (len(wrong) > 1)
        warn(
            path, f"rows of factor {wrong[0]}{others} do not sum to 1, as BAYES says they do; they are used as they are"
        )


def _writer_of_network(path: Path, text: bytes, arrays: FactorArrays, is_normalised: bool) -> str:
    """pgmpy's tables betray it. pyAgrum's sum to 1 either way, and only its layout does."""
    if not is_normalised:
        return "standard" if len(_unnormalised(arrays, child_is_last=False)) else "pgmpy"
    if len(_PYAGRUMS_SCOPE.findall(text)) == len(arrays.kinds):
        return "pyagrum"
    if len(_COMMENTED_SCOPE.findall(text)) == len(arrays.kinds) and np.diff(arrays.scope_at).max(initial=0) > 2:
        warn(
            path, f"each scope has a comment, as from pyAgrum, but the tables are read in the standard order; {_CHOICE}"
        )
    return "standard"


def _writer_of_markov(text: bytes) -> str:
    return "pyagrum" if b"# nbr Nodes" in text and b"# nbr Factors" in text else "standard"


def _first_variable_fastest(_: int, scope: list[int]) -> list[int]:
    return list(range(len(scope)))[::-1]


def _first_parent_fastest(_: int, scope: list[int]) -> list[int]:
    return [*range(len(scope) - 2, -1, -1), len(scope) - 1]


def _axes_in_comments(text: bytes, arrays: FactorArrays) -> _Axes:
    listed = [
        [int(word[:18]) for word in braces.replace(b",", b" ").split()] for braces in _PYAGRUMS_AXES.findall(text)
    ]

    def axes(factor: int, scope: list[int]) -> list[int]:
        if len(listed) != len(arrays.kinds) or sorted(listed[factor]) != sorted(scope):
            raise FormatError(
                f"pyAgrum gives a table's order only in a comment such as # {{1, 2}}, and factor {factor} has none "
                "that fits; save the model again, or read it with table_order='standard' (--table-order)"
            )
        return [scope.index(variable) for variable in listed[factor][::-1]]

    return axes


def _reorder(arrays: FactorArrays, axes_of: _Axes) -> bool:
    """Says whether any entry has changed."""
    has_changed = False
    for factor in np.flatnonzero((np.diff(arrays.scope_at) > 1) & (arrays.kinds == Kind.TABLE)).tolist():
        scope = arrays.variables[arrays.scope_at[factor] : arrays.scope_at[factor + 1]].tolist()
        shape, axes = arrays.label_counts[scope], axes_of(factor, scope)
        entries = arrays.values[arrays.function_at[factor] :][: shape.prod()]
        ordered = entries.reshape(shape[axes]).transpose(np.argsort(axes)).flatten()
        has_changed |= not np.array_equal(ordered, entries)
        entries[:] = ordered
    return has_changed


def _unnormalised(arrays: FactorArrays, child_is_last: bool) -> Array:
    """The tables whose weights do not sum to 1 over their last variable, if that is the fastest or the slowest."""
    is_wrong = np.zeros(len(arrays.kinds), bool)
    for batch in arrays.batches(np.flatnonzero(arrays.kinds == Kind.TABLE)):
        count, labels = len(batch.factors), batch.shape[-1]
        with np.errstate(over="ignore"):
            weights = np.exp(-windows(arrays.values, math.prod(batch.shape))[arrays.function_at[batch.factors]])
            sums = (
                weights.reshape(count, -1, labels).sum(2)
                if child_is_last
                else weights.reshape(count, labels, -1).sum(1)
            )
        is_wrong[batch.factors] = (np.abs(sums - 1) > _TOLERANCE).any(axis=1)
    return np.flatnonzero(is_wrong)
