"""The report as one HTML page, with its plots inside it."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from mapinterop._bench.report import RUN_COLUMNS, SUMMARY_COLUMNS, Row, cell, cells, milestones, summary
from mapinterop._files import atomic_path

_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse; margin: .6em 0 } h2 { margin: 1.6em 0 0; font-size: 1.15em; overflow-wrap: anywhere }
td, th { padding: .2em .7em; text-align: right; border-bottom: 1px solid #ddd; font-variant-numeric: tabular-nums }
:is(td, th):first-child { text-align: left } img { max-width: 100% }
"""


def write_page(runs: list[Row], path: Path) -> None:
    """Write the report: a summary of all runs, and then a table and a plot for each model."""
    solvers = list(dict.fromkeys(run["solver"] for run in runs))
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>mapinterop bench</title><style>{_STYLE}</style>',
        "<h1>mapinterop bench</h1>",
        _solved_plot(runs),
        _table(summary(runs), SUMMARY_COLUMNS),
        "<p>Means are over the models that every solver answered. Below, energies are solid and bounds dashed.</p>",
    ]
    for model in dict.fromkeys(run["model"] for run in runs):
        own = [run for run in runs if run["model"] == model]
        columns = RUN_COLUMNS[1:] if any("message" in run for run in own) else RUN_COLUMNS[1:-1]
        parts += [f"<h2>{escape(cell(model))}</h2>", _table(own, columns), _plot(own, solvers)]
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8")


def _table(rows: list[Row], columns: Sequence[str]) -> str:
    head = "".join(f"<th>{name.replace('_', ' ')}</th>" for name in columns)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(text)}</td>" for text in cells(row, columns)) + "</tr>" for row in rows
    )
    return f"<table><tr>{head}</tr>{body}</table>"


def _solved_plot(runs: list[Row]) -> str:
    """Plot the percentage of models that each solver has proved, or nearly solved, over time."""
    from matplotlib.figure import Figure

    by_solver = milestones(runs)
    models = len({run["model"] for run in runs})
    seconds = np.array([run.get("seconds", np.nan) for run in runs] + [t for ts in by_solver.values() for _, t in ts])
    seconds = seconds[np.isfinite(seconds) & (seconds > 0)]
    if len(seconds) == 0:
        return ""
    figure = Figure(figsize=(8, 3), layout="constrained")
    first = seconds.min() / 2
    last = seconds.max() * 2
    titles = ("solved with a proof", "within 1% of the least energy")
    for column, (axes, title) in enumerate(zip(figure.subplots(1, 2, sharey=True), titles, strict=True)):
        lines = []
        for number, times in enumerate(by_solver.values()):
            reached = sorted(pair[column] for pair in times if pair[column] < np.inf)
            percentages = 100 * np.append(np.arange(len(reached) + 1), len(reached)) / models
            style = {"color": f"C{number % 10}", "linestyle": ("-", "--", ":", "-.")[number % 4]}
            lines += axes.step([first, *reached, last], percentages, where="post", **style)
        axes.set(title=title, xscale="log", xlabel="seconds", ylabel="" if column else "% of the models")
        axes.set(xlim=(first, last), ylim=(-3, 103))
    return _picture(figure, lines, list(by_solver), "share of the models solved, or within 1%, over time")


def _plot(runs: list[Row], solvers: list[str]) -> str:
    """Plot one model's energies and bounds over time."""
    from matplotlib.figure import Figure

    runs = [run for run in runs if run.get("curve")]
    ends = np.array([(run["energy"], run["bound"]) for run in runs]).ravel()
    if not np.isfinite(ends).any():
        return ""
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axes = figure.subplots()
    lines = []
    for run in runs:
        seconds, energies, bounds = np.array(run["curve"]).T
        style: dict[str, Any] = {
            "color": f"C{solvers.index(run['solver']) % 10}",
            "marker": "o",
            "markevery": [-1],
            "markersize": 4,
        }
        lines += axes.step(seconds, energies, where="post", **style)
        axes.plot(seconds, bounds, linestyle="--", fillstyle="none", **style)
    # The first iterations are far off, and would flatten all that matters.
    low = ends[np.isfinite(ends)].min()
    high = ends[np.isfinite(ends)].max()
    margin = max(0.6 * (high - low), 0.02 * abs(low), 1e-9)
    axes.set(xscale="log", xlabel="seconds", ylabel="energy and bound", ylim=(low - margin, high + margin))
    return _picture(figure, lines, [run["solver"] for run in runs], "energy and bound over time")


def _picture(figure: Any, lines: list[Any], solvers: list[str], description: str) -> str:
    """Add a legend to a figure, and return it as an HTML image that needs no other file."""
    names = [" " + cell(solver) for solver in solvers]
    legend = figure.axes[-1].legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5))
    for text in legend.get_texts():
        text.set_parse_math(False)
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{encoded}">'
