"""Writing `.wcsp` and `.cfn`. toulbar2 counts in whole units, so costs get a fixed number of decimals."""

from __future__ import annotations

import json
import math
import re
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np

from mapinterop import ConversionWarning, FactorGraph, FormatError, OptionError
from mapinterop.plugin import Array, factor_tables, write_compressed

_MOST_DIGITS, _LARGEST_TOTAL = 9, 2**56  # toulbar2's own limit is about 5e17
_WIDEST_DENSE = 3  # variables; toulbar2 1.1 to 1.4 miscount the costs of wider tables that are listed whole
_CFN_NAME = re.compile(r'(?![-+.\d#])(?:(?!//)[^\s":,{}\[\]\\\x00-\x1f\ud800-\udfff])+')


class _Units:
    """A model's costs in whole units of `10**-digits`."""

    def __init__(self, model: FactorGraph, digits: int | None) -> None:
        if digits is not None and digits not in range(19):
            raise OptionError(f"digits must be a whole number from 0 to 18, not {digits!r}")
        self.tables = factor_tables(model)  # first, since it checks their size
        arrays, extremes, needed = model.arrays, np.zeros((model.num_factors, 2)), 0
        for batch in arrays.batches():
            costs = arrays.tables(batch).reshape(len(batch.factors), -1).astype(np.float64)
            is_finite = costs < np.inf
            found = [costs.min(axis=1), costs.max(axis=1, where=is_finite, initial=-np.inf)]
            extremes[batch.factors] = np.where(is_finite.any(axis=1), found, 0).T
            while needed <= 18 and not _are_whole(costs[is_finite], needed):
                needed += 1
        with np.errstate(over="ignore"):
            size = 2 * float(np.abs(extremes).sum())
        if digits is None:
            fitting = (k for k in range(min(needed, _MOST_DIGITS), -1, -1) if size * 10**k < _LARGEST_TOTAL)
            digits = next(fitting, 0)
        if not size * 10**digits < _LARGEST_TOTAL:
            raise FormatError(
                f"with {digits} decimals, the costs are too large for toulbar2's whole numbers; "
                "use +inf in place of penalties, scale them down, or write HDF5"
            )
        self.digits, self.is_rounded, self.scale = digits, needed > digits, 10**digits
        self.least, self.most = np.rint(extremes.T * self.scale).astype(np.int64).tolist()
        self.bound = sum(self.most) + 1
        if model.energy_limit * self.scale < self.bound:
            self.bound = math.ceil(max(model.energy_limit * self.scale, sum(self.least)))

    def of(self, table: Array, forbidden: int, shift: int = 0) -> Array:
        units = np.rint(np.where(table < np.inf, table, 0) * self.scale).astype(np.int64)
        return np.where(table < np.inf, units - shift, forbidden)

    def warn_of_rounding(self, path: Path) -> None:
        if self.is_rounded:
            message = f"{path}: costs are rounded to {self.digits} decimals; the option digits sets how many"
            warnings.warn(ConversionWarning(message), stacklevel=3)


def _are_whole(costs: Array, digits: int) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return bool((np.rint(costs * 10.0**digits) / 10.0**digits == costs).all())


def _words(numbers: Array, separator: str = " ") -> str:
    return separator.join(map(str, numbers.ravel().tolist()))


def write_wcsp(model: FactorGraph, path: Path, digits: int | None) -> None:
    units, arrays, counts = _Units(model, digits), model.arrays, model.label_counts
    shifts = [min(0, least) for least in units.least]
    bound, definitions = max(0, units.bound - sum(shifts)), dict[tuple[int, ...], int]()
    uses = dict(zip(*(part.tolist() for part in np.unique(arrays.function_at, return_counts=True)), strict=True))
    with write_compressed(path) as stream:
        stream.write(
            f"model {len(counts)} {counts.max(initial=0)} {model.num_factors} {bound}\n{_words(counts)}\n".encode()
        )
        for factor, (scope, table) in enumerate(units.tables):
            costs, at = units.of(table, bound, shifts[factor]), int(arrays.function_at[factor])
            default, key, arity = _commonest(costs), (int(arrays.kinds[factor]), at, *table.shape), len(scope)
            if key in definitions:
                stream.write(f"{_words(np.array([arity, *scope, default, -definitions[key]]))}\n".encode())
                continue
            if arity == 2 and uses[at] > 1:
                definitions[key], arity = len(definitions) + 1, -arity
            rows = np.column_stack([np.argwhere(costs != default), costs[costs != default]])
            lines = [
                _words(np.array([arity, *scope, default, len(rows)])),
                *(" ".join(map(str, r)) for r in rows.tolist()),
            ]
            stream.write("\n".join([*lines, ""]).encode())
        units.warn_of_rounding(path)
        if units.digits or any(shifts):
            constant = sum(shifts) / units.scale
            message = (
                f"{path}: WCSP has only whole costs of at least 0, so divide its energies by {units.scale} and add "
                f"{constant!r} to get the model's; a .cfn file needs neither"
            )
            warnings.warn(ConversionWarning(message, constant), stacklevel=2)
        if model.variable_names is not None or model.state_names is not None:
            warnings.warn(
                ConversionWarning(f"{path}: WCSP has no place for names; CFN and HDF5 keep them"), stacklevel=2
            )


