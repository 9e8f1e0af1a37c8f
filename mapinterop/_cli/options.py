"""Options that several commands share."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from mapinterop import FactorGraph, FormatError, OptionError, read
from mapinterop._cli.reporting import status
from mapinterop._io import file_of
from mapinterop._text import plain_text

CONVENTIONS = click.Choice(["weights", "logs", "costs"], case_sensitive=False)
TABLE_ORDERS = click.Choice(["standard", "pgmpy", "pyagrum"], case_sensitive=False)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
format_options = click.option(
    "--format-option", "reading", multiple=True, metavar="NAME=VALUE", help="Any option of the model's format."
)
output_options = click.option(
    "--output-option", "writing", multiple=True, metavar="NAME=VALUE", help="Any option of the output's format."
)


def parsed_options(flag: str, texts: Sequence[str]) -> dict[str, Any]:
    """Read NAME=VALUE pairs. A value is a number, a truth value or a list if it is that in JSON, and else text."""
    options = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise OptionError(f"{flag} {text} lacks a value; write it as in {flag} {text}=VALUE")
        try:
            options[name] = json.loads(value.lower() if value.isalpha() else value)
        except ValueError:
            options[name] = value
    return options


def given(**options: Any) -> dict[str, Any]:
    """Keep the options that the user has set, which are those that are not None."""
    return {name: value for name, value in options.items() if value is not None}


def model_argument(command: Callable[..., None]) -> Callable[..., None]:
    """Add MODEL and the options for reading it. The command gets its name as `source`, and a function `load`."""
    return click.argument("source", metavar="MODEL")(_reading_options(command))


def models_argument(command: Callable[..., None]) -> Callable[..., None]:
    """Do the same for one or more models, whose names the command gets as `sources`."""
    return click.argument("sources", metavar="MODEL...", nargs=-1, required=True)(_reading_options(command))


def _reading_options(command: Callable[..., None]) -> Callable[..., None]:
    @click.option("--format", "format_name", metavar="NAME", help="The model's format.  [default: detected]")
    @click.option(
        "--values",
        type=CONVENTIONS,
        help="What a UAI or .fg model's entries are.  [default: logs in .LG, else weights]",
    )
    @click.option("--weights", metavar="FILE", help="A text file with the weights of OpenGM's learnable functions.")
    @click.option(
        "--table-order", type=TABLE_ORDERS, help="Whose order UAI or XDSL tables are in.  [default: detected]"
    )
    @click.option("--encoding", metavar="NAME", help="Of a file with names.  [default: as marked, else UTF-8]")
    @format_options
    @functools.wraps(command)
    def with_loader(format_name: str | None, weights: str | None, reading: tuple[str, ...], **rest: Any) -> None:
        flags = {name: rest.pop(name) for name in ("values", "table_order", "encoding")}
        others = parsed_options("--format-option", reading)

        def load(source: str) -> FactorGraph:
            options = others | given(**flags, weights=weights and _numbers_in(weights))
            with status(f"reading {source}"):
                return read(source, **{"format": format_name, **options})

        command(load=load, **rest)

    return with_loader


def refuse_to_overwrite(outputs: list[str], inputs: list[str]) -> None:
    """Raise an `OptionError` if an output is one of the inputs, under whatever name."""
    names = {_identity(name): name for name in inputs if file_of(name).exists()}
    for output in outputs:
        if file_of(output).exists() and (name := names.get(_identity(output))):
            raise OptionError(f"{output}: writing would replace the input {name}; choose another name")


def _identity(name: str) -> tuple[int, int]:
    """Return a key that is the same for all names of one file."""
    facts = file_of(name).stat()
    return facts.st_dev, facts.st_ino


def _numbers_in(name: str) -> list[float]:
    """Read a text file of numbers, in which # starts a comment."""
    numbers = []
    for line, text in enumerate(plain_text(Path(name).read_bytes()).splitlines(), 1):
        for word in text.partition(b"#")[0].split():
            try:
                numbers.append(float(word))
            except ValueError:
                found = word[:40].decode(errors="replace")
                raise FormatError(f"{name}: line {line}: {found!r} is no number; write them as in 0.5 -2") from None
    return numbers
