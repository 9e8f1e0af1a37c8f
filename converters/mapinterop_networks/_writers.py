"""Writing a Bayesian network in each of the formats."""

from __future__ import annotations

import graphlib
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mapinterop import ConversionWarning, FactorGraph, FormatError, NoisyMax
from mapinterop.plugin import Array, Kind, bayesian_children, factor_tables, weight_words, write_compressed
from mapinterop_networks._network import shown
from mapinterop_networks._own_names import OWN_NAMES, RENAMED, identifiers, note
from mapinterop_networks._quoting import quoted


class Variable(NamedTuple):
    name: str
    states: list[str]
    parents: list[int]
    costs: Array  # an axis for each parent, and then the variable's own
    noisy_max: NoisyMax | None = None  # in place of the costs

    def rows(self, separator: str = " ") -> list[str]:
        """With the last parent fastest."""
        words, length = weight_words(self.costs), len(self.states)
        return [separator.join(words[first : first + length]) for first in range(0, len(words), length)]


def _noisy_max_nodes(model: FactorGraph) -> dict[int, NoisyMax]:
    """Find the factors that GeNIe's noisy-max can hold: the strongest state is first, and each parent can be off."""
    arrays = model.arrays
    rules = {factor: model.function(factor) for factor in np.flatnonzero(arrays.kinds == Kind.CUSTOM).tolist()}
    return {
        factor: rule
        for factor, rule in rules.items()
        if type(rule) is NoisyMax and rule.strongest_first and all(_off_labels(rows) for rows in rule.effects)
    }


def _off_labels(rows: Array) -> list[int]:
    """List a parent's labels that surely bring about the weakest state."""
    return [label for label, row in enumerate(rows.tolist()) if row[-1] == 1 and not any(row[:-1])]


def write_network(
    model: FactorGraph, path: Path, lines_of: Callable[[list[Variable]], Iterator[str]], has_noisy_max: bool = False
) -> None:
    names = model.variable_names or [f"x{v}" for v in range(model.num_variables)]
    states = model.state_names or [[f"s{label}" for label in range(count)] for count in model.label_counts]
    for some in (names, *states):
        if len(set(map(str, some))) < len(some):
            raise FormatError(f"as text, some of the names {list(some)[:12]} are the same; rename them, or write HDF5")
    if model.num_variables == 0:
        raise FormatError("a network needs a variable; write the model as HDF5")
    rules = _noisy_max_nodes(model) if has_noisy_max else {}
    tables = factor_tables(model, np.setdiff1d(np.arange(model.num_factors), list(rules)))
    variables = {}
    for factor, child in enumerate(bayesian_children(model).tolist()):
        if factor in rules and model.scope(factor)[0] == child:
            parents = list(model.scope(factor)[1:])
            variables[child] = Variable(
                str(names[child]), list(map(str, states[child])), parents, np.empty(0), rules[factor]
            )
            continue
        scope, costs = (model.scope(factor), model.table(factor)) if factor in rules else next(tables)
        if np.exp(-costs.max(initial=0, where=costs < np.inf)) < np.finfo(np.float64).tiny:
            raise FormatError(f"the table of {names[child]!r} has a probability too small for a float; write HDF5")
        parents, table = [v for v in scope if v != child], np.moveaxis(costs, scope.index(child), -1)
        variables[child] = Variable(str(names[child]), list(map(str, states[child])), parents, table)
    with write_compressed(path) as stream:
        for line in lines_of([variables[v] for v in range(len(variables))]):
            try:
                stream.write(f"{line}\n".encode())
            except UnicodeEncodeError:
                raise FormatError(f"a name in {shown(line.strip())} is no valid text; rename it") from None
        if not all(isinstance(name, str) for some in (names, *states) for name in some):
            warnings.warn(ConversionWarning(f"{path}: names that were not text have become text"), stacklevel=2)


def _bif_name(name: str) -> str:
    """Bare where it can be, since pyAgrum takes no quotes."""
    return name if re.fullmatch(r'(?:(?!//)[^\s,;(){}\[\]|"*\\\x00-\x1f])+', name) else quoted(name)


def bif_lines(variables: list[Variable]) -> Iterator[str]:
    names = [_bif_name(variable.name) for variable in variables]
    states = [list(map(_bif_name, variable.states)) for variable in variables]
    yield "network unknown {\n}"
    for name, own in zip(names, states, strict=True):
        yield f"variable {name} {{\n  type discrete [ {len(own)} ] {{ {', '.join(own)} }};\n}}"
    for name, variable in zip(names, variables, strict=True):
        parents = variable.parents
        yield f"probability ( {name}{' | ' * bool(parents)}{', '.join(names[v] for v in parents)} ) {{"
        for given, row in zip(itertools.product(*(states[v] for v in parents)), variable.rows(", "), strict=True):
            yield f"  ({', '.join(given)}) {row};" if given else f"  table {row};"
        yield "}"


