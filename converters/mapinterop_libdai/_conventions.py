"""What the entries of a file are. libDAI has only weights, but other programs put logs or costs in its format."""

from __future__ import annotations

from mapinterop import OptionError

FORBIDDEN = 1e40  # The cost that stands for +inf, as in UAI files. C++ streams cannot read the word "inf".
_SIGNS = {"weights": None, "logs": -1.0, "costs": 1.0}


def sign_of(values: str | None) -> float | None:
    """Find the factor that turns an entry into a cost; None for weights, which need a logarithm."""
    if values not in (None, *_SIGNS):
        raise OptionError(f"values must be one of {', '.join(_SIGNS)}, not {values!r}")
    return _SIGNS[values or "weights"]
