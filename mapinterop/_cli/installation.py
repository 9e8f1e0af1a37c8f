"""The commands that concern the installation: `plugins` and `compile`."""

from __future__ import annotations

import inspect
from time import perf_counter
from typing import Any

import click

import mapinterop as mi
from _mapinterop_runtime.cores import available_cores
from mapinterop._cli.options import json_option
from mapinterop._cli.reporting import hidden_progress, note, show


@click.command()
@json_option
def plugins(as_json: bool) -> None:
    """List the formats and solvers, and why any cannot be used."""
    listing = {
        "formats": {name: _describe(mi.formats, name) for name in mi.formats},
        "solvers": {name: _describe(mi.solvers, name) for name in mi.solvers},
    }
    if as_json:
        show(listing, as_json)
        return
    for heading, entries in listing.items():
        click.echo(heading)
        for name, entry in entries.items():
            click.echo(
                f"  {name:11} {entry['description'] if entry['available'] else 'unavailable: ' + entry['reason']}"
            )
    devices = {pair for entry in listing["solvers"].values() if entry["available"] for pair in entry["devices"].items()}
    click.echo("\n".join(["devices", *(f"  {device}: {state}" for device, state in sorted(devices))]))


def _describe(registry: Any, name: str) -> dict[str, Any]:
    """Load a plugin, and say what it is, or why it cannot be used."""
    try:
        plugin = registry[name]
    except mi.OptionError as error:
        return {"available": False, "reason": str(error)}
    entry = {"available": True, "description": inspect.cleandoc(plugin.__doc__ or "").partition("\n")[0]}
    if registry is mi.solvers:
        reasons = {device: plugin.why_unavailable(device) for device in plugin.devices}
        entry["devices"] = {device: reason or "available" for device, reason in reasons.items()}
        if all(reasons.values()):
            entry.update(available=False, reason="; ".join(reasons.values()))
    elif reason := plugin.why_unavailable():
        entry.update(available=False, reason=reason)
    return entry


@click.command()
@click.option("--level", "levels", multiple=True, metavar="NAME", help="Such as x86-64-v3.  [default: this CPU's]")
@click.option("-j", "--jobs", type=click.IntRange(1), help="Processes at once.  [default: all cores]")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
def compile(levels: tuple[str, ...], jobs: int | None, quiet: bool) -> None:
    """Compile every kernel that the installation lacks into the cache folder, so that no solve has to."""
    from concurrent.futures.process import BrokenProcessPool

    from _mapinterop_runtime import ahead, store
    from _mapinterop_runtime.targets import targets_named

    began = perf_counter()
    targets = targets_named(list(levels or ["native"]))
    folder = store.cache_folder()
    try:
        with hidden_progress(quiet):
            count = ahead.fill(folder, targets, jobs or available_cores())
    except OSError as error:
        raise mi.OptionError(store.cannot_write(folder, error)) from error
    except BrokenProcessPool as error:
        raise mi.OptionError("a compiling process died, perhaps for lack of memory; go on with --jobs 1") from error
    names = ", ".join(target.level for target in targets)
    if count:
        note(f"compiled {count} kernels for {names} in {perf_counter() - began:.0f} s, into {folder}")
    else:
        note(f"all kernels for {names} are compiled already")
