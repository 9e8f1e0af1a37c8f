"""Writing `.fg`, in the lines that libDAI needs."""

from __future__ import annotations

import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mapinterop import ConversionWarning, FactorGraph, FormatError, ModelError
from mapinterop.plugin import Array, as_weights, factor_tables, weight_words, write_compressed
from mapinterop_libdai._conventions import FORBIDDEN, sign_of


def write_model(model: FactorGraph, path: Path, values: str | None) -> None:
    sign = sign_of(values)
    given: tuple[Any, ...] = model.variable_names or ()
    keeps_names = all(type(name) is int and name >= 0 for name in given) and list(given) == sorted(given)
    names, counts = given if given and keeps_names else range(model.num_variables), model.label_counts
    # A variable exists only through a factor.
    lonely = [((v,), np.zeros(counts[v])) for v in np.setdiff1d(range(len(counts)), model.arrays.variables).tolist()]
    tables, dropped = itertools.chain(factor_tables(model), lonely), 0.0
    with write_compressed(path) as stream:
        stream.write(f"{model.num_factors + len(lonely)}\n".encode())
        for factor, (scope, table) in enumerate(tables):
            if not scope and len(counts):
                scope, table = (0,), np.full(counts[0], table)
            try:
                cells, words, shift = _listed(table.ravel(order="F"), sign)
            except ModelError as error:
                raise FormatError(f"factor {factor}: {error}") from None
            dropped += shift
            head = [len(scope), " ".join(str(names[v]) for v in scope), " ".join(map(str, table.shape)), len(cells)]
            entries = map("{} {}".format, cells.tolist(), words)
            stream.write("\n".join(["", *map(str, head), *entries, ""]).encode())
        if model.state_names is not None or not keeps_names:
            warnings.warn(ConversionWarning(f"{path}: libDAI has no place for names; HDF5 keeps them"), stacklevel=2)
        if dropped:
            message = (
                f"{path}: tables were rescaled to fit as weights; add {dropped!r} to its energies to get the model's"
            )
            warnings.warn(ConversionWarning(message, dropped), stacklevel=2)


def _listed(costs: Array, sign: float | None) -> tuple[Array, list[str], float]:
    """Find the cells to list, their entries as text, and the constant that was taken off to make them fit."""
    if sign is None:
        shift = as_weights(costs)[1]
        cells = np.flatnonzero(costs < np.inf)
        return cells, weight_words(costs[cells] - shift), shift
    if (costs == FORBIDDEN).any():
        raise ModelError(f"its cost {FORBIDDEN:g} would be read back as forbidden; change it, or write HDF5")
    entries = sign * np.where(costs < np.inf, costs, FORBIDDEN) + 0.0
    return np.arange(len(costs)), list(map(repr, entries.tolist())), 0.0
