"""The `demo` command."""

from __future__ import annotations

import math
from argparse import Namespace
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from statsmodels.tsa.vector_ar.var_model import VAR, VARResults
from vega_datasets import local_data

from ..atomic import replacing
from ..conformal.online.calibrator import path_residuals
from ..evaluation.comparison import comparison
from ..evaluation.coverage import evaluate
from ..evaluation.plots.fans import fan
from ..evaluation.plots.regions import ellipse
from ..evaluation.plots.style import OTHER, REGION, label
from ..evaluation.text import as_text, band_sentence
from ..forecasting.forecaster import EllipsoidForecaster
from ..geometry.ellipsoid import Ellipsoid
from ..wrapping import calibrator_of

LEVEL = 0.9
HORIZON = 3
LAGS = 3
HIGH = "high (°C)"
NAMES = {"temp_max": HIGH, "temp_min": "low (°C)", "wind": "wind (m/s)"}
# The rows of the comparison that are drawn, with names for a reader who knows none of the methods.
BARS = {
    "MAPIE, per target": "an interval\nfor each value",
    "conformal bands": "our\njoint bands",
    "MAPIE, Bonferroni": "Bonferroni's\ncorrection",
}


def demo(options: Namespace) -> None:
    """Test joint bands on a year of Seattle's weather, print them beside the alternatives, and save a picture."""
    y = local_data.seattle_weather().set_index("date")[list(NAMES)].rename(columns=NAMES).asfreq("D")
    model = VAR(y[:"2013"]).fit(LAGS)
    past = y[:"2014"]
    holdout = y["2015":]
    forecaster = EllipsoidForecaster(model, HORIZON, LEVEL, random_state=0).conformalize(past)
    regions, y_true = forecaster.backtest(holdout)
    table = comparison(regions, y_true, path_residuals(calibrator_of(forecaster)))
    n_values = len(regions.labels)

    figure = Figure((13, 4.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3, gridspec_kw={"wspace": 0.06})
    fan(regions, y, HIGH, confidence_level=LEVEL, ax=left)
    label(left, "", HIGH, f"Seattle's weather, {HORIZON} days ahead:\nbands that hold all {n_values} values together")
    _draw_pair(model, past, holdout, middle)
    _draw_comparison(table, n_values, right)
    with replacing(options.out) as file:
        figure.savefig(file, format=Path(options.out).suffix[1:] or "png", dpi=110)

    print(f"Seattle's daily high, low and wind (NOAA), {HORIZON} days ahead: {n_values} values at once.")
    print(f"A VAR({LAGS}) is trained on 2012 and 2013, calibrated on 2014, and tested on 2015.\n")
    print(band_sentence(evaluate(regions, y_true)))
    print(f"\n{as_text(table.drop(columns=['note', 'size'])).rename_axis(None).to_string()}\n")
    print("Coverage is of all values together. Size is volume^(1/d). The alternatives are calibrated once.")
    print(f"Saved the picture to {options.out}.")


def _draw_pair(model: VARResults, past: pd.DataFrame, holdout: pd.DataFrame, ax: Axes) -> None:
    """Draw the ellipse and the box that are calibrated for two values alone, among the holdout's errors."""
    # With no scale and no updates every day has the same region around its forecast, so one picture shows all days.
    forecaster = EllipsoidForecaster(
        model, HORIZON, LEVEL, focus=[(2, HIGH), (3, HIGH)], scale=None, adaptive=False, support=None, random_state=0
    )
    regions, y_true = forecaster.conformalize(past).backtest(holdout)
    errors = y_true[:, 1:3, holdout.columns.get_loc(HIGH)] - regions.prediction
    region = Ellipsoid(regions[0].center - regions.prediction[0], regions[0].shape_matrix)
    bands = regions[[0]].bands()
    lower = (bands["lower"] - bands["prediction"]).to_numpy()
    upper = (bands["upper"] - bands["prediction"]).to_numpy()
    in_box = ((lower <= errors) & (errors <= upper)).all(axis=1)
    saving = 1 - math.exp(region.log_volume) / (upper - lower).prod()

    ellipse(region, y_true=errors, box=(lower, upper), ax=ax)
    names = {
        "region": f"ellipse: held {region.contains(errors).mean():.0%}",
        "box": f"box: held {in_box.mean():.0%}",
        "truth, inside": "a day of 2015",
        "truth, outside": "outside the ellipse",
    }
    handles, drawn = ax.get_legend_handles_labels()
    ax.legend(
        handles,
        [names[name] for name in drawn],
        ncols=2,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.16),
        fontsize="small",
        frameon=False,
    )
    title = f"Errors move together: for two values, the\nellipse has {saving:.0%} less area than the box"
    label(ax, "error in the high, 2 days ahead (°C)", "error in the high, 3 days ahead (°C)", title)


def _draw_comparison(table: pd.DataFrame, n_values: int, ax: Axes) -> None:
    """Draw a bar for each method's joint coverage, with its width beside ours."""
    shown = table.loc[list(BARS)]
    bars = ax.bar(list(BARS.values()), shown["coverage"], width=0.7, color=[OTHER, REGION, OTHER])
    texts = [f"{row.coverage:.0%}\n\nwidth\n× {row.relative_width:.2f}" for row in shown.itertuples()]
    for bar, text in zip(bars, texts, strict=True):
        ax.text(bar.get_center()[0], 0.15, text, ha="center", color="white", fontweight="bold")
    ax.axhline(LEVEL, color="black", linestyle="--", linewidth=1)
    ax.text(bars[0].get_x(), LEVEL + 0.015, f"the aim: {LEVEL:.0%}")
    ax.set_ylim(0, 1)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    label(ax, "", "share of days", f"A year's test of {LEVEL:.0%} intervals:\nhow often all {n_values} values held")
