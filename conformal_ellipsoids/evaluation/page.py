"""A report as one HTML page that needs no other file. What a manager wants comes first."""

from __future__ import annotations

import base64
import html
import io
import os
import warnings
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..arguments import Array
from ..atomic import replacing
from ..geometry.regions import Regions, parts_of
from ..inputs.long_table import SERIES
from .findings import Findings
from .plots.checks import calibration, rolling_coverage
from .plots.fans import fan
from .plots.regions import PAIR_INCHES, pairs
from .text import OWN_TITLE, SHOWN_ROWS, as_text, band_sentence, facts_html, number, own_html, tables_html
from .widths import Widths, measure_widths

# How many pictures of each kind the page shows, so that it stays short for any number of series.
MAX_FANS = 6
WORST_FANS = 4
PAIRED_TARGETS = 4
PICTURE = (4.8, 3.2)  # inches: two fit side by side
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 1.5rem auto;
  padding: 0 1rem; overflow-wrap: break-word; }
.verdict { font-size: 1.15rem; border-left: 4px solid #0072B2; padding: .5rem 1rem; background: #f2f7fb; }
.below { border-color: #D55E00; background: #fdf3ec; }
.aside { color: #555; font-size: .9rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right; }
th:first-child, .facts td { text-align: left; }
.tables { display: flex; flex-wrap: wrap; gap: 0 3rem; }
.pictures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: .5rem 1rem;
  margin: 1rem 0; }
.pictures img { width: 100%; }
section { max-width: 100%; overflow-x: auto; }
img { max-width: 100%; }
@media (max-width: 30rem) { table { font-size: .8rem; } th, td { padding: .2rem .3rem; } }
"""


class Outlook(NamedTuple):
    """The next regions, which the page shows in place of the holdout's last."""

    regions: Regions
    description: str
    floored: pd.Index  # the series whose bands stop at 0
    scope: str


def write_page(
    path: str | os.PathLike[str],
    report: Findings,
    history: Any,
    outlook: Outlook | None = None,
    deviations: Array | None = None,
    comparison: pd.DataFrame | None = None,
    own: Array | None = None,
) -> None:
    """Write the report to `path`. `deviations` and `own` are as for `measure_widths`."""
    regions = report._holdout.regions
    is_forecast = report.over_time is not None and regions.labels.nlevels == 2
    parts = [*_heading(report, is_forecast), *_own_quantiles(report)]
    if not is_forecast:
        history = None
    elif outlook is None:
        parts += _forecasts("The last forecast of the test", regions, history)
    else:
        parts += _outlook(outlook, history)
    if report.bands is not None:
        widths = measure_widths(report, deviations, own)
        parts += _widths(widths, in_hindsight=deviations is None)
        if parts_of(regions).layout.is_panel:
            parts += _worst_series(report, widths, history)
    parts += _diagnostics(report, comparison)
    with replacing(path) as file:
        file.write("\n".join([*parts, "</body></html>"]).encode())


def _heading(report: Findings, is_forecast: bool) -> Iterator[str]:
    title = "Forecast report" if is_forecast else "Prediction report"
    style = "verdict"
    if report.interval[1] < report.confidence_level:
        style += " below"
    yield f'<!doctype html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>'
    yield f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{STYLE}</style></head><body>'
    yield f'<h1>{title}</h1><p class="{style}">{html.escape(band_sentence(report))}</p>'


def _outlook(outlook: Outlook, history: Any) -> Iterator[str]:
    scope = "all" if outlook.scope == "shadow" else outlook.scope
    yield from _forecasts("The forecast", outlook.regions, history, scope, outlook.floored)
    yield f'<p class="aside">{html.escape(outlook.description)}</p>'


def _forecasts(
    title: str, regions: Regions, history: Any, scope: str = "all", floored: Container[Any] = ()
) -> Iterator[str]:
    """Yield the fan charts of the first few series, or of a panel's largest."""
    names = regions.labels.unique(1)
    which = "first"
    if parts_of(regions).layout.is_panel:
        sizes = pd.Series(np.abs(regions.prediction).mean(axis=1), regions.index.get_level_values(SERIES))
        names = sizes.groupby(level=0, sort=False).last().sort_values(ascending=False, kind="stable").index
        which = "largest"
    yield f"<h2>{title}</h2>"
    if len(names) > MAX_FANS:
        yield f"<p>These are the {which} {MAX_FANS} of {len(names):,} series.</p>"
    yield _pictures((name, _fan(regions, history, name, scope, name in floored)) for name in names[:MAX_FANS])


def _fan(regions: Regions, history: Any, name: Any, scope: Any = "all", is_floored: bool = False) -> Figure:
    figure = Figure(PICTURE, layout="constrained")
    if is_floored and parts_of(regions).layout.is_panel:
        regions = regions.clip(lower=0)
    ax = fan(regions, history, name, scope=scope, ax=figure.add_subplot())
    ax.set_title(f"{name!s:.45}", parse_math=False, loc="left", fontweight="bold")
    ax.set_ylabel("")
    return figure


def _own_quantiles(report: Findings) -> Iterator[str]:
    if report._own is None:
        return
    levels = report._own.levels
    yield f"<h2>{OWN_TITLE}</h2>{own_html(report)}"
    note = "The model's intervals are meant for one value at a time, and the joint bands for all at once. The pinball "
    note += f"loss scores the quantiles from {levels[0]:.0%} to {levels[-1]:.0%}: it grows when they are too wide, too "
    note += "narrow or off centre. In the relative loss each series counts alike, whatever its size. Where the model "
    note += "did not give a level, it is drawn from those that it gave."
    yield f'<p class="aside">{note}</p>'


def _widths(widths: Widths, in_hindsight: bool) -> Iterator[str]:
    table = widths.widths
    yield "<h2>How wide the bands are</h2><p>The mean distance from lower to upper, in each series' own units.</p>"
    shown = table
    if len(table) > SHOWN_ROWS:
        shown = table.loc[table.iloc[:, 0].nlargest(SHOWN_ROWS).index]
    lines = {"How often they held": widths.held.map("{:.0%}".format)}
    if len(table) > 1:
        ours = table.T.groupby(level=0).transform("first").T
        lines["Typical width, to ours"] = (table / ours.where(ours > 0)).median().map("{:.2f}".format)
    text = pd.concat([pd.DataFrame(lines).T, shown.map(number).rename_axis(None)])
    yield f"<section>{text.to_html(border=0)}</section>"
    note = "The usual bands are the forecast plus or minus a multiple of its typical error, widened by Bonferroni's "
    note += "rule to hold all values at once."
    if in_hindsight:
        note += " Here they are given the typical error of the test itself, which favours them."
    if len(shown) < len(table):
        note += f" The table shows the widest {len(shown)} of {len(table):,} series."
    yield f'<p class="aside">{note}</p>'


def _worst_series(report: Findings, widths: Widths, history: Any) -> Iterator[str]:
    table = widths.by_series
    regions = report._holdout.regions
    worst = table[table["coverage"] < 1].sort_values(["coverage", "largest_miss"], ascending=[True, False])
    yield "<h2>The series that did worst</h2>"
    yield f"<p>Of {len(table):,} tested series, {len(table) - len(worst):,} never left their bands.</p>"
    if not len(worst):
        return
    text = as_text(worst.head(SHOWN_ROWS)).set_axis(["held", "tests", "largest miss, in band widths"], axis=1)
    yield f"<section>{text.rename_axis(None).to_html(border=0)}</section>"
    if history is not None:
        lower, upper = parts_of(regions).band_ends("all")
        excess = pd.Series(np.maximum(lower - report._holdout.truth, report._holdout.truth - upper).max(axis=1))
        rows = excess.groupby(regions.index.get_level_values(SERIES)).idxmax()
        yield _pictures((name, _fan(regions[[rows[name]]], history, name)) for name in worst.index[:WORST_FANS])


def _diagnostics(report: Findings, comparison: pd.DataFrame | None) -> Iterator[str]:
    yield "<h2>For the analyst</h2><p>The bands come from an ellipsoid, which is calibrated and tested on its own. "
    yield f"{html.escape(report.verdict)}</p><section>{facts_html(report)}</section>"
    yield _pictures(_checks(report))
    if comparison is not None:
        yield "<h3>Beside the alternatives</h3><p>Each was calibrated once, on the same residuals. Sizes are relative "
        yield "to our ellipsoid's, and widths to our bands'.</p>"
        yield f"<section>{as_text(comparison).rename_axis(None).to_html(border=0)}</section>"
    yield from _pairs(report)
    yield f'<div class="tables">{tables_html(report)}</div>'


def _checks(report: Findings) -> Iterator[tuple[str, Figure]]:
    if report.over_time is not None:
        figure = Figure(PICTURE, layout="constrained")
        rolling_coverage(report, ax=figure.add_subplot())
        yield "Coverage over time", figure
    if parts_of(report._holdout.regions).scores is not None:
        figure = Figure(PICTURE, layout="constrained")
        calibration(report, ax=figure.add_subplot())
        yield "Nominal and achieved level", figure


def _pairs(report: Findings) -> Iterator[str]:
    region = report._holdout.regions[-1]
    targets = list(region.labels[:PAIRED_TARGETS])
    if len(targets) < 2 or region.is_empty:
        return
    side = len(targets) - 1
    inches = PAIR_INCHES * side + 2
    figure = Figure((inches, inches), layout="constrained")
    axes = np.asarray(figure.subplots(side, side, sharex="col", sharey="row"))
    pairs(region, targets, y_true=report._holdout.truth[-1], axes=axes)
    yield "<h3>Pairs of targets</h3><p>The last tested ellipsoid rules out the corners that its bounds allow.</p>"
    yield _image("Pairs of targets", figure)


def _pictures(figures: Iterator[tuple[Any, Figure]]) -> str:
    return f'<div class="pictures">{"".join(_image(name, figure) for name, figure in figures)}</div>'


def _image(name: Any, figure: Figure) -> str:
    picture = io.BytesIO()
    # The browser sets the text, and has fonts for scripts that matplotlib lacks.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "report"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="svg", metadata={"Date": None})
    source = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{html.escape(str(name))}" src="data:image/svg+xml;base64,{source}">'
