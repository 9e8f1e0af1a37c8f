"""The types of a kernel's arguments: as a call has them, and as the kernel's annotations list them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from types import NoneType
from typing import Annotated, Any, NamedTuple, TypeAlias, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray


class Width(NamedTuple):
    """A tuple of booleans, which tells a kernel how many lanes its vectors have."""

    lanes: int


class Group(NamedTuple):
    """A named tuple, or the tuple of all arguments."""

    kind: type
    members: tuple[Signature, ...]


# A dtype stands for a contiguous array, and a class for a bool, int, float or None.
Signature: TypeAlias = "np.dtype[Any] | type | Width | Group"

# What a scalar's class accepts. A bool is an int too, so it comes first.
SCALARS: dict[type, tuple[type, ...]] = {
    NoneType: (NoneType,),
    bool: (bool, np.bool_),
    int: (int, np.integer),
    float: (float, np.floating),
}


class OneOf:
    """In an annotation: a variant for each option. All annotations with the same `axis` take the same option."""

    def __init__(self, axis: str, *options: Any) -> None:
        self.axis = axis
        self.options = options


Bools: TypeAlias = Annotated[NDArray[Any], np.bool_]
Bytes: TypeAlias = Annotated[NDArray[Any], np.uint8]
Int32s: TypeAlias = Annotated[NDArray[Any], np.int32]
Int64s: TypeAlias = Annotated[NDArray[Any], np.int64]
Float32s: TypeAlias = Annotated[NDArray[Any], np.float32]
Float64s: TypeAlias = Annotated[NDArray[Any], np.float64]


def signature_of(value: Any) -> Signature:
    """Return the signature of an argument, or raise a `TypeError` if no kernel can take it."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("a kernel takes only contiguous arrays")
        return value.dtype  # type: ignore[no-any-return]
    if type(value) is tuple and value and all(lane is True for lane in value):
        return Width(len(value))
    if hasattr(value, "_fields"):
        return Group(type(value), tuple(map(signature_of, value)))
    for scalar, accepted in SCALARS.items():
        if isinstance(value, accepted):
            return scalar
    raise TypeError(f"a kernel takes arrays, numbers, None and named tuples of those, not a {type(value).__name__}")


def as_text(signature: Signature) -> str:
    """Spell out all that compiled code relies on, in the same way in every process and version of Python."""
    if isinstance(signature, Group):
        names = getattr(signature.kind, "_fields", range(len(signature.members)))
        return f"({', '.join(f'{name}: {as_text(one)}' for name, one in zip(names, signature.members, strict=True))})"
    if isinstance(signature, Width):
        return f"{signature.lanes} lanes"
    if isinstance(signature, type):
        return signature.__name__
    fields = [f"{name} {field[0].str} at {field[1]}" for name, field in (signature.fields or {}).items()]
    return f"[{', '.join([signature.str, *fields])}]"


def nodes_of(signature: Signature) -> Iterator[Signature]:
    """Walk a signature in preorder: each group comes before its members."""
    yield signature
    if isinstance(signature, Group):
        for member in signature.members:
            yield from nodes_of(member)


def listed_variants(function: Callable[..., Any]) -> dict[Group, dict[str, int]]:
    """List the signatures that a kernel's annotations allow, each with its option on each axis."""
    hints = _hints(function)
    axes = {choice.axis: range(len(choice.options)) for choice in _choices(hints)}
    picks = [dict(zip(axes, options, strict=True)) for options in itertools.product(*axes.values())]
    return {Group(tuple, tuple(_resolved(hint, pick) for hint in hints)): pick for pick in picks}


def _hints(annotated: Any) -> list[Any]:
    """Return the annotations of a function's arguments or a named tuple's fields, as types to compile for."""
    hints = get_type_hints(annotated, include_extras=True)
    hints.pop("return", None)
    return [hint.__metadata__[0] if get_origin(hint) is Annotated else hint for hint in hints.values()]


def _is_named_tuple(hint: Any) -> bool:
    return isinstance(hint, type) and hasattr(hint, "_fields")


def _choices(hints: list[Any]) -> Iterator[OneOf]:
    """Find every `OneOf` in these annotations, also within named tuples."""
    for hint in hints:
        if isinstance(hint, OneOf):
            yield hint
        elif _is_named_tuple(hint):
            yield from _choices(_hints(hint))


def _resolved(hint: Any, pick: Mapping[str, int]) -> Signature:
    """Turn an annotation into a signature, taking on each axis the option that `pick` names."""
    if isinstance(hint, OneOf):
        return _resolved(hint.options[pick[hint.axis]], pick)
    if _is_named_tuple(hint):
        return Group(hint, tuple(_resolved(member, pick) for member in _hints(hint)))
    if hint is None:
        return NoneType
    if isinstance(hint, Width | np.dtype) or hint in SCALARS:
        return hint  # type: ignore[no-any-return]
    if isinstance(hint, type) and issubclass(hint, np.generic):
        return np.dtype(hint)
    raise TypeError(f"{hint} does not say which type to compile for; use an annotation such as Int64s")
