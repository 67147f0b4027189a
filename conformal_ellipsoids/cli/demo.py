"""The `demo` command."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from statsmodels.tsa.vector_ar.var_model import VAR
from vega_datasets import local_data

from ..atomic import replacing
from ..conformal.online.calibrator import path_residuals
from ..evaluation.baselines import bonferroni, mapie_half_widths
from ..evaluation.comparison import comparison
from ..evaluation.coverage import evaluate
from ..evaluation.plots.fans import fan
from ..evaluation.plots.regions import ellipse
from ..evaluation.plots.style import OTHER, REGION, label
from ..evaluation.text import as_text, band_sentence
from ..forecasting.forecaster import EllipsoidForecaster
from ..wrapping import calibrator_of

LEVEL, HORIZON, LAGS = 0.9, 3, 3
NAMES = {"temp_max": "high (°C)", "temp_min": "low (°C)", "wind": "wind (m/s)"}
SHOWN = ["conformal bands", "MAPIE, Bonferroni", "MAPIE, per target"]


def demo(options: Namespace) -> None:
    y = local_data.seattle_weather().set_index("date")[list(NAMES)].rename(columns=NAMES).asfreq("D")
    forecaster = EllipsoidForecaster(VAR(y[:"2013"]).fit(LAGS), HORIZON, LEVEL, random_state=0).conformalize(y[:"2014"])
    regions, y_true = forecaster.backtest(y["2015":])
    report, residuals = evaluate(regions, y_true), path_residuals(calibrator_of(forecaster))
    table = comparison(regions, y_true, residuals)

    figure = Figure((12.5, 4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    high = y.columns[0]
    fan(regions, y, high, ax=left)
    reach = mapie_half_widths(residuals, bonferroni(LEVEL, residuals.shape[1]))
    box = (regions.prediction[-1] - reach, regions.prediction[-1] + reach)
    ellipse(regions[-1], [(1, high), (2, high)], y_true=y_true[-1], box=box, ax=middle)
    middle.set_title(f"{middle.get_title('left')}, and MAPIE's Bonferroni box", loc="left", fontsize="medium")
    _draw_comparison(table.loc[SHOWN], right)
    with replacing(options.out) as file:
        figure.savefig(file, format=Path(options.out).suffix[1:] or "png", dpi=110)

    print(f"Seattle's daily high, low and wind (NOAA), {HORIZON} days ahead: {residuals.shape[1]} values at once.")
    print(f"A VAR({LAGS}) is trained on 2012 and 2013, calibrated on 2014, and tested on 2015.\n")
    print(band_sentence(report))
    print(f"\n{as_text(table.drop(columns=['note', 'size'])).rename_axis(None).to_string()}\n")
    print("Coverage is of all values together. Size is volume^(1/d). The alternatives are calibrated once.")
    print(f"Saved the picture to {options.out}.")


def _draw_comparison(table: pd.DataFrame, ax: Axes) -> None:
    ax.axhline(LEVEL, color=OTHER, linestyle="--", linewidth=1)
    for i, (name, row) in enumerate(table.iterrows()):
        point, color = (row["relative_width"], row["coverage"]), OTHER if i else REGION
        ax.plot(*point, "o", color=color, markersize=8)
        offset = (0, 9) if i == 1 else (0, -17)
        ax.annotate(
            f"{name}: {row['coverage']:.0%}", point, offset, textcoords="offset points", ha="center", color=color
        )
    ax.margins(0.55, 0.2)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    label(ax, "width, relative to our bands", "days on which all values held", f"The promise is {LEVEL:.0%}")
