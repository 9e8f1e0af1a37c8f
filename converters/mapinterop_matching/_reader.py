"""Reading `.dd`. A variable is a left point. Its labels are its assignments by right point, and last "unmatched"."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mapinterop import AllDifferent, FactorGraph, FormatError
from mapinterop.plugin import (
    Array,
    TableBuilder,
    Tokens,
    check_variable_count,
    group_rows,
    offsets_of,
    plain_text,
    read_bytes,
)

UNMATCHED = "unmatched"

_SKIPPED_LINE = re.compile(rb"(?m)^[ \t]*(?:c|[in][01]\b).*")
_HEADER = re.compile(rb"\s*p[ \t](.*)")

# The letter that starts a line is replaced by a number that no index can be, so that all words are parsed at once.
_ASSIGNMENT = -1.0625
_EDGE = -2.0625

_LARGEST_COST = 1e300

# Each left point has a table, names and values of its own, and takes as much memory as so many plain variables.
_VARIABLES_PER_POINT = 32


class Assignments(NamedTuple):
    """The lines that start with a, in the order of their ids."""

    lefts: Array
    rights: Array
    costs: Array


def state_name(right: int) -> str:
    return f"right{right}"


def read_dd(path: Path) -> FactorGraph:
    """Read a matching between one pair of graphs."""
    text = plain_text(read_bytes(path)).removesuffix(b"\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = _SKIPPED_LINE.sub(b"", text)
    if found := re.search(rb"gm(?<!\Sgm)\s", text):
        raise FormatError(
            f"line {1 + text.count(10, 0, found.start())}: this matches several graphs; save one pair as a file"
        )
    found = _HEADER.match(text)
    header = Tokens(text, *found.span(1)) if found else None
    if found is None or header is None or len(header) != 4:
        line = 1 + text.count(10, 0, len(text) - len(text.lstrip()))
        raise FormatError(f"line {line}: expected the header 'p LEFT RIGHT ASSIGNMENTS EDGES', with four numbers")
    lefts, rights, assignment_count, edge_count = header.counts(0, 4, "a count").tolist()

    body = re.sub(rb"a(?<!\Sa)(?!\S)", b"%r" % _ASSIGNMENT, text[found.end() :])
    tokens = Tokens(text[: found.end()] + re.sub(rb"e(?<!\Se)(?!\S)", b"%r" % _EDGE, body), found.end())
    try:
        check_variable_count(lefts, len(tokens), weight=_VARIABLES_PER_POINT)
    except FormatError as error:
        raise header.error(0, str(error)) from None
    a_lines, e_lines = _line_starts(tokens)
    for lines, count, letter in ((a_lines, assignment_count, "a"), (e_lines, edge_count, "e")):
        if len(lines) != count:
            raise header.error(
                0,
                f"the header counts {count} lines that start with {letter}, and there are {len(lines)}; "
                "correct it, or copy the file again",
            )

    ids = _indices(tokens, a_lines + 1, assignment_count, "an assignment's id")
    order = np.argsort(ids, kind="stable")
    _refuse_repeats(tokens, a_lines[order], np.diff(ids[order]) == 0, "id")
    a_lines = a_lines[order]
    assignments = Assignments(
        _indices(tokens, a_lines + 2, lefts, "a left point"),
        _indices(tokens, a_lines + 3, rights, "a right point"),
        _costs(tokens, a_lines + 4),
    )
    order = np.lexsort((assignments.rights, assignments.lefts))
    is_repeat = (np.diff(assignments.lefts[order]) == 0) & (np.diff(assignments.rights[order]) == 0)
    _refuse_repeats(tokens, a_lines[order], is_repeat, "pair of points")
    edges = np.column_stack([_indices(tokens, e_lines + k, assignment_count, "an assignment's id") for k in (1, 2)])
    return _model(
        lefts,
        Assignments(*(column[order] for column in assignments)),
        np.argsort(order)[edges],
        _costs(tokens, e_lines + 3),
    )


def _line_starts(tokens: Tokens) -> tuple[Array, Array]:
    """Find the words that start the two kinds of line, and check that each line has its numbers."""
    numbers = tokens.numbers
    is_mark = (numbers == _ASSIGNMENT) | (numbers == _EDGE)
    # A cost may happen to equal a mark. It is the last word of its line, and so another mark or the end follows it.
    is_mark &= ~np.append(is_mark[1:], True)[: len(numbers)]
    starts = np.flatnonzero(is_mark)
    if len(numbers) and not is_mark[0]:
        raise tokens.unexpected(0, "a line that starts with a, e or c")
    is_assignment = numbers[starts] == _ASSIGNMENT
    is_whole = np.diff(starts, append=len(numbers)) == np.where(is_assignment, 5, 4)
    if not is_whole.all():
        wrong = is_whole.argmin()
        form = "a ID LEFT RIGHT COST" if is_assignment[wrong] else "e ID ID COST"
        raise tokens.error(starts[wrong], f"expected '{form}', and then a line that starts with a, e or c")
    return starts[is_assignment], starts[~is_assignment]


def _indices(tokens: Tokens, places: Array, count: int, what: str) -> Array:
    numbers = tokens.numbers[places]
    is_valid = (numbers >= 0) & (numbers < count) & (numbers == np.floor(numbers))
    if not is_valid.all():
        raise tokens.unexpected(places[is_valid.argmin()], f"{what}, from 0 to {count - 1}")
    return np.asarray(numbers, np.int64)


def _costs(tokens: Tokens, places: Array) -> Array:
    costs = tokens.numbers[places]
    is_valid = np.abs(costs) <= _LARGEST_COST
    if not is_valid.all():
        raise tokens.unexpected(places[is_valid.argmin()], "a finite cost")
    return np.asarray(costs)


def _refuse_repeats(tokens: Tokens, lines: Array, is_repeat: Array, what: str) -> None:
    """Refuse the first line that repeats the one before it in this order."""
    if is_repeat.any():
        raise tokens.error(lines[1 + is_repeat.argmax()], f"an earlier assignment has the same {what}; keep one")


def _model(count: int, assignments: Assignments, edges: Array, edge_costs: Array) -> FactorGraph:
    """Make the model, from assignments that ascend by their points, and edges that name those by position."""
    lefts, rights, costs = assignments
    assignment_at = offsets_of(np.bincount(lefts, minlength=count))
    labels = np.arange(len(lefts)) - assignment_at[lefts]
    is_loop = edges[:, 0] == edges[:, 1]
    costs = costs + np.bincount(edges[is_loop, 0], edge_costs[is_loop], len(costs))
    # An edge between assignments that share a point is never paid.
    can_be_paid = (lefts[edges[:, 0]] != lefts[edges[:, 1]]) & (rights[edges[:, 0]] != rights[edges[:, 1]])
    keys, which = np.unique(np.sort(edges[can_be_paid], axis=1) @ np.array([len(lefts), 1]), return_inverse=True)
    edge_costs = np.bincount(which, edge_costs[can_be_paid], len(keys))
    edges = np.column_stack(np.divmod(keys, max(1, len(lefts))))

    builder = TableBuilder((np.diff(assignment_at) + 1).tolist())
    for left in range(count):
        own = slice(assignment_at[left], assignment_at[left + 1])
        builder.add_listed([left], 0.0, labels[own, None], costs[own])
    for scope, rows in group_rows(lefts[edges]):
        builder.add_listed(scope, 0.0, labels[edges[rows]], edge_costs[rows], least_order=2)
    candidates = np.split(rights, assignment_at[1:-1])[:count]
    if count:
        builder.add_function(range(count), AllDifferent(values=[np.append(own, -1) for own in candidates]))
    names = [[*map(state_name, own.tolist()), UNMATCHED] for own in candidates]
    return FactorGraph.from_arrays(builder.arrays(), state_names=names)
