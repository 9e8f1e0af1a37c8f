"""Tables of the runs: per solver and per run, for the terminal and as CSV."""

from __future__ import annotations

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mapinterop._files import atomic_path
from mapinterop._result import OPTIMAL_GAP

Row = dict[str, Any]
RUN_COLUMNS = ("model", "solver", "status", "seconds", "energy", "bound", "iterations", "message")
SUMMARY_COLUMNS = (
    "solver",
    "runs",
    "failed",
    "compared",
    "mean_seconds",
    "mean_energy",
    "mean_bound",
    "best",
    "proved",
)


def summary(runs: list[Row]) -> list[Row]:
    """Make a row for each solver.

    Means are over the models that every solver has answered, or they could not be compared. `compared` counts those.
    """
    answers = [run for run in runs if "energy" in run]
    solvers = list(dict.fromkeys(run["solver"] for run in runs))
    answering = {run["solver"] for run in answers}
    by_model: dict[str, list[Row]] = {}
    for run in answers:
        by_model.setdefault(run["model"], []).append(run)
    least = {model: min(run["energy"] for run in group) for model, group in by_model.items()}
    rows = []
    for solver in solvers:
        own = [run for run in answers if run["solver"] == solver]
        compared = [run for run in own if len(by_model[run["model"]]) == len(answering)]
        count = sum(run["solver"] == solver for run in runs)
        means = {
            f"mean_{key}": sum(run[key] for run in compared) / len(compared) if compared else math.nan
            for key in ("seconds", "energy", "bound")
        }
        best = sum(run["energy"] - least[run["model"]] <= OPTIMAL_GAP * max(1, abs(least[run["model"]])) for run in own)
        proved = sum(run["status"] in ("optimal", "infeasible") for run in own)
        rows.append(
            {
                "solver": solver,
                "runs": count,
                "failed": count - len(own),
                "compared": len(compared),
                **means,
                "best": best,
                "proved": proved,
            }
        )
    return rows


def milestones(runs: list[Row]) -> dict[str, list[tuple[float, float]]]:
    """List by solver, for each model, the seconds until a proof and until an energy within 1% of the least.

    What was never reached takes inf.
    """
    least: dict[str, float] = {}
    for run in runs:
        least[run["model"]] = min(least.get(run["model"], math.inf), run.get("energy", math.inf))
    times: dict[str, list[tuple[float, float]]] = {}
    for run in runs:
        goal = least[run["model"]] + 0.01 * abs(least[run["model"]])
        seconds = run.get("seconds", math.nan)
        proof = seconds if run.get("status") in ("optimal", "infeasible") else math.inf
        points = [*(run.get("curve") or []), (seconds, run.get("energy", math.inf), None)]
        near = [time for time, energy, _ in points if energy <= goal < math.inf and not math.isnan(time)]
        times.setdefault(run["solver"], []).append((proof, min([proof, *near])))
    return times


def cell(value: Any) -> str:
    """Format a value for a table. Characters that a terminal would obey, or that are no text, are spelt out."""
    if value is None:
        return ""
    text = f"{value:.9g}" if isinstance(value, float) else str(value)
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def cells(row: Row, columns: Sequence[str]) -> list[str]:
    return [cell(round(row[key], 3) if key.endswith("seconds") and key in row else row.get(key)) for key in columns]


def as_text(rows: list[Row], columns: Sequence[str]) -> str:
    lines = [[name.replace("_", " ") for name in columns], *(cells(row, columns) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines)


def write_csv(rows: list[Row], columns: Sequence[str], path: Path) -> None:
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(columns)
        writer.writerows([_inert(row.get(key, "")) for key in columns] for row in rows)


def _inert(value: Any) -> Any:
    """Put a quote before text that starts like a formula, which a spreadsheet would run."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell(value)
    return cell(value)
