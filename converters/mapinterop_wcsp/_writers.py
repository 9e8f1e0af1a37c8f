"""Writing `.wcsp` and `.cfn`."""

from __future__ import annotations

import json
import re
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mapinterop import ConversionWarning, FactorGraph, Sparse
from mapinterop.plugin import Array, write_compressed
from mapinterop_wcsp._keyword_forms import Cost, Keyword
from mapinterop_wcsp._units import Table, Units

_WIDEST_DENSE = 3  # variables; toulbar2 1.1 to 1.4 miscount the costs of wider tables that are listed whole
_CFN_NAME = re.compile(r'(?![-+.\d#])(?:(?!//)[^\s":,{}\[\]\\\x00-\x1f\ud800-\udfff])+')


def _words(numbers: Array, separator: str = " ") -> str:
    return separator.join(map(str, numbers.ravel().tolist()))


def write_wcsp(model: FactorGraph, path: Path, digits: int | None) -> None:
    units = Units(model, digits, compares_names=False)
    arrays = model.arrays
    counts = model.label_counts
    shifts = [min(0, least) for least in units.least]
    bound = max(0, units.bound - sum(shifts))
    definitions: dict[tuple[int, ...], int] = {}
    uses = Counter(arrays.function_at.tolist())
    with write_compressed(path) as stream:
        stream.write(f"model {len(counts)} {counts.max(initial=0)} {units.function_count} {bound}\n".encode())
        stream.write(f"{_words(counts)}\n".encode())
        for function in units.functions():
            scope = function.scope
            if isinstance(function, Keyword):
                parameters = (_wcsp_parameter(value, units, bound) for value in function.parameters.values())
                stream.write(
                    f"{_words(np.array([len(scope), *scope]))} -1 {function.name} {' '.join(parameters)}\n".encode()
                )
                continue
            default, labelings, costs = units.listed(function.costs, bound, shifts[function.factor])
            at = int(arrays.function_at[function.factor])
            key = (int(arrays.kinds[function.factor]), at, *counts[list(scope)].tolist())
            if key in definitions:
                stream.write(f"{_words(np.array([len(scope), *scope, default, -definitions[key]]))}\n".encode())
                continue
            arity = len(scope)
            if arity == 2 and uses[at] > 1:
                definitions[key] = len(definitions) + 1
                arity = -arity
            rows = (" ".join(map(str, row)) for row in np.column_stack([labelings, costs]).tolist())
            stream.write("\n".join([_words(np.array([arity, *scope, default, len(costs)])), *rows, ""]).encode())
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


def _wcsp_parameter(value: Any, units: Units, forbidden: int) -> str:
    """Spell a keyword's parameter. A list starts with its length."""
    if isinstance(value, Cost):
        return str(units.of(np.array(value), forbidden))
    if isinstance(value, list | tuple):
        items = [_wcsp_parameter(item, units, forbidden) for item in value]
        return " ".join([str(len(value)), *items] if isinstance(value, list) else items)
    return str(value)


def _decimals(units: Array, digits: int) -> str:
    """Spell whole units as decimal numbers, with commas between them."""
    if digits == 0:
        return _words(units, ",")
    distinct, which = np.unique(units, return_inverse=True)
    words = [f"{'-' if n < 0 else ''}{abs(n) // 10**digits}.{abs(n) % 10**digits:0{digits}}" for n in distinct.tolist()]
    return ",".join(np.array(words, object)[which.ravel()])


def _cfn_parameter(value: Any, units: Units, forbidden: int) -> str:
    if isinstance(value, Cost):
        return _decimals(units.of(np.array([value]), forbidden), units.digits)
    if isinstance(value, list | tuple):
        return f"[{','.join(_cfn_parameter(item, units, forbidden) for item in value)}]"
    return json.dumps(value)


def _cfn_body(function: Table | Keyword, units: Units, room: int) -> str:
    """Spell a function after its scope. Old versions reject "inf", so a forbidden cost is one beyond the bound."""
    if isinstance(function, Keyword):
        parameters = (f'"{key}": {_cfn_parameter(value, units, room)}' for key, value in function.parameters.items())
        return f'"type": "{function.name}", "params": {{{", ".join(parameters)}}}'
    forbidden = units.least[function.factor] + room
    if len(function.scope) <= _WIDEST_DENSE and not isinstance(function.costs, Sparse):
        return f'"costs": [{_decimals(units.of(function.costs, forbidden), units.digits)}]'
    default, labelings, costs = units.listed(function.costs, forbidden)
    tuples = (",".join(map(str, labels)) for labels in labelings.tolist())
    listed = ",".join(map("{},{}".format, tuples, _decimals(costs, units.digits).split(",")))
    return f'"defaultcost": {_decimals(np.array([default]), units.digits)}, "costs": [{listed}]'


def _cfn_names(names: Sequence[Hashable], prefix: str, changed: list[Hashable]) -> list[str]:
    """Make the names for a file. One that the format cannot hold becomes the prefix and its number."""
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
    units = Units(model, digits, compares_names=True)
    changed: list[Hashable] = []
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
        for number, function in enumerate(units.functions()):
            body = _cfn_body(function, units, room)
            stream.write(f'{"," if number else ""}\n"f{number}": {{"scope": {list(function.scope)}, {body}}}'.encode())
        stream.write(b"\n}}\n")
        units.warn_of_rounding(path)
        if changed:
            message = f"{path}: CFN cannot hold {len(changed)} names such as {changed[0]!r}, so those are numbered"
            warnings.warn(ConversionWarning(message), stacklevel=2)
        if -units.scale < bound < 0:
            warnings.warn(
                ConversionWarning(f"{path}: toulbar2 loses the sign of a bound between -1 and 0"), stacklevel=2
            )
