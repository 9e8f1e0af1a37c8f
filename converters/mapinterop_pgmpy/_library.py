from __future__ import annotations

import importlib
import importlib.util
import warnings
from typing import Any

from mapinterop import OptionError


def why_no_pgmpy() -> str | None:
    return None if importlib.util.find_spec("pgmpy") else "this needs pgmpy; install mapinterop with the extra [pgmpy]"


def pgmpy(module: str) -> Any:
    if reason := why_no_pgmpy():
        raise OptionError(reason)
    # On import, pgmpy warns about its own use of its own modules.
    with warnings.catch_warnings(action="ignore"):
        return importlib.import_module(f"pgmpy.{module}")
