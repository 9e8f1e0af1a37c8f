"""NET, DSC and XDSL need plain identifiers, and XDSL parents first. A note on a node keeps what that would lose.

The note is a JSON object: the node's `number`, and in `names` what its identifier stands for, and in `states` theirs.
pyAgrum cannot read JSON within a NET file's string. So NET and DSC files get the name in the format's own item for a
caption, and the item `RENAMED` has the identifier that it stands for. NET files with a note are read too.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence

from mapinterop_networks._network import Network, shown

OWN_NAMES = "mapinterop_names"
RENAMED = "mapinterop_renamed"
_KEYWORDS = {
    "net",
    "node",
    "potential",
    "discrete",
    "continuous",
    "decision",
    "utility",
    "function",
    "class",
    "instance",
    "probability",
    "properties",
}


def identifiers(names: Sequence[str]) -> list[str]:
    """A letter and then letters, digits or _. Names that are that already stay."""
    taken = {name for name in names if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in _KEYWORDS}
    plain, found = set(taken), []
    for place, name in enumerate(names):
        identifier = name if name in plain else re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))
        while name not in plain and (identifier in taken or identifier in _KEYWORDS):
            identifier += f"_{place}"
        taken.add(identifier)
        found.append(identifier)
    return found


def note(names: dict[str, str], states: dict[str, str], number: int | None = None) -> str:
    """Empty if there is nothing to keep. Both map identifiers to names."""
    changed = [{key: name for key, name in some.items() if key != name} for some in (names, states)]
    facts = {key: fact for key, fact in zip(("names", "states"), changed, strict=True) if fact}
    facts |= {} if number is None else {"number": number}  # type: ignore[dict-item]
    return json.dumps(facts) if facts else ""


def restored(network: Network, notes: dict[str, str]) -> dict[str, tuple[str, list[str]]]:
    """For `Network.model`. An identifier that was edited since is not in its note, and so stays."""
    names, numbers = {}, {}
    for key, node in network.nodes.items():
        try:
            facts = json.loads(notes.get(key) or "{}")
            states = [str(facts.get("states", {}).get(state, state)) for state in node.states]
            names[key] = str(facts.get("names", {}).get(key, key)), states
            numbers[key] = int(facts.get("number", len(network.nodes)))
        except (ValueError, TypeError, AttributeError, RecursionError, OverflowError):
            raise network.error(node.at, f"the {OWN_NAMES} of {shown(key)} are damaged; delete them") from None
    return {key: names[key] for key in sorted(names, key=numbers.__getitem__)}
