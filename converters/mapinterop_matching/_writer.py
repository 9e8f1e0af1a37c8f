"""Writing a pairwise model with one hard `AllDifferent` as `.dd`."""

from __future__ import annotations

import math
import warnings
from pathlib import Path

import numpy as np

from mapinterop import AllDifferent, ConversionWarning, FactorGraph, FormatError, Sparse
from mapinterop.plugin import Array, Kind, factor_tables, offsets_of, write_compressed
from mapinterop_matching._reader import UNMATCHED, state_name


class _Matching:
    """A model's costs by cell, which is one label of one variable, measured from the cell that means "unmatched".

    Attributes:
        rights: By cell, its right point, or a negative number if it takes none.
        costs: By cell.
        constants: What all the costs have been measured from.
    """

    def __init__(self, model: FactorGraph) -> None:
        self._model = model
        self.label_at = offsets_of(model.label_counts)
        self.lefts = np.arange(model.num_variables).repeat(model.label_counts)
        rule_factor = self._find_rights()
        self._exits = np.full(model.num_variables, -1)
        for cell in np.flatnonzero(self.rights < 0).tolist():
            if self._exits[self.lefts[cell]] >= 0:
                raise FormatError(
                    f"variable {self.lefts[cell]} has two labels that may repeat, and .dd one; write HDF5"
                )
            self._exits[self.lefts[cell]] = cell - self.label_at[self.lefts[cell]]
        self.costs = np.zeros(self.label_at[-1])
        self.constants: list[float] = []
        self._edges = [np.empty((0, 2), np.int64)]
        self._edge_costs = [np.empty(0)]
        factors = np.setdiff1d(np.arange(model.num_factors), rule_factor)
        factors = np.array([factor for factor in factors.tolist() if not self._add_if_sparse(factor)], np.int64)
        for factor, (scope, table) in zip(factors.tolist(), factor_tables(model, factors), strict=True):
            self._add_table(factor, scope, table)
        self.edges = np.concatenate(self._edges)
        self.edge_costs = np.concatenate(self._edge_costs)
        self._make_matching_pay()

    def _find_rights(self) -> list[int]:
        """Set `rights` from the model's one hard `AllDifferent`, and return that factor, if there are variables."""
        model = self._model
        arrays = model.arrays
        self.rights = np.empty(self.label_at[-1], np.int64)
        found: list[int] = []
        for factor in np.flatnonzero((arrays.kinds == Kind.CUSTOM) | (np.diff(arrays.scope_at) > 2)).tolist():
            function = model.function(factor)
            scope = model.scope(factor)
            is_hard = type(function) is AllDifferent and function.penalty == math.inf
            if is_hard and len(scope) == model.num_variables and not found:
                assert isinstance(function, AllDifferent)
                cells = [np.arange(self.label_at[variable], self.label_at[variable + 1]) for variable in scope]
                self.rights[np.concatenate([self.lefts[:0], *cells])] = function.compared_values(tuple(map(len, cells)))
                found.append(factor)
            elif len(scope) > 2:
                name = type(function).__name__ if arrays.kinds[factor] > Kind.TABLE32 else "a table"
                raise FormatError(
                    f"factor {factor} is {name} on {len(scope)} variables, and .dd has only pairs; write HDF5"
                )
        if model.num_variables and not found:
            raise FormatError(".dd holds a matching, so the model needs a hard AllDifferent on all its variables")
        return found

    def _add_if_sparse(self, factor: int) -> bool:
        """Add a pair that lists only costs of real assignments, without its table. Tells whether this is one."""
        function = self._model.function(factor)
        if type(function) is not Sparse or function.default != 0 or function.labelings.shape[1] != 2:
            return False
        cells = self.label_at[list(self._model.scope(factor))] + function.labelings
        if (self.rights[cells] < 0).any():
            return False
        self._add_edges(factor, cells, function.listed_costs)
        return True

    def _add_table(self, factor: int, scope: tuple[int, ...], table: Array) -> None:
        """Add a table. Its costs with an unmatched variable go to the other variable, or to the constant."""
        for axis, variable in enumerate(scope):
            if self._exits[variable] < 0:
                continue
            unmatched = table.take(self._exits[variable], axis)
            if not np.isfinite(unmatched).all():
                raise FormatError(f"factor {factor} forbids an unmatched point, which .dd cannot; write HDF5")
            table = table - np.expand_dims(unmatched, axis)
            self._add_table(factor, scope[:axis] + scope[axis + 1 :], unmatched)
        if len(scope) == 2:
            self._add_edges(factor, self.label_at[list(scope)] + np.argwhere(table), table[table != 0])
        elif scope:
            self.costs[self.label_at[scope[0]] : self.label_at[scope[0] + 1]] += table
        elif table < math.inf:
            self.constants.append(float(table))
        else:
            raise FormatError(f"factor {factor} forbids every labeling, which .dd cannot; write HDF5")

    def _add_edges(self, factor: int, cells: Array, costs: Array) -> None:
        can_be_paid = self.rights[cells[:, 0]] != self.rights[cells[:, 1]]
        if (costs[can_be_paid] == math.inf).any():
            raise FormatError(
                f"factor {factor} forbids a pair of assignments, which .dd cannot; give it a finite penalty"
            )
        self._edges.append(np.sort(cells[can_be_paid], axis=1))
        self._edge_costs.append(costs[can_be_paid])

    def _make_matching_pay(self) -> None:
        """Reward the variables that must be matched, by more than all costs together could save."""
        must_match = self._exits < 0
        self.reward = 0.0
        if must_match.any():
            pairs = np.unique(self.lefts[self.edges], axis=0, return_inverse=True)[1].ravel()
            spans = np.zeros(len(self.edges) + len(self._exits))
            np.maximum.at(spans, pairs, np.abs(self.edge_costs))
            np.maximum.at(spans, len(self.edges) + self.lefts, np.abs(np.where(self.costs < math.inf, self.costs, 0)))
            # Several factors on one pair add up, and each is at most the pair's span.
            repeats = np.unique(self.edges, axis=0, return_counts=True)[1].max(initial=1)
            self.reward = math.ceil(2 * repeats * spans.sum()) + 1.0
            self.costs[must_match[self.lefts]] -= self.reward
            self.constants.append(self.reward * np.count_nonzero(must_match))


