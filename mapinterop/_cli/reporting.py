"""Results go to stdout; progress, warnings and errors go to stderr, never as a traceback."""

from __future__ import annotations

import json
import math
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import click

from mapinterop import MapinteropError, MapinteropWarning, Progress

_QUIET_SECONDS = 0.5  # shorter work shows no progress
_LOG_SECONDS = 2.0  # between lines, where stderr is no terminal


class FriendlyGroup(click.Group):
    """A group of commands whose warnings and errors take one line each."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", MapinteropWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            try:
                with as_one_line():
                    return super().invoke(ctx)
            except click.UsageError as error:
                error.ctx = None  # or click would print the whole usage above the one line that matters
                raise


@contextmanager
def as_one_line() -> Iterator[None]:
    """Turn what a user's mistake or the machine can cause into a `ClickException`."""
    try:
        yield
    except MapinteropError as error:
        raise click.ClickException(str(error)) from error
    except BrokenPipeError:
        raise
    except OSError as error:
        fix = "; check the name" if error.strerror == "No such file or directory" else ""
        raise click.ClickException(
            f"{error.filename}: {error.strerror}{fix}" if error.filename else str(error)
        ) from error
    except MemoryError as error:
        raise click.ClickException(f"out of memory ({error or 'no detail'}); use a smaller model") from error


@contextmanager
def hidden_progress(is_hidden: bool) -> Iterator[None]:
    """Hide the progress of compiling, which goes through a logger."""
    if not is_hidden:
        yield
        return
    import logging

    logger = logging.getLogger("mapinterop")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def note(message: str) -> None:
    """Print a line that is no result, and so goes to stderr."""
    click.echo(message, err=True)


def show(facts: Mapping[str, Any], as_json: bool) -> None:
    """Print facts to stdout, as a JSON object or as a line for each."""
    if as_json:
        plain = {key: str(v) if isinstance(v, float) and math.isinf(v) else v for key, v in facts.items()}
        click.echo(json.dumps(plain, allow_nan=False))
        return
    width = max(map(len, facts))
    for key, value in facts.items():
        click.echo(f"{key.replace('_', ' '):{width}}  {_as_text(value)}")


def _as_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {_as_text(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list):
        return " ".join(map(str, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


@contextmanager
def status(doing: str) -> Iterator[None]:
    """Show a line on a terminal, for as long as the block runs."""
    if not sys.stderr.isatty():
        yield
        return
    line = f"{doing} ..."[: shutil.get_terminal_size().columns - 1]
    click.echo(line, nl=False, err=True)
    try:
        yield
    finally:
        click.echo(f"\r{' ' * len(line)}\r", nl=False, err=True)


@contextmanager
def progress_display(max_iterations: int | None) -> Iterator[Callable[[Progress], None]]:
    """Give a callback for `solve`, which draws a bar on a terminal, and elsewhere prints a line now and then."""
    on_terminal = sys.stderr.isatty()
    due = _QUIET_SECONDS
    bar = None

    def update(now: Progress) -> None:
        nonlocal due, bar
        if now.seconds < due:
            return
        line = f"iteration {now.iteration}  energy {now.energy:.9g}  bound {now.bound:.9g}  gap {now.gap:.3g}"
        if on_terminal:
            line += f"  [{now.seconds:.0f} s]"
        due = now.seconds + (0.1 if on_terminal else _LOG_SECONDS)
        if not on_terminal:
            note(line)
        elif bar is None:
            from tqdm import tqdm  # only now, since importing it takes longer than many solves

            layout = "{desc}" + (" |{bar}| {remaining} left" if max_iterations else "")
            bar = tqdm(desc=line, total=max_iterations, initial=now.iteration, bar_format=layout, leave=False)
        else:
            bar.set_description_str(line, refresh=False)
            bar.update(now.iteration - bar.n)

    try:
        yield update
    finally:
        if bar is not None:
            bar.close()
