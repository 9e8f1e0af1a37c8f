"""Writing `.fg`, in the lines that libDAI needs."""

from __future__ import annotations

import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mapinterop import ConversionWarning, FactorGraph, FormatError, ModelError
from mapinterop.plugin import as_weights, factor_tables, weight_words, write_compressed


def write_model(model: FactorGraph, path: Path) -> None:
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
                shift = as_weights(table)[1]
            except ModelError as error:
                raise FormatError(f"factor {factor}: {error}") from None
            costs, dropped = table.ravel(order="F") - shift, dropped + shift
            cells = np.flatnonzero(costs < np.inf)
            head = [len(scope), " ".join(str(names[v]) for v in scope), " ".join(map(str, table.shape)), len(cells)]
            entries = map("{} {}".format, cells.tolist(), weight_words(costs[cells]))
            stream.write("\n".join(["", *map(str, head), *entries, ""]).encode())
        if model.state_names is not None or not keeps_names:
            warnings.warn(ConversionWarning(f"{path}: libDAI has no place for names; HDF5 keeps them"), stacklevel=2)
        if dropped:
            message = (
                f"{path}: tables were rescaled to fit as weights; add {dropped!r} to its energies to get the model's"
            )
            warnings.warn(ConversionWarning(message, dropped), stacklevel=2)
