"""Writing a binary model as clauses: one for each labeling of a factor that costs more than the factor's least."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.arrays import fit_decimals
from mapinterop import ConversionWarning, FactorGraph, FormatError, OptionError, Sparse
from mapinterop.plugin import Array, Kind, factor_tables, write_compressed

_MOST_DIGITS = 9
_LARGEST_TOTAL = 2**62  # The format's weights must add up to less than 2^63.

# A formula on more variables than this could become over a million clauses.
_WIDEST_FORMULA = 20


class _Clauses(NamedTuple):
    """The clauses of a model, in the order of its factors. The model's energies are theirs plus the constant."""

    texts: list[str]  # the literals, and the 0 at the end
    weights: Array
    constant: float


def _clauses_of(model: FactorGraph) -> _Clauses:
    """Turn each factor into weighted clauses. A `Sparse` whose rows all cost more than its default needs no table."""
    if (model.label_counts != 2).any():
        variable = int(np.argmax(model.label_counts != 2))
        raise FormatError(
            f"clauses have only variables with 2 labels, and variable {variable} has another number; write WCSP"
        )
    arrays = model.arrays
    listed = {
        factor: function
        for factor in np.flatnonzero(arrays.kinds == Kind.CUSTOM).tolist()
        if type(function := arrays.custom[arrays.function_at[factor]]) is Sparse
        and function.default <= function.listed_costs.min(initial=math.inf)
    }
    tabulated = np.setdiff1d(np.arange(model.num_factors), list(listed))
    is_too_wide = (arrays.kinds > Kind.TABLE32) & (np.diff(arrays.scope_at) > _WIDEST_FORMULA)
    if is_too_wide[tabulated].any():
        factor = tabulated[is_too_wide[tabulated].argmax()]
        what = f"{type(model.function(factor)).__name__} on {len(model.scope(factor))} variables"
        raise FormatError(f"factor {factor}, {what}, would be too many clauses; write WCSP or HDF5")
    tables = factor_tables(model, tabulated)

    texts: list[str] = []
    weights = [np.empty(0)]
    floors = []
    for factor in range(model.num_factors):
        if factor in listed:
            scope = model.scope(factor)
            floor = listed[factor].default
            is_dear = listed[factor].listed_costs > floor
            rows = listed[factor].labelings[is_dear]
            costs = listed[factor].listed_costs[is_dear]
        else:
            scope, table = next(tables)
            floor = float(table.min())
            rows = np.argwhere(table > floor)
            costs = table[table > floor]
        floors.append(floor)
        if len(costs):
            texts += _texts(np.array(scope), rows)
            weights.append(costs - floor)

    constant = math.inf if math.inf in floors else math.fsum(floors)
    if constant > 0:
        return _Clauses([*texts, "0"], np.concatenate([*weights, [constant]]), 0.0)  # An empty clause is never true.
    return _Clauses(texts, np.concatenate(weights), constant)


def _texts(scope: Array, rows: Array) -> Iterator[str]:
    """Spell for each row of labels the clause that is false for that row alone."""
    for literals in ((scope + 1) * (1 - 2 * rows)).tolist():
        yield " ".join(map(str, [*literals, 0]))


def _warn_of_names(model: FactorGraph, path: Path) -> None:
    if model.variable_names is not None or model.state_names is not None:
        warnings.warn(ConversionWarning(f"{path}: DIMACS has no place for names; CFN and HDF5 keep them"), stacklevel=3)


def write_cnf(model: FactorGraph, path: Path) -> None:
    """Write a model whose clauses are all hard, or all cost 1."""
    clauses = _clauses_of(model)
    are_hard = len(clauses.weights) > 0 and bool((clauses.weights == math.inf).all())
    if not (are_hard or (clauses.weights == 1).all()):
        raise FormatError("the clauses of CNF are all hard or all cost 1, and this model's are not; write WCNF")
    with write_compressed(path) as stream:
        stream.write("\n".join([f"p cnf {model.num_variables} {len(clauses.texts)}", *clauses.texts, ""]).encode())
        if are_hard:
            message = f"{path}: CNF cannot say that its clauses are hard; read it with clauses='hard', or write WCNF"
            warnings.warn(ConversionWarning(message), stacklevel=2)
        if clauses.constant:
            message = (
                f"{path}: CNF has no negative costs, so add {clauses.constant!r} to its energies to get the model's"
            )
            warnings.warn(ConversionWarning(message, clauses.constant), stacklevel=2)
        _warn_of_names(model, path)


def write_wcnf(model: FactorGraph, path: Path, dialect: str, digits: int | None) -> None:
    """Write a binary model with whole weights, in the dialect "old" or "2022"."""
    if dialect not in ("old", "2022"):
        raise OptionError(f"dialect must be old or 2022, not {dialect!r}")
    if digits is not None and digits not in range(19):
        raise OptionError(f"digits must be a whole number from 0 to 18, not {digits!r}")
    clauses = _clauses_of(model)
    is_soft = clauses.weights < math.inf
    soft = clauses.weights[is_soft]
    digits = _digits_for(soft) if digits is None else digits
    with np.errstate(over="ignore"):
        units = np.rint(soft * 10.0**digits)
    if not units.sum() < _LARGEST_TOTAL:
        raise FormatError(
            f"with {digits} decimals, the weights add up to more than 2^62; use +inf in place of penalties"
        )
    whole = units.astype(np.int64)
    top = int(whole.sum()) + 1
    heads = np.full(len(is_soft), "h" if dialect == "2022" else str(top), object)
    heads[is_soft] = whole.astype(str)
    # A weight that is rounded to 0 is left out, since not every solver takes that.
    lines = [f"{head} {text}" for head, text in zip(heads, clauses.texts, strict=True) if head != "0"]
    count = model.num_variables
    if dialect == "old":
        lines.insert(0, f"p wcnf {count} {len(lines)} {top}")
    elif count == 0:
        raise FormatError("the dialect of 2022 cannot hold a model without variables; write the old one")
    elif not any(str(count) in line.replace("-", "").split()[1:] for line in lines):
        lines.append(f"h {count} -{count} 0")  # This dialect counts the variables by the highest that it names.
    with write_compressed(path) as stream:
        stream.write("\n".join([*lines, ""]).encode())
        if not fit_decimals(soft, digits):
            message = f"{path}: costs are rounded to {digits} decimals; the option digits sets how many"
            warnings.warn(ConversionWarning(message), stacklevel=2)
        if digits or clauses.constant:
            message = (
                f"{path}: WCNF has only whole weights of at least 0, so divide its energies by {10**digits} and add "
                f"{clauses.constant!r} to get the model's; a .cfn file needs neither"
            )
            warnings.warn(ConversionWarning(message, clauses.constant), stacklevel=2)
        _warn_of_names(model, path)


def _digits_for(weights: Array) -> int:
    """Find the fewest decimals that hold these weights, or else the most for which there is room."""
    digits = 0
    while (
        digits < _MOST_DIGITS
        and not fit_decimals(weights, digits)
        and weights.sum() * 10.0 ** (digits + 1) < _LARGEST_TOTAL
    ):
        digits += 1
    return digits
