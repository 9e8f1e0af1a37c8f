"""The `mapinterop` command. Each command's module is imported only when that command is named."""

from __future__ import annotations

import importlib

import click

from _mapinterop_runtime.process import short_lived
from mapinterop._cli.reporting import FriendlyGroup

_MODULES = {
    "bench": "bench",
    "compile": "installation",
    "convert": "files",
    "evaluate": "files",
    "generate": "files",
    "info": "files",
    "plugins": "installation",
    "solve": "solving",
}


class _LazyGroup(FriendlyGroup):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        # A misspelt name loads them all, so that click can suggest the right one.
        names = [cmd_name] if cmd_name in _MODULES else list(_MODULES)
        for name in names:
            self.add_command(getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name))
        return super().get_command(ctx, cmd_name)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="mapinterop")
def main() -> None:
    """MAP inference for discrete graphical models in UAI, OpenGM, toulbar2, libDAI and Bayesian network files."""


def program() -> None:
    with short_lived():
        main(prog_name="mapinterop")
