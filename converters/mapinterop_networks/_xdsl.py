"""Reading GeNIe's XDSL."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np

from mapinterop import FactorGraph, NoisyMax, OptionError
from mapinterop.plugin import Array
from mapinterop_networks._network import ROW_TOLERANCE, Network, fill_in_order, shown
from mapinterop_networks._own_names import OWN_NAMES, restored
from mapinterop_networks._xml import Element, read_xml

# A noisy-max node with more entries than this stays a rule. A smaller one becomes a table, as other programs need it.
_LARGEST_NOISY_TABLE = 2**20


def read_xdsl(path: Path, encoding: str | None, table_order: str | None) -> FactorGraph:
    if table_order not in (None, "standard", "pyagrum"):
        raise OptionError(f"table_order must be standard or pyagrum for XDSL, not {table_order!r}")
    root, network, text = read_xml(path, encoding)
    nodes, notes = root.one("nodes", f"<{root.tag}>, as the root of XDSL,").children, {}
    for element in [*root.all("dynamic"), *(node for node in nodes if "dynamic" in node.attributes)][:1]:
        raise network.error(element.line, "this is a dynamic network; unroll it in GeNIe first")
    for node in nodes:
        name = _identifier(network, node)
        if node.tag not in ("cpt", "deterministic", "noisymax"):
            message = (
                f"{shown(name)} is a {node.tag[:20]} node, which cannot be read; make it a chance node, or remove it"
            )
            raise network.error(node.line, message)
        network.declare(name, [_identifier(network, state) for state in node.all("state")], node.line)
        notes[name] = "".join(one.text for one in node.all("property") if one.attributes.get("id") == OWN_NAMES)

    applications = [genie.attributes.get("app", "") for part in root.all("extensions") for genie in part.all("genie")]
    is_marked = "created by pyAgrum" in text or any(name.startswith("aGrUM") for name in applications)
    order = "pyagrum" if table_order == "pyagrum" or (table_order is None and is_marked) else "child last"
    for node in nodes:
        name, parents = _identifier(network, node), [name for one in node.all("parents") for name in one.text.split()]
        if node.tag == "cpt":
            network.add_listed(name, parents, _words(node, "probabilities"), node.line, order)
        else:
            (_add_deterministic if node.tag == "deterministic" else _add_noisy_max)(network, node, name, parents)
        if is_marked and table_order is None and len(parents) > 1:
            is_marked = False
            network.warn(
                node.line,
                "pyAgrum wrote this file, so tables are read in its order, with the first parent before the others; "
                "table_order='standard' or 'pyagrum' (--table-order) chooses",
            )
    return network.model(restored(network, notes))


def _identifier(network: Network, element: Element) -> str:
    if not (identifier := element.attributes.get("id", "").strip()):
        raise network.error(element.line, f"this <{element.tag[:20]}> has no id; give it one")
    return identifier


def _words(node: Element, tag: str) -> list[str]:
    return node.one(tag, f"the node {shown(node.attributes['id'])}").text.split()


def _add_deterministic(network: Network, node: Element, name: str, parents: list[str]) -> None:
    (*counts, labels), states = network.shape(name, parents, node.line), _words(node, "resultingstates")
    if len(states) != math.prod(counts):
        raise network.error(node.line, f"{shown(name)} needs a resulting state for each combination of its parents'")
    results = np.array([network.label(name, state, name, node.line) for state in states])
    network.add_table(
        name,
        parents,
        lambda table: fill_in_order(table, results[:, None] == np.arange(labels), "child last"),
        len(results),
        node.line,
    )


def _add_noisy_max(network: Network, node: Element, name: str, parents: list[str]) -> None:
    """Add a node whose first state is its strongest. It takes the strongest that a parent or the leak brings about."""
    *counts, labels = network.shape(name, parents, node.line)
    rows = network.numbers(_words(node, "parameters"), (sum(counts) + 1) * labels, name, node.line).reshape(-1, labels)
    strengths = _words(node, "strengths") if node.all("strengths") else [str(k) for n in counts for k in range(n)]
    effects = []
    first = 0
    for parent, count in zip(parents, counts, strict=True):
        places = {state: first + place for place, state in enumerate(strengths[first : first + count])}
        if places.keys() != set(map(str, range(count))) or len(strengths) != sum(counts):
            raise network.error(
                node.line, f"the strengths of {shown(name)} must list each state of {shown(parent)} once"
            )
        first += count
        if rows[first - 1].tolist() != [0] * (labels - 1) + [1]:
            raise network.error(
                node.line, f"the last parameters of {shown(name)} for {shown(parent)} must be 0 ... 0 1"
            )
        effects.append(rows[[places[str(state)] for state in range(count)]])
    if rows.max() > 1:
        raise network.error(node.line, f"a parameter of {shown(name)} is above 1; they are probabilities")

    if labels * math.prod(counts) <= _LARGEST_NOISY_TABLE and len(parents) < math.log2(_LARGEST_NOISY_TABLE):
        network.add_table(name, parents, partial(_fill_noisy_max, effects, rows[-1]), rows.size, node.line)
        return
    if np.abs(rows.sum(axis=1) - 1).max() > ROW_TOLERANCE:
        network.warn(node.line, f"rows in the parameters of {shown(name)} do not sum to 1; they are used as they are")
    network.add_rule(name, parents, NoisyMax(effects, rows[-1], strongest_first=True), node.line)


def _fill_noisy_max(effects: list[Array], leak: Array, table: Array) -> None:
    """Work out the chance of each state or a weaker one, which is a product over the causes, and take differences."""
    table[...] = np.cumsum(leak[::-1])[::-1]
    for axis, rows in enumerate(effects):
        tails = np.cumsum(rows[:, ::-1], axis=1)[:, ::-1]
        table *= np.expand_dims(tails, [k for k in range(len(effects)) if k != axis])
    for label in range(len(leak) - 1):
        table[..., label] -= table[..., label + 1]