def _element(tag: str, text: str) -> str:
    if re.search("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", text):
        raise FormatError(f"XML cannot hold the control character in the name {shown(text)}; rename it, or write BIF")
    kept = ' xml:space="preserve"' * (text != text.strip())
    return f"<{tag}{kept}>{escape(text, quote=False).replace(chr(13), '&#13;')}</{tag}>"


def xmlbif_lines(variables: list[Variable]) -> Iterator[str]:
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<BIF VERSION="0.3">\n<NETWORK>\n<NAME>unknown</NAME>'
    for variable in variables:
        yield f'<VARIABLE TYPE="nature">\n  {_element("NAME", variable.name)}'
        yield from (f"  {_element('OUTCOME', state)}" for state in variable.states)
        yield "</VARIABLE>"
    for variable in variables:
        yield f"<DEFINITION>\n  {_element('FOR', variable.name)}"
        yield from (f"  {_element('GIVEN', variables[v].name)}" for v in variable.parents)
        yield f"  <TABLE>{' '.join(variable.rows())}</TABLE>\n</DEFINITION>"
    yield "</NETWORK>\n</BIF>"


def hugin_lines(variables: list[Variable]) -> Iterator[str]:
    names = identifiers([variable.name for variable in variables])
    yield "net\n{\n}"
    for name, variable in zip(names, variables, strict=True):
        yield f"node {name}\n{{\n  states = ( {' '.join(map(quoted, variable.states))} );"
        if name != variable.name:
            yield f"  label = {quoted(variable.name)};\n  {RENAMED} = {quoted(name)};"
        yield "}"
    for name, variable in zip(names, variables, strict=True):
        nested = [f"({row})" for row in variable.rows()]
        for count in variable.costs.shape[-2::-1]:
            nested = [
                "(" + "\n    ".join(nested[first : first + count]) + ")" for first in range(0, len(nested), count)
            ]
        yield f"potential ({name} |{''.join(f' {names[v]}' for v in variable.parents)})\n{{\n  data = {nested[0]};\n}}"


def dsc_lines(variables: list[Variable]) -> Iterator[str]:
    names = identifiers([variable.name for variable in variables])
    yield 'belief network "unknown"'
    for name, variable in zip(names, variables, strict=True):
        yield f"node {name} {{"
        yield f"  type : discrete [ {len(variable.states)} ] = {{ {', '.join(map(quoted, variable.states))} }};"
        if name != variable.name:
            yield f"  name : {quoted(variable.name)};\n  {RENAMED} : {quoted(name)};"
        yield "}"
    for name, variable in zip(names, variables, strict=True):
        parents = ", ".join(names[v] for v in variable.parents)
        yield f"probability ( {name} | {parents} ) {{" if parents else f"probability ( {name} ) {{"
        # The first parent runs fastest, as in bnlearn's own files.
        counts = variable.costs.shape[:-1]
        reversed_table = variable.costs.transpose(*reversed(range(len(counts))), len(counts))
        rows = variable._replace(costs=reversed_table).rows(", ")
        for labels, row in zip(itertools.product(*map(range, reversed(counts))), rows, strict=True):
            yield f"  ({', '.join(map(str, reversed(labels)))}) : {row};" if labels else f"  {row};"
        yield "}"


def _noisy_max_lines(rule: NoisyMax) -> Iterator[str]:
    """Spell the parameters. Each parent's labels are listed in an order that ends with one for which it is off."""
    strengths = []
    parameters = []
    for rows in rule.effects:
        off = _off_labels(rows)[-1]
        order = [*range(off), *range(off + 1, len(rows)), off]
        strengths += order
        parameters += rows[order].ravel().tolist()
    yield f"  <strengths>{' '.join(map(str, strengths))}</strengths>"
    yield f"  <parameters>{' '.join(map(repr, [*parameters, *rule.leak.tolist()]))}</parameters>"


def xdsl_lines(variables: list[Variable]) -> Iterator[str]:
    names, order = identifiers([variable.name for variable in variables]), list(range(len(variables)))
    is_reordered = any(parent > v for v in order for parent in variables[v].parents)
    if is_reordered:
        order = list(graphlib.TopologicalSorter({v: variables[v].parents for v in order}).static_order())
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<smile version="1.0" id="unknown">\n<nodes>'
    for v in order:
        variable, states = variables[v], identifiers(variables[v].states)
        tag = "cpt" if variable.noisy_max is None else "noisymax"
        yield f'<{tag} id="{names[v]}">'
        yield from (f'  <state id="{state}"/>' for state in states)
        if variable.parents:
            yield f"  <parents>{' '.join(names[parent] for parent in variable.parents)}</parents>"
        if variable.noisy_max is None:
            yield f"  <probabilities>{' '.join(variable.rows())}</probabilities>"
        else:
            yield from _noisy_max_lines(variable.noisy_max)
        own_states = dict(zip(states, variable.states, strict=True))
        if kept := note({names[v]: variable.name}, own_states, v if is_reordered else None):
            yield f'  <property id="{OWN_NAMES}">{escape(kept, quote=False)}</property>'
        yield f"</{tag}>"
    yield "</nodes>\n</smile>"
