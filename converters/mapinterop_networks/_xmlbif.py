"""Reading XMLBIF."""

from __future__ import annotations

from pathlib import Path

from mapinterop import FactorGraph
from mapinterop_networks._network import Network, shown
from mapinterop_networks._rows import Rows
from mapinterop_networks._xml import Element, read_xml

_ORDERS = {"definition": "child last", "probability": "child first"}  # the element tells, whatever the version says


def read_xmlbif(path: Path, encoding: str | None) -> FactorGraph:
    root, network, _ = read_xml(path, encoding)
    body = root if root.tag == "network" else root.one("network", f"<{root.tag}>, as the root of XMLBIF,")
    for variable in body.all("variable"):
        name = variable.one("name", "a variable").text
        for kind in (variable.attributes.get("type", "nature"), *(element.text for element in variable.all("type"))):
            if kind.strip().lower() not in ("nature", "discrete", "chance"):
                message = f"{shown(name)} is a {kind[:20]} node, and only chance nodes can be read; remove it"
                raise network.error(variable.line, message)
        network.declare(name, [state.text for state in variable.all("outcome", "value")], variable.line)
        for observed in variable.all("observed"):
            network.warn(observed.line, f"{shown(name)} is stored as observed, which is ignored; give it as evidence")
    for definition in body.all(*_ORDERS):
        _add_table(network, definition)
    return network.model()


def _add_table(network: Network, definition: Element) -> None:
    child = definition.one("for", "a definition").text
    rows = Rows(network, child, [parent.text for parent in definition.all("given")], definition.line)
    for table in definition.all("table"):
        rows.set_whole(table.text.split(), _ORDERS[definition.tag], table.line)
    for default in definition.all("default"):
        rows.set_default(" ".join(one.text for one in (default, *default.all("table"))).split(), default.line)
    for entry in definition.all("entry"):
        labels = rows.labels_of([state.text for state in entry.all("value")], entry.line)
        rows.add(labels, entry.one("table", f"an entry of {shown(child)}").text.split(), entry.line)
    rows.finish()
