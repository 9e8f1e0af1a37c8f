"""Options that several commands share."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from mapinterop import FactorGraph, FormatError, OptionError, read
from mapinterop._cli.reporting import status
from mapinterop._io import file_of
from mapinterop._text import plain_text

CONVENTIONS = click.Choice(["weights", "logs", "costs"], case_sensitive=False)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def model_argument(command: Callable[..., None]) -> Callable[..., None]:
    """Adds MODEL and how to read it. The command gets its name as `source`, and `load`, which reads it."""

    @click.argument("source", metavar="MODEL")
    @click.option("--format", "format_name", metavar="NAME", help="The model's format.  [default: detected]")
    @click.option(
        "--values", type=CONVENTIONS, help="What a UAI model's entries are.  [default: logs in .LG, else weights]"
    )
    @click.option("--weights", metavar="FILE", help="A text file with the weights of OpenGM's learnable functions.")
    @functools.wraps(command)
    def with_loader(source: str, format_name: str | None, values: str | None, weights: str | None, **rest: Any) -> None:
        def load() -> FactorGraph:
            options = given(values=values, weights=weights and _numbers_in(weights))
            with status(f"reading {source}"):
                return read(source, format=format_name, **options)

        command(source=source, load=load, **rest)

    return with_loader


def refuse_to_overwrite(output: str, *inputs: str | None) -> None:
    for name in filter(None, inputs):
        if file_of(output).exists() and file_of(name).exists() and os.path.samefile(file_of(output), file_of(name)):
            raise OptionError(f"{output}: writing would replace the input {name}; choose another name")


def _numbers_in(name: str) -> list[float]:
    numbers = []
    for line, text in enumerate(plain_text(Path(name).read_bytes()).splitlines(), 1):
        for word in text.partition(b"#")[0].split():
            try:
                numbers.append(float(word))
            except ValueError:
                found = word[:40].decode(errors="replace")
                raise FormatError(f"{name}: line {line}: {found!r} is no number; write them as in 0.5 -2") from None
    return numbers
