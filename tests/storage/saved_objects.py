"""One calibrated object of each kind, with its model and a use of it.

`python tests/storage/saved_objects.py FOLDER`, with tests/ on PYTHONPATH, writes them as fixtures for a new format
version. The fixtures of a released version are never written again.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from samples import last_value, long_backtest, panel, regression, series, split_panel

import conformal_ellipsoids as ce

X, Y, PRED = regression(300)
X = X.assign(kind=pd.Categorical(np.where(X["age"] > 0, "old", "new")))
Y = Y.assign(z=Y["z"] + 4 * X["age"].abs(), a=Y["a"] + 2 * np.sign(X["noise"]) * (Y["m"] - PRED["m"]))
SERIES = series(75, freq="MS", tz="Europe/Berlin")
KNOWN = pd.DataFrame({"price": np.arange(75) % 5 / 10}, SERIES.index)
LONG = long_backtest(series(75), 2)
PAST, HOLDOUT = split_panel(panel([30] * 12, dated=True), 5)


def by_features(features):
    return PRED.loc[features.index]


def with_price(history, horizon, known):
    return last_value(history, horizon) + known[-horizon:].to_numpy()


def pending_panel():
    forecaster = ce.PanelForecaster(last_value, 2, scale=None, random_state=0).conformalize(PAST, 0)
    forecaster.predict_region()
    return forecaster


HOURS = series(400, freq="h").assign(total=lambda y: y["z"] + y["a"], still=3.0)
WIDE_PAST, WIDE_HOLDOUT = split_panel(panel([60] * 40, dated=True), 6)


def frozen_forecaster(**options):
    forecaster = ce.EllipsoidForecaster(last_value, 3, adaptive=False, random_state=0, **options)
    return forecaster.conformalize(HOURS[:340], 1)


# name: (build, model, use); no use reaches a refit, so its result is fixed by the file alone
OBJECTS = {
    "calibrator": (
        lambda: ce.EllipsoidCalibrator(0.8, random_state=0).conformalize(Y[:280], PRED[:280], X[:280]),
        None,
        lambda saved: saved.predict_region(PRED[280:], X[280:]),
    ),
    "regressor": (
        lambda: ce.EllipsoidRegressor(
            by_features, scale=None, focus={"total": 1, "z": {"z": 1}}, assurance=0.6
        ).conformalize(X, Y, groups=X["kind"]),
        by_features,
        lambda saved: saved.predict_region(X[:9], groups=X["kind"][:9]),
    ),
    "online": (
        lambda: ce.OnlineCalibrator(random_state=0).conformalize(LONG[LONG["cutoff"] < "2020-03-08"]),
        None,
        lambda saved: saved.backtest(LONG).regions,
    ),
    "forecaster": (
        lambda: ce.EllipsoidForecaster(with_price, 2, random_state=0).conformalize(SERIES[:68], 1, KNOWN),
        with_price,
        lambda saved: saved.backtest(SERIES[68:]).regions,
    ),
    "panel": (pending_panel, last_value, lambda saved: saved.backtest(HOLDOUT).regions),
    "frozen_forecaster": (frozen_forecaster, last_value, lambda saved: saved.backtest(HOURS[340:]).regions[::6]),
    "frozen_sum": (
        lambda: frozen_forecaster(scale=None, stride=2, focus={"sum": 1}),
        last_value,
        lambda saved: saved.backtest(HOURS[340:], confidence_level=0.8).regions,
    ),
    "frozen_panel": (
        lambda: ce.PanelForecaster(last_value, 2, adaptive=False, random_state=0).conformalize(WIDE_PAST, 40),
        last_value,
        lambda saved: saved.backtest(WIDE_HOLDOUT).regions[::4],
    ),
}

WINDOWS = long_backtest(WIDE_PAST.pivot(index="ds", columns="unique_id", values="y")[-11:], 2, 2)
GAPPY = SERIES.mask(np.arange(225).reshape(75, 3) % 31 == 7)
NEW_IN_VERSION_2 = {
    "panel_calibrator": (
        lambda: ce.PanelCalibrator(random_state=0).conformalize(WINDOWS[WINDOWS["cutoff"] < WINDOWS["cutoff"].max()]),
        None,
        lambda saved: saved.backtest(WINDOWS).regions[::4],
    ),
    "frozen_gap": (
        lambda: ce.EllipsoidForecaster(
            last_value, 2, gap=1, missing="drop", adaptive=False, random_state=0
        ).conformalize(GAPPY[:68], 1),
        last_value,
        lambda saved: saved.backtest(SERIES[68:]).regions,
    ),
    "partial_rows": (
        lambda: ce.EllipsoidCalibrator(scale=None, missing="drop", random_state=0).conformalize(
            Y.mask(np.arange(900).reshape(300, 3) % 7 == 0), PRED
        ),
        None,
        lambda saved: saved.predict_region(PRED[:9]),
    ),
}


def ends(regions):
    """Return the regions' bounds beside their joint bands."""
    return regions.to_frame()[["lower", "upper"]].join(regions.bands()[["lower", "upper"]].add_prefix("band_"))


if __name__ == "__main__":
    for name, (build, _, use) in (OBJECTS | NEW_IN_VERSION_2).items():
        (saved := build()).save(Path(sys.argv[1], f"{name}.zip"))
        ends(use(saved)).to_csv(Path(sys.argv[1], f"{name}.csv"), float_format="%.9g")
