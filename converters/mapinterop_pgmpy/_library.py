from __future__ import annotations

import importlib
import importlib.util
import warnings
from typing import Any

from mapinterop import OptionError


def pgmpy(module: str) -> Any:
    if importlib.util.find_spec("pgmpy") is None:
        raise OptionError("this needs pgmpy; install mapinterop with the extra [pgmpy]")
    # On import, pgmpy warns about its own use of its own modules.
    with warnings.catch_warnings(action="ignore"):
        return importlib.import_module(f"pgmpy.{module}")
