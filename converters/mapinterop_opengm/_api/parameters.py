"""A solver's parameters: their defaults, their choices, and which of them have no effect here."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mapinterop import MapinteropWarning
from mapinterop_opengm._api.errors import ParameterError

_CASE_SENSITIVE = ("minStCut", "subInference", "generator")  # in OpenGM these select a class


class InfParam:
    def __init__(self, **kwargs: Any) -> None:
        self.kwargs = kwargs


class Parameter(NamedTuple):
    """`inert` says why it has no effect. `nested` has the keywords of one that is an `InfParam` itself."""

    default: Any = None
    choices: tuple[str, ...] = ()
    inert: str = ""
    nested: Mapping[str, Parameter] | None = None


def one_of(*choices: str, inert: str = "") -> Parameter:
    return Parameter(choices[0], choices, inert)


def without_effect(reason: str, **defaults: Any) -> dict[str, Parameter]:
    """A default may be a `Parameter` already."""
    return {name: _parameter(default)._replace(inert=reason) for name, default in defaults.items()}


def _parameter(default: Any) -> Parameter:
    return default if isinstance(default, Parameter) else Parameter(default)


def keywords_of(owner: str, parameter: InfParam | None) -> dict[str, Any]:
    if not isinstance(parameter, InfParam | None):
        raise ParameterError(f"{owner} takes its parameters as an InfParam, not as {parameter!r}")
    return dict(parameter.kwargs) if parameter else {}


def resolved(owner: str, known: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A value for each known parameter."""
    for name in given.keys() - known.keys():
        raise ParameterError(f"{owner} has no parameter {name!r}; it takes {', '.join(known) or 'none'}")
    values = {}
    for name, parameter in zip(known, map(_parameter, known.values()), strict=True):
        values[name] = value = _checked(owner, name, parameter, given[name]) if name in given else parameter.default
        is_set = bool(value.kwargs) if isinstance(value, InfParam) else not np.array_equal(value, parameter.default)
        if parameter.inert and name in given and is_set:
            warnings.warn(f"{owner}: {name} has no effect: {parameter.inert}", MapinteropWarning, stacklevel=4)
    return values


def _checked(owner: str, name: str, parameter: Parameter, value: Any) -> Any:
    if parameter.nested is not None:
        resolved(f"{owner}'s {name}", parameter.nested, keywords_of(owner, value))
    elif parameter.choices:
        folded = str if name in _CASE_SENSITIVE else str.lower
        for choice in parameter.choices:
            if folded(choice) == folded(str(value)):
                return choice
        raise ParameterError(f"{owner}: {name} must be one of {', '.join(parameter.choices)}, not {value!r}")
    elif (kind := type(parameter.default)) in (bool, int, float):
        is_count = kind is int
        is_number = isinstance(value, Real | np.bool_) and not np.isnan(float(value))
        if not is_number or (is_count and not (float(value).is_integer() and value >= 0)):
            noun = "a whole number of at least 0" if is_count else "a number"
            raise ParameterError(f"{owner}: {name} must be {noun}, not {value!r}")
        return kind(value)
    return value
