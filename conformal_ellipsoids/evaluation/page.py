"""A report as one HTML page that needs no other file."""

from __future__ import annotations

import base64
import html
import io
import os
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..atomic import replacing
from ..geometry.regions import Regions, parts_of
from .findings import Findings
from .plots.checks import calibration, rolling_coverage
from .plots.fans import fan
from .plots.regions import pairs
from .text import as_text, facts_html, tables_html

MAX_FANS, MAX_PAIRED = 6, 4
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; }
.verdict { font-size: 1.25rem; border-left: 4px solid #0072B2; padding: .5rem 1rem; background: #f2f7fb; }
.below { border-color: #D55E00; background: #fdf3ec; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right; }
th:first-child, .facts td { text-align: left; }
.tables { display: flex; flex-wrap: wrap; gap: 0 3rem; }
section { max-width: 100%; overflow-x: auto; }
img { max-width: 100%; }
"""


def write_page(
    path: str | os.PathLike[str],
    report: Findings,
    history: Any,
    upcoming: Regions | None = None,
    comparison: pd.DataFrame | None = None,
) -> None:
    """`upcoming` is the next region, which the fan charts then show in place of the holdout's last."""
    style = "verdict below" if report.interval[1] < report.confidence_level else "verdict"
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><title>Joint coverage report</title>',
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{STYLE}</style></head><body>',
        "<h1>Joint coverage report</h1>",
        f'<p class="{style}">{html.escape(report.verdict)}</p>',
        facts_html(report),
    ]
    if comparison is not None:
        parts.append(
            "<h2>Beside the alternatives</h2><p>Each was calibrated once, on the same residuals. Sizes are relative "
            "to our ellipsoid's, and widths to our bands'.</p>"
        )
        parts.append(f"<section>{as_text(comparison).rename_axis(None).to_html(border=0)}</section>")
    for title, caption, figure in _figures(report, history, upcoming):
        parts.append(f'<h2>{title}</h2><p>{caption}</p><img alt="{title}" src="{_embedded(figure)}">')
    parts.append("<h2>Details</h2>")
    parts.append(f'<div class="tables">{tables_html(report)}</div></body></html>')
    with replacing(path) as file:
        file.write("\n".join(parts).encode())


def _figures(report: Findings, history: Any, upcoming: Regions | None) -> Iterator[tuple[str, str, Figure]]:
    regions = report._holdout.regions
    checks = []
    if report.over_time is not None:
        checks.append(rolling_coverage)
    if parts_of(regions).scores is not None:
        checks.append(calibration)
    if checks:
        figure = Figure((4.8 * len(checks), 3.4), layout="constrained")
        for draw, ax in zip(checks, figure.subplots(1, len(checks), squeeze=False)[0], strict=True):
            draw(report, ax=ax)
        yield "Coverage", "The solid line should stay near the dashed one.", figure

    if report.over_time is not None and regions.labels.nlevels == 2:
        is_panel = parts_of(regions).layout.is_panel
        names = (regions.index if is_panel else regions.labels).unique(0 if is_panel else 1)
        shown = names[:MAX_FANS]
        figure = Figure((9.6, 2.6 * -(-len(shown) // 2)), layout="constrained")
        for i, name in enumerate(shown):
            ax = fan(
                regions if upcoming is None else upcoming,
                history,
                name,
                ax=figure.add_subplot(-(-len(shown) // 2), min(2, len(shown)), i + 1),
            )
            if i and (repeated := ax.get_legend()) is not None:
                repeated.remove()
        caption = "The bands hold for all steps at once."
        if len(names) > MAX_FANS:
            caption += f" These are the first {MAX_FANS} of {len(names):,} series."
        yield "The last region of the holdout" if upcoming is None else "The next region", caption, figure

    region, side = regions[-1], min(len(regions.labels), MAX_PAIRED) - 1
    if side and not region.is_empty:
        figure = Figure((2.2 * side + 2,) * 2, layout="constrained")
        axes = np.asarray(figure.subplots(side, side, sharex="col", sharey="row"))
        pairs(region, list(region.labels[: side + 1]), y_true=report._holdout.truth[-1], axes=axes)
        yield (
            "Pairs of targets",
            "The holdout's last region, with its truth. It rules out the corners that its bounds allow.",
            figure,
        )


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    # The browser sets the text, and has fonts for scripts that matplotlib lacks.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "report"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
