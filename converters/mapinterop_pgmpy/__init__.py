"""pgmpy models in and out, and a MAP backend for them. pgmpy itself is imported only when it is used."""

from typing import TYPE_CHECKING, Any

from mapinterop_pgmpy._format import PgmpyFormat
from mapinterop_pgmpy._models import from_pgmpy, to_pgmpy

if TYPE_CHECKING:
    from mapinterop_pgmpy._inference import MAPInference

__all__ = ["MAPInference", "PgmpyFormat", "from_pgmpy", "to_pgmpy"]


def __getattr__(name: str) -> Any:
    if name != "MAPInference":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from mapinterop_pgmpy._inference import MAPInference

    return MAPInference
