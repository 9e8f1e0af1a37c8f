"""The module in which OpenGM defines its models and functions. Programs may import them from here too."""

import sys as _sys

from mapinterop_opengm._api import names as _names
from mapinterop_opengm._api.names import *  # noqa: F403

__all__: list[str] = []
__all__ += _names.__all__

_opengmcore = _sys.modules[__name__]  # OpenGM's compiled part has the same names.
