from __future__ import annotations

from pathlib import Path

from mapinterop import FactorGraph, formats
from mapinterop.plugin import Format, format_suffix, plain_text, read_bytes
from mapinterop_pgmpy._library import why_no_pgmpy
from mapinterop_pgmpy._models import from_pgmpy


class PgmpyFormat(Format):
    """pgmpy's model objects (extra `pgmpy`). Named for a file, it stands for bif or xmlbif."""

    @classmethod
    def why_unavailable(cls) -> str | None:
        return why_no_pgmpy()

    def recognises(self, head: bytes) -> bool:
        return any(formats[name]().recognises(head) for name in ("bif", "xmlbif"))

    def convert(self, foreign: object) -> FactorGraph | None:
        is_pgmpys = any(kind.__module__.startswith("pgmpy.") for kind in type(foreign).__mro__)
        return from_pgmpy(foreign) if is_pgmpys else None

    def read(self, path: Path) -> FactorGraph:
        is_xml = plain_text(read_bytes(path, 4096)).lstrip().startswith(b"<")
        return formats["xmlbif" if is_xml else "bif"]().read(path)

    def write(self, model: FactorGraph, path: Path) -> None:
        formats["bif" if format_suffix(path) == ".bif" else "xmlbif"]().write(model, path)