def _decimals(units: Array, digits: int) -> str:
    if digits == 0:
        return _words(units, ",")
    distinct, which = np.unique(units, return_inverse=True)
    words = [f"{'-' * (n < 0)}{abs(n) // 10**digits}.{abs(n) % 10**digits:0{digits}}" for n in distinct.tolist()]
    return ",".join(np.array(words, object)[which.ravel()])


def _cfn_costs(units: Array, digits: int) -> str:
    """Write a function's table: whole if toulbar2 reads that right, and else as a default and the other tuples."""
    if units.ndim <= _WIDEST_DENSE:
        return f'"costs": [{_decimals(units, digits)}]'
    default = _commonest(units)
    is_listed = units != default
    costs = _decimals(units[is_listed], digits).split(",")
    tuples = (",".join(map(str, labels)) for labels in np.argwhere(is_listed).tolist())
    listed = ",".join(map("{},{}".format, tuples, costs))
    return f'"defaultcost": {_decimals(np.array([default]), digits)}, "costs": [{listed}]'


def _commonest(units: Array) -> int:
    distinct, times = np.unique(units, return_counts=True)
    return int(distinct[times.argmax()])


def _cfn_names(names: Sequence[Hashable], prefix: str, changed: list[Hashable]) -> list[str]:
    """One that the format cannot hold becomes the prefix and its number."""
    found = []
    for number, name in enumerate(names):
        if not (isinstance(name, str) and _CFN_NAME.fullmatch(name)):
            changed.append(name)
            name = f"{prefix}{number}"
            while name in names:
                name += "_"
        found.append(name)
    return found


def write_cfn(model: FactorGraph, path: Path, digits: int | None) -> None:
    units, changed = _Units(model, digits), list[Hashable]()
    bound = max(units.bound, 0) if units.bound > sum(units.most) else units.bound
    names = _cfn_names(model.variable_names or [f"x{v}" for v in range(model.num_variables)], "x", changed)
    states = [_cfn_names(own, "v", changed) for own in model.state_names or ()] or model.label_counts.tolist()
    variables = json.dumps(
        dict(zip(names, states, strict=True)) if model.variable_names else states, ensure_ascii=False
    )
    room = max(1, bound - sum(units.least))
    with write_compressed(path) as stream:
        problem = f'{{"name": "model", "mustbe": "<{_decimals(np.array([bound]), units.digits)}"}}'
        stream.write(f'{{"problem": {problem},\n"variables": {variables},\n"functions": {{'.encode())
        for factor, (scope, table) in enumerate(units.tables):
            # Older versions reject "inf", so a forbidden entry is one that takes the total to the bound.
            costs = _cfn_costs(units.of(table, units.least[factor] + room), units.digits)
            stream.write(f'{"," * (factor > 0)}\n"f{factor}": {{"scope": {list(scope)}, {costs}}}'.encode())
        stream.write(b"\n}}\n")
        units.warn_of_rounding(path)
        if changed:
            message = f"{path}: CFN cannot hold {len(changed)} names such as {changed[0]!r}, so those are numbered"
            warnings.warn(ConversionWarning(message), stacklevel=2)
        if -units.scale < bound < 0:
            warnings.warn(
                ConversionWarning(f"{path}: toulbar2 loses the sign of a bound between -1 and 0"), stacklevel=2
            )
