"""The `mapinterop` command. Nothing here imports numba or h5py until a command needs them."""

from __future__ import annotations

import click

from mapinterop._cli.bench import bench
from mapinterop._cli.files import convert, evaluate, generate, info
from mapinterop._cli.reporting import FriendlyGroup
from mapinterop._cli.solving import plugins, solve


@click.group(
    cls=FriendlyGroup,
    commands=[bench, convert, evaluate, generate, info, plugins, solve],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="mapinterop")
def main() -> None:
    """MAP inference for discrete graphical models in UAI and OpenGM files."""
