"""Calibrated bands beside the usual ones. Usage: python benchmarks/bands.py [FOLDER]

The data, the VAR and the split are those of benchmarks/forecast.py, at horizon 6. The box is calibrated once. The
trailing quantiles are those of each step's latest 1,000 errors.
"""

import sys

import numpy as np
import pandas as pd
from forecast import all_series, fitted_var, without_totals

import conformal_ellipsoids as ce
from conformal_ellipsoids.evaluation.bands import interval_score

HORIZON = 6


def measure(y: pd.DataFrame) -> dict[str, float]:
    model, start, stop = fitted_var(y)
    forecaster = ce.EllipsoidForecaster(model, HORIZON, random_state=0).conformalize(y[:stop], start)
    regions, y_true = forecaster.backtest(y[stop:])
    report, rivals = ce.evaluate(regions, y_true), ce.compare(forecaster, y[stop:])
    errors = y_true.reshape(len(regions), -1) - regions.prediction
    past = pd.DataFrame(np.vstack([forecaster.residuals_.reshape(-1, errors.shape[1]), errors])).rolling(1000, 10)
    trailing = (past.quantile(level).shift(HORIZON).to_numpy()[-len(errors) :] for level in (0.05, 0.95))
    usual = interval_score(errors, *trailing, 0.9).reshape(-1, y.shape[1]).mean(axis=0)
    return report.bands["coverage"].to_dict() | {
        "box": rivals.loc["calibrated box", "coverage"],
        "width to the box": 1 / rivals.loc["calibrated box", "relative_width"],
        "width to the shadows": 1 / rivals.loc["conformal ellipsoid", "relative_width"],
        "interval score": np.exp(np.log(report.bands_by_target["interval_score"] / usual).mean()),
    }


if __name__ == "__main__":
    named = all_series(sys.argv[1] if len(sys.argv) > 1 else None)
    table = pd.DataFrame({name: measure(without_totals(y)) for name, y in named}).T
    table.loc["mean"] = pd.concat([table.iloc[:, :4].mean(), np.exp(np.log(table.iloc[:, 4:]).mean())])
    print(table.round(3).to_string())
