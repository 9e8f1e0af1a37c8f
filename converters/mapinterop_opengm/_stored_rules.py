"""Rules in the subgroup `mapinterop`. OpenGM gets a small rule as a table, and must refuse a file with a wide one."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import numpy as np

from _mapinterop_runtime.arrays import sizes_of
from mapinterop import FormatError, Function, ModelError
from mapinterop.plugin import Array, FactorArrays, Kind, stored_rules
from mapinterop_opengm._hdf5 import member, read_array, read_words, write_array

# A rule is also written as a table if that has at most so many entries, and all such tables at most the second number.
_SMALL_RULE = 2**16
_SMALL_RULES = 2**22


class MissingRule(Function):
    """Stands for a wide rule until the subgroup has been read."""

    def costs(self, labels: Array) -> Array:
        raise NotImplementedError


def rule_factors(arrays: FactorArrays) -> Array:
    """List the factors whose functions the subgroup can hold."""
    kinds = set(stored_rules().values()) if arrays.custom else set()
    is_stored = np.array([type(function) in kinds for function in arrays.custom], bool)
    custom = np.flatnonzero(arrays.kinds == Kind.CUSTOM)
    return np.asarray(custom[is_stored[arrays.function_at[custom]]])


def wide_rule_factors(arrays: FactorArrays) -> Array:
    """List those of them that get no table."""
    factors = rule_factors(arrays)
    if len(factors) == 0:
        return factors
    sizes = sizes_of(arrays.label_counts, arrays.scope_at, arrays.variables)[factors]
    is_wide = (sizes > _SMALL_RULE) | (np.diff(arrays.scope_at)[factors] > np.log2(_SMALL_RULE))
    distinct = np.unique(np.column_stack([arrays.function_at[factors], sizes])[~is_wide], axis=0)
    return factors if distinct[:, 1].sum() > _SMALL_RULES else factors[is_wide]


def _slots_of(arrays: FactorArrays, factors: Array) -> Array:
    """Mark the places in `variables` of these factors' scopes."""
    is_chosen = np.zeros(len(arrays.kinds), bool)
    is_chosen[factors] = True
    return is_chosen.repeat(np.diff(arrays.scope_at))


def write_rules(extras: Any, arrays: FactorArrays) -> None:
    factors = rule_factors(arrays)
    used, numbers = np.unique(arrays.function_at[factors], return_inverse=True)
    rules: list[Any] = [arrays.custom[at] for at in used.tolist()]
    text = json.dumps([[type(rule).__name__, rule.parameters()] for rule in rules], separators=(",", ":"))
    write_array(extras, "rules", np.frombuffer(text.encode(), np.uint8), np.uint8)
    write_array(extras, "rule_factors", np.column_stack([factors, numbers]).ravel())
    # With one more word, the dataset is not empty even if the scopes are.
    write_array(extras, "rule_scopes", np.append(arrays.variables[_slots_of(arrays, factors)], len(factors)))


def with_rules(extras: Any, arrays: FactorArrays) -> FactorArrays:
    """Give the factors that are rules their own functions and their own order of variables back."""
    if extras is not None and member(extras, "rules") is not None:
        arrays = _restored(extras, arrays)
    is_missing = np.array([isinstance(function, MissingRule) for function in arrays.custom], bool)
    if is_missing[arrays.function_at[arrays.kinds == Kind.CUSTOM]].any():
        raise FormatError("a factor is a rule that the subgroup mapinterop does not have; write the file again")
    custom = np.flatnonzero(arrays.kinds == Kind.CUSTOM)
    arrays.function_at[custom] = (np.cumsum(~is_missing) - 1)[arrays.function_at[custom]]
    return dataclasses.replace(arrays, custom=tuple(one for one in arrays.custom if not isinstance(one, MissingRule)))


def _restored(extras: Any, arrays: FactorArrays) -> FactorArrays:
    """Make the stored rules again, check that they fit the factors, and put them in their places."""
    kinds = stored_rules()
    try:
        listed = json.loads(read_array(extras, "rules", "u").tobytes())
        rules = [kinds[name](**parameters) for name, parameters in listed]
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError, ModelError) as error:
        raise FormatError(f"{extras.name}/rules is damaged ({str(error)[:200]}); write the file again") from error
    words = read_words(extras, "rule_factors")
    scopes = read_words(extras, "rule_scopes")[:-1]
    factors = words[::2]
    numbers = words[1::2]
    is_sound = len(words) % 2 == 0 and (np.diff(factors) > 0).all() and factors.max(initial=-1) < len(arrays.kinds)
    if is_sound:
        slots = _slots_of(arrays, factors)
        owners = factors.repeat(np.diff(arrays.scope_at)[factors])
        is_sound = numbers.max(initial=-1) < len(rules) and len(scopes) == len(owners)
    if not (is_sound and np.array_equal(scopes[np.lexsort((scopes, owners))], arrays.variables[slots])):
        raise FormatError(f"the rules in {extras.name} do not fit the model's factors; write the file again")
    arrays.variables[slots] = scopes
    arrays.kinds[factors] = Kind.CUSTOM
    arrays.function_at[factors] = len(arrays.custom) + numbers
    return dataclasses.replace(arrays, custom=(*arrays.custom, *rules))
