"""A model as the functions of a toulbar2 file. That counts in whole units, so costs get fixed decimals."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from _mapinterop_runtime.arrays import fit_decimals
from mapinterop import ConversionWarning, FactorGraph, FormatError, OptionError, Sparse
from mapinterop.plugin import Array, Kind, factor_tables
from mapinterop_wcsp._keyword_forms import Cost, Keyword, highest_cost, keywords_for
from mapinterop_wcsp._keywords import names_agree

_MOST_DIGITS = 9
_LARGEST_TOTAL = 2**56  # toulbar2's own limit is about 5e17.


class Table(NamedTuple):
    """A factor that is written with its costs: as a whole table, or as a `Sparse` lists them."""

    factor: int
    scope: tuple[int, ...]
    costs: Array | Sparse


class Units:
    """A model's costs in whole units of `10**-digits`.

    Attributes:
        least: By factor, its least cost in units; 0 for one that is written as keywords.
        most: By factor, at least its highest finite cost.
        bound: The total from which a labeling is forbidden.
        function_count: The number of functions in the file.
    """

    def __init__(self, model: FactorGraph, digits: int | None, compares_names: bool) -> None:
        """If the format `compares_names` of states, some keywords cannot be used where those differ."""
        if digits is not None and digits not in range(19):
            raise OptionError(f"digits must be a whole number from 0 to 18, not {digits!r}")
        self._rules = _rule_forms(model, compares_names)
        self._factors = model.num_factors
        self.function_count = self._factors + sum(
            len(form) - 1 for form in self._rules.values() if isinstance(form, list)
        )
        tabulated = np.setdiff1d(np.arange(model.num_factors), list(self._rules))
        self._tables = factor_tables(model, tabulated)  # This comes first, since it checks their size.
        self._needed_digits = 0
        extremes = self._extremes(model, tabulated)
        with np.errstate(over="ignore"):
            size = 2 * float(np.abs(extremes).sum())
        if digits is None:
            fitting = (
                k for k in range(min(self._needed_digits, _MOST_DIGITS), -1, -1) if size * 10**k < _LARGEST_TOTAL
            )
            digits = next(fitting, 0)
        if not size * 10**digits < _LARGEST_TOTAL:
            raise FormatError(
                f"with {digits} decimals, the costs are too large for toulbar2's whole numbers; "
                "use +inf in place of penalties, scale them down, or write HDF5"
            )
        self.digits = digits
        self.scale = 10**digits
        self.least, self.most = np.rint(extremes.T * self.scale).astype(np.int64).tolist()
        self.bound = sum(self.most) + 1
        if model.energy_limit * self.scale < self.bound:
            self.bound = math.ceil(max(model.energy_limit * self.scale, sum(self.least)))

    def _extremes(self, model: FactorGraph, tabulated: Array) -> Array:
        """Find each factor's least and highest finite cost, and note the decimals that all costs need."""
        arrays = model.arrays
        extremes = np.zeros((model.num_factors, 2))
        for batch in arrays.batches(tabulated):
            costs = arrays.tables(batch).reshape(len(batch.factors), -1).astype(np.float64)
            extremes[batch.factors] = self._extremes_of_rows(costs)
        for factor, form in self._rules.items():
            if isinstance(form, Table):
                assert isinstance(form.costs, Sparse)
                extremes[factor] = self._extremes_of_rows(np.append(form.costs.listed_costs, form.costs.default)[None])
                continue
            self._extremes_of_rows(np.array([[0.0, *_costs_in([list(one.parameters.values()) for one in form])]]))
            shape = tuple(model.label_counts[list(model.scope(factor))].tolist())
            # Rounding may raise a penalty by half of itself, and the bound must still be above every total.
            extremes[factor, 1] = 2 * highest_cost(arrays.custom[arrays.function_at[factor]], shape)
        return extremes

    def _extremes_of_rows(self, costs: Array) -> Array:
        is_finite = costs < np.inf
        while self._needed_digits <= 18 and not fit_decimals(costs[is_finite], self._needed_digits):
            self._needed_digits += 1
        found = [costs.min(axis=1), costs.max(axis=1, where=is_finite, initial=-np.inf)]
        return np.where(is_finite.any(axis=1), found, 0).T

    def functions(self) -> Iterator[Table | Keyword]:
        """Yield the file's functions, in the order of the factors."""
        for factor in range(self._factors):
            form = self._rules[factor] if factor in self._rules else Table(factor, *next(self._tables))
            yield from form if isinstance(form, list) else [form]

    def of(self, table: Array, forbidden: int, shift: int = 0) -> Array:
        """Turn costs into units, less the shift. +inf becomes `forbidden`."""
        units = np.rint(np.where(table < np.inf, table, 0) * self.scale).astype(np.int64)
        return np.where(table < np.inf, units - shift, forbidden)

    def listed(self, costs: Array | Sparse, forbidden: int, shift: int = 0) -> tuple[int, Array, Array]:
        """Turn costs into a default in units, the labelings with another cost, and their units."""
        if isinstance(costs, Sparse):
            default = int(self.of(np.array(costs.default), forbidden, shift))
            return default, costs.labelings, self.of(costs.listed_costs, forbidden, shift)
        units = self.of(costs, forbidden, shift)
        distinct, times = np.unique(units, return_counts=True)
        default = int(distinct[times.argmax()])
        return default, np.argwhere(units != default), units[units != default]

    def warn_of_rounding(self, path: Path) -> None:
        if self._needed_digits > self.digits:
            message = f"{path}: costs are rounded to {self.digits} decimals; the option digits sets how many"
            warnings.warn(ConversionWarning(message), stacklevel=3)


def _rule_forms(model: FactorGraph, compares_names: bool) -> dict[int, Table | list[Keyword]]:
    """Find, by factor, how each rule is written that needs no table."""
    arrays = model.arrays
    forms: dict[int, Table | list[Keyword]] = {}
    for factor in np.flatnonzero(arrays.kinds == Kind.CUSTOM).tolist():
        function = arrays.custom[arrays.function_at[factor]]
        scope = model.scope(factor)
        if type(function) is Sparse and scope:
            forms[factor] = Table(factor, scope, function)
            continue
        names = model.state_names if compares_names else None
        agree = names is None or names_agree([names[variable] for variable in scope])
        keywords = keywords_for(function, scope, tuple(model.label_counts[list(scope)].tolist()), agree)
        if keywords is not None:
            forms[factor] = keywords
    return forms


def _costs_in(parameter: Any) -> Iterator[float]:
    if isinstance(parameter, Cost):
        yield parameter
    elif isinstance(parameter, list | tuple):
        for item in parameter:
            yield from _costs_in(item)
