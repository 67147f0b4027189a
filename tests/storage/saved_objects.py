"""One calibrated object of each kind, with its model and a use of it.

`python tests/storage/saved_objects.py FOLDER`, with tests/ and a release on PYTHONPATH, writes those that the folder
lacks as fixtures of that release's format version. A fixture is never written again.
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


def counts(n_series, n, seed=0):
    """Return daily counts with a weekly season, a column a series. The first series are mostly zero."""
    week = 1 + 0.5 * np.sin(2 * np.pi * np.arange(n) / 7)
    values = np.random.default_rng(seed).poisson(np.outer(week, np.geomspace(0.3, 30, n_series)))
    return pd.DataFrame(values, pd.date_range("2021-01-04", periods=n), [f"s{i}" for i in range(n_series)], float)


def mean_of_week(history, horizon):
    return np.tile(np.asarray(history)[-7:].mean(axis=0), (horizon, 1))


def with_shelf(frame):
    return frame.assign(shelf=np.where(frame["unique_id"].str[1:].astype(int) % 2, "odd", "even"))


def long_rows(y):
    return with_shelf(y.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y"))


def windows_of(y, origins):
    """Return two steps of the model M from each origin, with its 90% interval. It reads the last seven rows."""
    frames = []
    for origin in origins:
        past = y[origin - 7 : origin]
        forecast = past.mean().to_numpy().repeat(2)
        width = 1.645 * past.std().to_numpy().repeat(2) + 0.1
        columns = {"cutoff": past.index[-1], "M": forecast, "M-lo-90": forecast - width, "M-hi-90": forecast + width}
        frames.append(long_rows(y[origin : origin + 2]).assign(**columns))
    return pd.concat(frames, ignore_index=True)


def forecasts_of(y, origin):
    return windows_of(y, [origin]).drop(columns=["y", "cutoff"])


WALKS = panel([40] * 24, dated=True).pivot(index="ds", columns="unique_id", values="y")
WALKS.iloc[31:, ::2] *= 1.08  # a jump that regions miss, so that the radius is steered
COUNTS = counts(25, 40)
SALES = counts(3, 130, seed=1)
AMOUNTS = (Y + 1).clip(lower=0).round(2)
EXPECTED_AMOUNTS = (PRED + 1).clip(lower=0.1)
SPREADS = np.random.default_rng(2).lognormal(0, 0.7, (111, 3))
STREAM = 20 + SPREADS * np.random.default_rng(3).normal(size=(111, 3))
STREAM_SCALES = np.stack([SPREADS[:-1], SPREADS[1:]], axis=1)
STREAM_FORECASTS = np.full(STREAM_SCALES.shape, 20.0)


def steered_panel():
    calibrator = ce.PanelCalibrator(groups="shelf", random_state=0)
    calibrator.conformalize(windows_of(WALKS, range(18, 28, 2)), long_rows(WALKS[:28]))
    for origin in (28, 30, 32):
        calibrator.predict_region(forecasts_of(WALKS, origin))
        calibrator.update(long_rows(WALKS[origin : origin + 2]))
    calibrator.predict_region(forecasts_of(WALKS, 34))
    return calibrator


def frozen_count_panel():
    known = COUNTS.drop(columns="s12")
    calibrator = ce.PanelCalibrator(season_length=7, adaptive=False, groups="shelf", random_state=0)
    return calibrator.conformalize(windows_of(known, range(24, 38, 2)), long_rows(known[:38]))


def frozen_panel_sum():
    calibrator = ce.PanelCalibrator(adaptive=False, focus={"total": 1, "first": {(1, "y"): 1}}, random_state=0)
    return calibrator.conformalize(windows_of(WALKS, range(26, 34, 2)), long_rows(WALKS[:34]))


def steered_stream():
    calibrator = ce.OnlineCalibrator(random_state=0)
    calibrator.conformalize(STREAM[:80], STREAM_FORECASTS[:80], scales=STREAM_SCALES[:80])
    for t in range(80, 100):
        calibrator.predict_region(STREAM_FORECASTS[t], scales=STREAM_SCALES[t])
        calibrator.update(STREAM[t])
    return calibrator


NEW_IN_VERSION_2 |= {
    "steered_panel": (steered_panel, None, lambda saved: saved.backtest(windows_of(WALKS, [34, 36, 38])).regions[::2]),
    "frozen_count_panel": (  # the series s12 is new, and has no history
        frozen_count_panel,
        None,
        lambda saved: saved.predict_region(forecasts_of(COUNTS, 38), confidence_level=0.8),
    ),
    "frozen_panel_sum": (frozen_panel_sum, None, lambda saved: saved.backtest(windows_of(WALKS, [34, 36])).regions),
    "steered_stream": (
        steered_stream,
        None,
        lambda saved: saved.backtest(STREAM[100:], STREAM_FORECASTS[100:], scales=STREAM_SCALES[100:]).regions,
    ),
    "frozen_counts": (
        lambda: ce.EllipsoidForecaster(mean_of_week, 2, adaptive=False, random_state=0).conformalize(SALES[:120], 7),
        mean_of_week,
        lambda saved: saved.backtest(SALES[120:]).regions,
    ),
    "grouped_amounts": (
        lambda: ce.EllipsoidCalibrator(scale=None, random_state=0).conformalize(
            AMOUNTS[:280], EXPECTED_AMOUNTS[:280], groups=X["kind"][:280]
        ),
        None,
        lambda saved: saved.predict_region(EXPECTED_AMOUNTS[280:], groups=X["kind"][280:]),
    ),
}


def by_level(center, spreads):
    return {0.1: center - spreads, 0.5: center, 0.9: center + 1.5 * spreads}


def panel_with_totals():
    calibrator = ce.PanelCalibrator(totals="shelf", random_state=0)
    calibrator.conformalize(windows_of(WALKS, range(20, 30, 2)), long_rows(WALKS[:30]))
    calibrator.predict_region(forecasts_of(WALKS, 30))
    calibrator.update(long_rows(WALKS[30:32]))
    calibrator.predict_region(forecasts_of(WALKS, 32))
    return calibrator


NEW_IN_VERSION_3 = {
    "totals": (
        panel_with_totals,
        None,
        lambda saved: saved.update(long_rows(WALKS[32:34])).predict_region(forecasts_of(WALKS, 34)).totals("shelf"),
    ),
    "quantile_rows": (
        lambda: ce.EllipsoidCalibrator(scale=None, random_state=0).conformalize(
            STREAM[:100], by_level(STREAM_FORECASTS[:100, 0], SPREADS[:100])
        ),
        None,
        lambda saved: saved.predict_region(by_level(STREAM_FORECASTS[100:, 0], SPREADS[100:110])),
    ),
    "quantile_stream": (
        lambda: ce.OnlineCalibrator(random_state=0).conformalize(
            STREAM[:100], by_level(STREAM_FORECASTS[:100], STREAM_SCALES[:100])
        ),
        None,
        lambda saved: saved.backtest(STREAM[100:], by_level(STREAM_FORECASTS[100:], STREAM_SCALES[100:])).regions,
    ),
}
ALL_OBJECTS = OBJECTS | NEW_IN_VERSION_2 | NEW_IN_VERSION_3


def ends(regions):
    """Return the regions' bounds beside their joint bands."""
    return regions.to_frame()[["lower", "upper"]].join(regions.bands()[["lower", "upper"]].add_prefix("band_"))


if __name__ == "__main__":
    for name, (build, _, use) in ALL_OBJECTS.items():
        if Path(sys.argv[1], f"{name}.zip").exists():
            continue
        (saved := build()).save(Path(sys.argv[1], f"{name}.zip"))
        ends(use(saved)).to_csv(Path(sys.argv[1], f"{name}.csv"), float_format="%.9g")
