"""What a model has beyond OpenGM's layout, in a subgroup that OpenGM ignores. Stored files must stay readable."""

from __future__ import annotations

import json
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from mapinterop import ConversionWarning, FactorGraph, FormatError
from mapinterop_opengm._hdf5 import member, read_array, read_words, write_array
from mapinterop_opengm._stored_rules import rule_factors, write_rules

_GROUP = "mapinterop"
# A file has the lowest version that can hold its model, so that as many releases as possible read it.
_FIRST_VERSION = 1
_VERSION_WITH_RULES = 2
_NAMES = ("variable_names", "state_names")


def write_extras(group: Any, model: FactorGraph, path: Path) -> None:
    names = {key: getattr(model, key) for key in _NAMES if getattr(model, key) is not None}
    has_children = model.children is not None and model.num_factors > 0
    has_rules = len(rule_factors(model.arrays)) > 0
    if not (names or has_children or has_rules) and model.energy_limit == np.inf:
        return
    write_array(group, f"{_GROUP}/version", np.array([_VERSION_WITH_RULES if has_rules else _FIRST_VERSION]))
    if has_rules:
        write_rules(group[_GROUP], model.arrays)
    if has_children:
        write_array(group, f"{_GROUP}/children", np.asarray(model.children))
    if model.energy_limit < np.inf:
        write_array(group, f"{_GROUP}/energy_limit", np.array([model.energy_limit]), np.float64)
        message = (
            f"{path}: OpenGM will not forbid the energies from {model.energy_limit:g} on, since it has no such limit; "
            "only mapinterop reads it from this file"
        )
        warnings.warn(ConversionWarning(message), stacklevel=2)
    for key, value in names.items():
        try:
            text = json.dumps(value, default=_plain_scalar)
        except TypeError as error:
            message = f"{path}: the {key.replace('_', ' ')} are dropped, since {error}; use text, numbers or tuples"
            warnings.warn(ConversionWarning(message), stacklevel=2)
        else:
            write_array(group, f"{_GROUP}/{key}", np.frombuffer(text.encode(), np.uint8), np.uint8)


def extras_of(group: Any) -> Any:
    """Open a model's subgroup, or return None if it has none."""
    extras = member(group, _GROUP)
    if extras is not None and read_words(group, f"{_GROUP}/version").tolist() not in (
        [_FIRST_VERSION],
        [_VERSION_WITH_RULES],
    ):
        raise FormatError("a later release of mapinterop wrote this file; upgrade to read it")
    return extras


def read_extras(extras: Any) -> dict[str, Any]:
    """Read the subgroup's keyword arguments for `FactorGraph.from_arrays`."""
    if extras is None:
        return {}
    found: dict[str, Any] = {}
    if member(extras, "children") is not None:
        found["children"] = read_words(extras, "children")
    if member(extras, "energy_limit") is not None:
        found["energy_limit"] = float(read_array(extras, "energy_limit", "f").min(initial=np.inf))
    for key in _NAMES:
        if member(extras, key) is not None:
            text = read_array(extras, key, "u").tobytes()
            try:
                found[key] = tuple(tuple(item) if key == "state_names" else item for item in _tuples(json.loads(text)))
                hash(found[key])
            except (TypeError, ValueError, RecursionError) as error:
                raise FormatError(f"{extras.name}/{key} is damaged ({error}); delete that dataset") from error
    return found


def _plain_scalar(name: Hashable) -> Any:
    if isinstance(name, np.integer | np.floating | np.bool_):
        return name.item()
    raise TypeError(f"{name!r} cannot be stored")


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
