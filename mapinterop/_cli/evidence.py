"""The options --evidence and --query: files, or names."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import mapinterop as mi
from mapinterop._io import naming

Item = TypeVar("Item")

_MOST_PARTS = 16  # between commas, in one item of a list


def files_among(texts: Sequence[str]) -> list[str]:
    """Pick the arguments of --evidence that name files."""
    return [text for text in texts if "=" not in text or os.path.isfile(text)]


def evidence_for(model: mi.FactorGraph, texts: Sequence[str], options: dict[str, Any]) -> dict[Any, Any]:
    """Read all arguments of --evidence into one mapping, which has names where the model does.

    Files refer to variables and labels by their numbers, and VAR=STATE by names or else numbers.
    """
    variables = model.variable_names
    numbered = mi.FactorGraph(model.label_counts)
    files = files_among(texts)
    pairs: list[tuple[int, int]] = []
    for text in texts:
        if text in files:
            found = mi.read_evidence(text, **options)
            with naming(text):
                pairs += numbered.indexed(found).items()
            continue
        pairs += _read_list(text, partial(_observation, model), lambda part: "=" not in part)
    if len(set(pairs)) > len(dict(pairs)):
        raise mi.ModelError("the evidence gives one variable two labels; keep one")
    return {
        variables[v] if variables else v: model.state_names[v][label] if model.state_names else label
        for v, label in pairs
    }


def query_for(model: mi.FactorGraph, text: str) -> list[Any]:
    """Read the argument of --query into a list of variables, which has names where the model does.

    A file refers to variables by their numbers, and a list by names or else numbers.
    """
    names = model.variable_names
    if os.path.isfile(text) or text.lower().endswith(".query"):
        numbers = mi.read_query(text)
        numbered = mi.FactorGraph(model.label_counts)
        with naming(text):
            return [names[v] if names else v for v in map(numbered.variable_index, numbers)]
    numbers = _read_list(text, lambda name: model.variable_index(_meant(name.strip(), names)), lambda _: False)
    return [names[v] if names else v for v in numbers]


def _read_list(text: str, read: Callable[[str], Item], continues: Callable[[str], bool]) -> list[Item]:
    """Read items between commas, although names such as "(65, 99]" have commas too.

    Each item is the shortest run of parts that `read` accepts, and after which the rest can be read. If there is no
    such way, the error is that of the first bad item, to which the parts belong that `continues` is true of.
    """
    parts = text.split(",")
    steps: dict[int, tuple[Item, int] | None] = {len(parts): None}  # by part: the item that starts there, and its end
    for first in reversed(range(len(parts))):
        for end in range(first + 1, min(len(parts), first + _MOST_PARTS) + 1):
            if end in steps:
                with suppress(mi.ModelError):
                    steps[first] = read(",".join(parts[first:end])), end
                    break
    if 0 not in steps:
        starts = [place for place, part in enumerate(parts) if place == 0 or not continues(part)]
        return [read(",".join(parts[first:end])) for first, end in itertools.pairwise([*starts, len(parts)])]
    items = []
    step = steps[0]
    while step is not None:
        items.append(step[0])
        step = steps[step[1]]
    return items


def _observation(model: mi.FactorGraph, text: str) -> tuple[int, int]:
    """Read VAR=STATE as two numbers. Either name may have an equals sign of its own, as in "age=>=65"."""
    errors = []
    for at in [found.start() for found in re.finditer("=", text)] or [len(text)]:
        try:
            variable = model.variable_index(_meant(text[:at].strip(), model.variable_names))
            states = model.state_names and model.state_names[variable]
            return variable, model.label_index(variable, _meant(text[at + 1 :].strip(), states))
        except mi.ModelError as error:
            errors.append(error)
    raise errors[0]


def _meant(text: str, names: tuple[Any, ...] | None) -> Any:
    """Return the name that is spelt like this text, or else the number that it spells, or else the text."""
    return next((name for name in names or () if str(name) == text), int(text) if text.isdecimal() else text)
