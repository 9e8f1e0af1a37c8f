"""The summary that `--modelinfo` prints."""

from __future__ import annotations

import numpy as np

from mapinterop import FactorGraph

_STOCK_TYPES = 7  # OpenGM prints the length of its own list, whatever the model uses


def model_info(model: FactorGraph) -> str:
    low, high = (int(extreme(model.label_counts)) if model.num_variables else 0 for extreme in (np.min, np.max))
    arrays = model.arrays
    pairs = np.sort(arrays.scopes(np.flatnonzero(np.diff(arrays.scope_at) == 2), 2), axis=1)
    is_acyclic, is_pairwise = _is_acyclic(model), model.max_order <= 2
    is_path = len(pairs) == model.num_variables - 1 and np.bincount(pairs.ravel()).max(initial=0) <= 2
    return (
        "Model Info\n----------\n\n"
        f"Number of Variables   : {model.num_variables}\n"
        f"Number of States      : {low if low == high else f'[{low},{high}]'}\n"
        f"Model-Order           : {model.max_order}\n"
        f"Number of Factors     : {model.num_factors}\n"
        f"Number of Function Types   : {_STOCK_TYPES}\n"
        f"Acyclic Model         : {is_acyclic:d}\n"
        f"Chain Model           : {bool(is_acyclic and is_pairwise and is_path):d}\n"
        f"Grid Model            : {is_pairwise and _is_grid(pairs, model.num_variables):d}\n"
    )


def _is_acyclic(model: FactorGraph) -> bool:
    import networkx as nx

    arrays = model.arrays
    orders = np.diff(arrays.scope_at)
    if np.maximum(orders - 1, 0).sum() >= max(1, model.num_variables):
        return False
    factors = np.repeat(-1 - np.arange(model.num_factors), orders)
    return len(factors) == 0 or bool(
        nx.is_forest(nx.Graph(zip(factors.tolist(), arrays.variables.tolist(), strict=True)))
    )


def _is_grid(pairs: np.ndarray, count: int) -> bool:
    """Four-connected, with the variables numbered row by row."""
    steps = pairs[:, 1] - pairs[:, 0]
    width = int(steps.max(initial=1))
    height = count // width
    along_rows = (steps == 1) & (pairs[:, 1] % width != 0)
    edges = height * (width - 1) + width * (height - 1)
    return bool(
        count == width * height
        and (along_rows | (steps == width)).all()
        and len(np.unique(pairs, axis=0)) == len(pairs) == edges
    )