def write_dd(model: FactorGraph, path: Path) -> None:
    """Write the allowed labels as assignments, and the pairwise costs as edges between those."""
    matching = _Matching(model)
    is_listed = (matching.rights >= 0) & (matching.costs < math.inf)
    cells = np.flatnonzero(is_listed)
    ids = np.cumsum(is_listed) - 1
    is_possible = is_listed[matching.edges].all(axis=1)
    keys, which = np.unique(ids[matching.edges[is_possible]] @ np.array([len(cells), 1]), return_inverse=True)
    edge_costs = np.bincount(which, matching.edge_costs[is_possible], len(keys))
    if not (np.isfinite(edge_costs).all() and np.isfinite(matching.costs[cells]).all()):
        raise FormatError("the costs are so large that their sums overflow; scale them down")
    assignments = zip(
        *(column[cells].tolist() for column in (matching.lefts, matching.rights, matching.costs)), strict=True
    )
    edges = zip(*(column.tolist() for column in (*np.divmod(keys, max(1, len(cells))), edge_costs)), strict=True)
    with write_compressed(path) as stream:
        stream.write(
            f"p {model.num_variables} {matching.rights.max(initial=-1) + 1} {len(cells)} {len(keys)}\n".encode()
        )
        stream.write(
            "".join(
                f"a {number} {left} {right} {cost!r}\n" for number, (left, right, cost) in enumerate(assignments)
            ).encode()
        )
        stream.write("".join(f"e {first} {second} {cost!r}\n" for first, second, cost in edges).encode())
        _warn_of_changes(model, matching, is_listed, path)


def _warn_of_changes(model: FactorGraph, matching: _Matching, is_listed: Array, path: Path) -> None:
    """Warn of what will differ when the file is read: a constant, the order of labels, or names."""
    constant = math.fsum(matching.constants)
    if constant or matching.reward:
        reason = (
            f"every point may stay unmatched, so a match earns {matching.reward:g}"
            if matching.reward
            else "there is no constant"
        )
        message = f"{path}: in .dd {reason}; add {constant!r} to its energies to get the model's"
        warnings.warn(ConversionWarning(message, constant), stacklevel=3)
    rights = np.split(np.where(is_listed, matching.rights, -1), matching.label_at[1:-1])[: model.num_variables]
    read_back = [[*sorted(right for right in own.tolist() if right >= 0), -1] for own in rights]
    if any(own.tolist() != labels[: len(own)] for own, labels in zip(rights, read_back, strict=True)):
        message = f"{path}: labels are renumbered, since .dd lists the allowed ones by right point, and unmatched last"
        warnings.warn(ConversionWarning(message), stacklevel=3)
    names = tuple((*map(state_name, labels[:-1]), UNMATCHED) for labels in read_back)
    if model.variable_names is not None or model.state_names not in (None, names):
        warnings.warn(ConversionWarning(f"{path}: .dd has no place for names; CFN and HDF5 keep them"), stacklevel=3)
