"""The report as one HTML page, with its plots inside it."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from mapinterop._bench.report import RUN_COLUMNS, SUMMARY_COLUMNS, Row, cell, cells, summary
from mapinterop._files import atomic_path

_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse; margin: .6em 0 } h2 { margin: 1.6em 0 0; font-size: 1.15em; overflow-wrap: anywhere }
td, th { padding: .2em .7em; text-align: right; border-bottom: 1px solid #ddd; font-variant-numeric: tabular-nums }
:is(td, th):first-child { text-align: left } img { max-width: 100% }
"""


def write_page(runs: list[Row], path: Path) -> None:
    solvers = list(dict.fromkeys(run["solver"] for run in runs))
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>mapinterop bench</title><style>{_STYLE}</style>',
        "<h1>mapinterop bench</h1>",
        _table(summary(runs), SUMMARY_COLUMNS),
        "<p>Means are over the models that every solver answered. Plots show energies solid and bounds dashed.</p>",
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


def _plot(runs: list[Row], solvers: list[str]) -> str:
    from matplotlib.figure import Figure

    runs = [run for run in runs if run.get("curve")]
    ends = np.array([(run["energy"], run["bound"]) for run in runs]).ravel()
    if not np.isfinite(ends).any():
        return ""
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axes, lines = figure.subplots(), []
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
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    margin = max(0.6 * (high - low), 0.02 * abs(low), 1e-9)
    axes.set(xscale="log", xlabel="seconds", ylabel="energy and bound", ylim=(low - margin, high + margin))
    legend = axes.legend(lines, [" " + cell(run["solver"]) for run in runs], loc="center left", bbox_to_anchor=(1, 0.5))
    for text in legend.get_texts():
        text.set_parse_math(False)
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="energy and bound over time" src="data:image/svg+xml;base64,{encoded}">'
