"""The options --evidence and --query: files, or names."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import mapinterop as mi
from mapinterop._io import naming


def files_among(texts: Sequence[str]) -> list[str]:
    return [text for text in texts if "=" not in text or os.path.isfile(text)]


def evidence_for(model: mi.FactorGraph, texts: Sequence[str], options: dict[str, Any]) -> dict[Any, Any]:
    """Files go by numbers, and VAR=STATE by names or else numbers. The result has names where the model does."""
    variables, numbered = model.variable_names, mi.FactorGraph(model.label_counts)
    files = files_among(texts)
    pairs: list[tuple[int, int]] = []
    for text in texts:
        if text in files:
            found = mi.read_evidence(text, **options)
            with naming(text):
                pairs += numbered.indexed(found).items()
            continue
        for name, _, state in (pair.partition("=") for pair in text.split(",")):
            variable = model.variable_index(_meant(name.strip(), variables))
            pairs.append(
                (
                    variable,
                    model.label_index(
                        variable, _meant(state.strip(), model.state_names and model.state_names[variable])
                    ),
                )
            )
    if len(set(pairs)) > len(dict(pairs)):
        raise mi.ModelError("the evidence gives one variable two labels; keep one")
    return {
        variables[v] if variables else v: model.state_names[v][label] if model.state_names else label
        for v, label in pairs
    }


def query_for(model: mi.FactorGraph, text: str) -> list[Any]:
    """A file goes by numbers, and a list by names or else numbers. The result has names where the model does."""
    names = model.variable_names
    if os.path.isfile(text) or text.lower().endswith(".query"):
        numbers, numbered = mi.read_query(text), mi.FactorGraph(model.label_counts)
        with naming(text):
            return [names[v] if names else v for v in map(numbered.variable_index, numbers)]
    return [_meant(name.strip(), names) for name in text.split(",")]


def _meant(text: str, names: tuple[Any, ...] | None) -> Any:
    return next((name for name in names or () if str(name) == text), int(text) if text.isdecimal() else text)
