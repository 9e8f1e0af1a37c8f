"""toulbar2's keywords on two variables, which compare their states as numbers. They become tables."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from mapinterop.plugin import Array, TableBuilder

if TYPE_CHECKING:
    from mapinterop_wcsp._keywords import Parameters


def _states(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Give the states of two variables, as a column and a row."""
    return np.arange(float(shape[0]))[:, None], np.arange(float(shape[1]))


def _add_comparison(keyword: str, builder: TableBuilder, scope: list[int], given: Parameters) -> None:
    """Add "x KEYWORD y + offset". It costs the amount by which it fails, and is forbidden beyond a tolerance."""
    offset = given.whole()
    tolerance = given.whole()
    if keyword in ("<=", "<"):
        given.warn(f"toulbar2 reads {keyword} in CFN as a form of >=; here it means what it says")

    def fill(table: Array) -> None:
        x, y = _states(table.shape)
        table[...] = y + offset - x
        if keyword == "=":
            np.abs(table, out=table)
        elif keyword in ("<=", "<"):
            np.subtract(0.0, table, out=table)
        if keyword in (">", "<"):
            table += 1
        table[table > tolerance] = inf
        np.maximum(table, 0.0, out=table)

    builder.add(scope, fill, 0)


def _overlaps(shape: tuple[int, ...], first_length: int, second_length: int) -> Array:
    """Tell for each two starting times whether tasks of these lengths overlap."""
    x, y = _states(shape)
    return np.asarray((y < x + first_length) & (x < y + second_length))


def _add_disjunction(builder: TableBuilder, scope: list[int], given: Parameters) -> None:
    lengths = given.whole(), given.whole()
    cost = given.cost()
    builder.add(scope, lambda table: np.copyto(table, np.where(_overlaps(table.shape, *lengths), cost, 0.0)), 0)


def _add_soft_disjunction(builder: TableBuilder, scope: list[int], given: Parameters) -> None:
    """Add two tasks that must not overlap. Each has a last state, in which it is left out at a cost."""
    lengths = given.whole(), given.whole()
    last_x = given.whole()
    last_y = given.whole()
    cost_x = given.cost()
    cost_y = given.cost()

    def fill(table: Array) -> None:
        x, y = _states(table.shape)
        table[...] = np.where(x < last_x, 0.0, np.where(x == last_x, cost_x, inf))
        table += np.where(y < last_y, 0.0, np.where(y == last_y, cost_y, inf))
        table[_overlaps(table.shape, *lengths) & (x < last_x) & (y < last_y)] = inf

    builder.add(scope, fill, 0)


ARITHMETIC: dict[str, Callable[[TableBuilder, list[int], Parameters], None]] = {
    **{keyword: partial(_add_comparison, keyword) for keyword in (">=", ">", "<=", "<", "=")},
    "disj": _add_disjunction,
    "sdisj": _add_soft_disjunction,
}
