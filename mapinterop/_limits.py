"""Limits that stop a small file from asking for a huge amount of work."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields

from mapinterop._errors import OptionError

_ALWAYS_DECOMPRESSED = 2**26  # bytes


@dataclass(slots=True)
class Limits:
    """Limits on what a file may ask for.

    Raise one by assignment, as in `mapinterop.limits.labels = 10**10`, or by the variable MAPINTEROP_MAX_LABELS.
    """

    labels: float = 2**29  # of all variables of a file together, but for those that no factor can tell apart
    entries: float = 2**28  # of tables made from shared or parametric functions
    compression: float = 500  # bytes out per byte in, once there are more than 64 MiB

    def get(self, name: str) -> float:
        """Give a limit's value, from the environment if that sets it."""
        text = os.environ.get(_variable(name))
        try:
            return float(getattr(self, name) if text is None else text)
        except ValueError:
            raise OptionError(f"{_variable(name)} is {text!r}; set it to a number, such as 1e10") from None

    def mend(self, name: str) -> str:
        """Word the advice for an error about this limit."""
        assert name in {field.name for field in fields(self)}
        return f"raise mapinterop.limits.{name} ({_variable(name)}) from {self.get(name):,.0f}"

    def allows_expansion(self, stored: int, expanded: int) -> bool:
        """Tell whether so many compressed bytes may become so many."""
        return expanded <= max(_ALWAYS_DECOMPRESSED, stored * self.get("compression"))


def _variable(name: str) -> str:
    return f"MAPINTEROP_MAX_{name.upper()}"


limits = Limits()
