"""The `demo` command."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from statsmodels.datasets import macrodata
from statsmodels.tsa.vector_ar.var_model import VAR

from .. import plot
from ..atomic import replacing
from ..conformal.online.state import path_residuals
from ..evaluation.baselines import bonferroni, mapie_half_widths
from ..evaluation.comparison import comparison
from ..evaluation.coverage import evaluate
from ..evaluation.text import as_text, facts
from ..forecasting.forecaster import EllipsoidForecaster

LEVEL, HORIZON, LAGS = 0.9, 2, 2
TRAINED, CALIBRATED = 60, 140


def us_growth() -> pd.DataFrame:
    """Return the quarterly growth, in percent, of real US output, consumption and investment from 1959 to 2009."""
    levels = macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
    levels = levels.set_axis(["GDP", "consumption", "investment"], axis=1).set_axis(
        pd.period_range("1959Q1", periods=len(levels), freq="Q")
    )
    return 100 * np.log(levels).diff().dropna()


def demo(options: Namespace) -> None:
    y = us_growth()
    forecaster = EllipsoidForecaster(VAR(y[:TRAINED]).fit(LAGS), HORIZON, LEVEL, random_state=0).conformalize(
        y[:CALIBRATED]
    )
    regions, y_true = forecaster.backtest(y[CALIBRATED:])
    report, residuals = evaluate(regions, y_true), path_residuals(forecaster)

    figure = Figure((12, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    shown, reach = -1, mapie_half_widths(residuals, bonferroni(LEVEL, residuals.shape[1]))
    box = (regions.prediction[shown] - reach, regions.prediction[shown] + reach)
    plot.ellipse(regions[shown], [(1, "GDP"), (1, "investment")], y_true=y_true[shown], box=box, ax=left)
    left.set_title(f"{left.get_title('left')}, and the Bonferroni box", loc="left", fontsize="medium")
    plot.fan(regions[[shown]], y, "GDP", ax=middle).set_title(
        f"Growth in percent, from {regions.index[shown]}", loc="left", fontsize="medium"
    )
    plot.rolling_coverage(report, ax=right)
    with replacing(options.out) as file:
        figure.savefig(file, format=Path(options.out).suffix[1:] or "png", dpi=110)

    print(
        f"US growth of {', '.join(y.columns)}, {HORIZON} quarters ahead: one region in {residuals.shape[1]} dimensions."
    )
    print(
        f"A VAR({LAGS}) is trained to {y.index[TRAINED - 1]}, calibrated to {y.index[CALIBRATED - 1]}, and tested "
        f"to {y.index[-1]}.\n"
    )
    print(report.verdict, *(f"{name}: {value}" for name, value in facts(report)), sep="\n")
    print(f"\n{as_text(comparison(regions, y_true, residuals).drop(columns='note')).rename_axis(None).to_string()}\n")
    print("Size is volume^(1/d), and width that of the per-target bands. The alternatives are calibrated once.")
    print(f"Saved the picture to {options.out}.")
