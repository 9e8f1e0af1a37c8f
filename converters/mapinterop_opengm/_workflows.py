"""The workflows of OpenGM's multicut, of which only one thing matters here: whether they end in whole numbers."""

from __future__ import annotations

import re
import warnings

from mapinterop import MapinteropWarning

_FAMILIES = {"CC", "CC-B", "CC-FD", "CC-FDB", "CC-I", "CC-IFD", "OWC", "TTC", "TTC-I", "MTC", "IC"}


def is_integer(workflow: str) -> bool:
    if not workflow:
        return True
    if not re.fullmatch(r"(\([^()]+\))+", workflow):
        message = f"the workflow {workflow!r} is not a series of stages such as (CC)(IC)(CC-I); using the default"
        warnings.warn(message, MapinteropWarning, stacklevel=2)
        return True
    families = set(re.findall(r"[^(),]+", workflow))
    for family in sorted(families - _FAMILIES):
        warnings.warn(f"the workflow has no family {family!r}; skipping it", MapinteropWarning, stacklevel=2)
    return "IC" in families
