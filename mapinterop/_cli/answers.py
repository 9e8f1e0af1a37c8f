"""How `solve` prints a result."""

from __future__ import annotations

import math
from typing import Any

import click

import mapinterop as mi
from mapinterop._cli.reporting import note, show

_LABELS_SHOWN = 40


def show_alone(model: mi.FactorGraph, result: mi.Result, as_json: bool, has_evidence: bool) -> None:
    """Print one model's result in full, with its list of best labelings if it has one."""
    if result.status == "infeasible":
        note("Every labeling is forbidden" + (" under this evidence." if has_evidence else "."))
    elif math.isinf(result.energy):
        note("No labeling of finite energy was found, though one may exist.")
    show(_facts(model, result, as_json), as_json)
    if result.ranking is not None and not as_json:
        for rank, entry in enumerate(_ranked(model, result, False), 1):
            states = " ".join(f"{name}={state}" for name, state in entry.get("assignment", {}).items())
            click.echo(f"{rank:>4}  {entry['energy']:<18.12g}  {states or ' '.join(map(str, entry['labeling']))}")


def show_row(source: str, width: int, model: mi.FactorGraph, result: mi.Result, as_json: bool) -> None:
    """Print one result of several, as a line or a JSON object. `width` is that of the longest file name."""
    if as_json:
        show({"model": source, **_facts(model, result, as_json)}, as_json)
    else:
        click.echo(
            f"{click.format_filename(source):{width}}  {result.status:15}  energy {result.energy:<18.12g}  "
            f"bound {result.bound:<18.12g}  seconds {result.seconds:.3f}"
        )


def show_statistics(result: mi.Result) -> None:
    """Print a table of the methods' times and gains. It belongs to the log, and so goes to stderr."""
    note(f"\n{'method':<18} {'seconds':>8} {'calls':>7} {'energy gain':>12} {'bound gain':>12}")
    for name, method in result.statistics.items():
        gains = f"{method.energy_gain:>12.6g} {method.bound_gain:>12.6g}"
        note(f"{name:<18} {method.seconds:>8.3f} {method.calls:>7} {gains}")
    note("")


def _described(model: mi.FactorGraph, result: mi.Result, labeling: Any, whole: bool) -> dict[str, Any]:
    """Describe a labeling by numbers, and by names if there are any. Unless `whole`, a long one is cut short."""
    labels = labeling.tolist()
    if not whole and len(labels) > _LABELS_SHOWN:
        labels = [*labels[:_LABELS_SHOWN], f"... (-o or --json gives all {len(labels):,})"]
    if model.variable_names is None and model.state_names is None:
        return {"labeling": labels}
    return {"labeling": labels, "assignment": {str(name): str(state) for name, state in result.named(labeling).items()}}


def _ranked(model: mi.FactorGraph, result: mi.Result, whole: bool) -> list[dict[str, Any]]:
    """Describe each of the best labelings. Unless `whole`, a long one has only what differs from the best."""
    assert result.ranking is not None
    entries = []
    for labeling, energy in zip(result.ranking.labelings, result.ranking.energies.tolist(), strict=True):
        if whole or len(labeling) <= _LABELS_SHOWN:
            entries.append({"energy": energy, **_described(model, result, labeling, whole)})
        else:
            pairs = zip(result.named(labeling).items(), labeling != result.labeling, strict=True)
            changes = " ".join(f"{name}={state}" for (name, state), differs in pairs if differs)
            text = f"as above, but {changes}" if changes else "as above"
            entries.append({"energy": energy, "labeling": [text]})
    return entries


def _facts(model: mi.FactorGraph, result: mi.Result, whole: bool) -> dict[str, Any]:
    """Collect what is printed of a result. `whole` is for JSON, which has everything."""
    facts = {
        "status": str(result.status),
        "energy": result.energy,
        "bound": result.bound,
        "gap": result.gap,
        "solver": result.solver,
        "iterations": result.iterations,
        "seconds": round(result.seconds, 6 if whole else 3),
        "setup_seconds": round(result.setup_seconds, 6 if whole else 3),
        **({} if result.query is None else {"query": result.query.tolist()}),
        **_described(model, result, result.labeling, whole),
    }
    if whole:
        facts["found_by"] = result.found_by
        facts["proved_by"] = result.proved_by
        facts["statistics"] = {name: vars(method) for name, method in result.statistics.items()}
    if (ranking := result.ranking) is not None:
        facts |= {"list_proved": ranking.proved, "bound_on_others": ranking.bound}
        if whole:
            facts["best"] = _ranked(model, result, whole)
    return facts
