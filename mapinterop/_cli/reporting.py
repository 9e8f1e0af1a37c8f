"""Results go to stdout; progress, warnings and errors go to stderr, never as a traceback."""

from __future__ import annotations

import json
import math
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
    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", MapinteropWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            try:
                return super().invoke(ctx)
            except click.UsageError as error:
                error.ctx = None  # or click would print the whole usage above the one line that matters
                raise
            except MapinteropError as error:
                raise click.ClickException(str(error)) from error
            except BrokenPipeError:
                raise
            except OSError as error:
                mend = "; check the name" if error.strerror == "No such file or directory" else ""
                message = f"{error.filename}: {error.strerror}{mend}" if error.filename else str(error)
                raise click.ClickException(message) from error
            except MemoryError as error:
                raise click.ClickException(f"out of memory ({error or 'no detail'}); use a smaller model") from error


def note(message: str) -> None:
    click.echo(message, err=True)


def show(facts: Mapping[str, Any], as_json: bool) -> None:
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
    """A line on a terminal, for as long as the block runs."""
    if not sys.stderr.isatty():
        yield
        return
    from tqdm import tqdm

    with tqdm(desc=doing, bar_format="{desc} ...", leave=False):
        yield


@contextmanager
def progress_display(max_iterations: int | None) -> Iterator[Callable[[Progress], None]]:
    """A callback for `solve`: a bar on a terminal, and elsewhere a line now and then."""
    from tqdm import tqdm

    on_terminal, due = sys.stderr.isatty(), _QUIET_SECONDS
    layout = "{desc}" + (" |{bar}| {elapsed}<{remaining}" if max_iterations else " [{elapsed}]")
    with tqdm(total=max_iterations, bar_format=layout, leave=False, delay=due, disable=not on_terminal) as bar:

        def update(now: Progress) -> None:
            nonlocal due
            if now.seconds >= due:
                line = f"iteration {now.iteration}  energy {now.energy:.9g}  bound {now.bound:.9g}  gap {now.gap:.3g}"
                due = now.seconds + (0.1 if on_terminal else _LOG_SECONDS)
                if on_terminal:
                    bar.set_description_str(line, refresh=False)
                    bar.update(now.iteration - bar.n)
                else:
                    note(line)

        yield update
