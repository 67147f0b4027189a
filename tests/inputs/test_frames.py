"""Every class and method gives, for every flavour of frame, the result of the plain pandas frame."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import conformal_ellipsoids as ce

HORIZON = 2
USUAL = {"unique_id": "unique_id", "ds": "ds", "cutoff": "cutoff", "y": "y"}
OWN = {"unique_id": "store", "ds": "day", "cutoff": "made", "y": "sales"}
DAYS = pd.date_range("2022-03-01", periods=50)


def arrow_backed(frame, names):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


def times_as(dtype):
    def convert(frame, names):
        pytest.importorskip("pyarrow")
        return frame.astype({names[key]: dtype for key in ("ds", "cutoff") if names[key] in frame})

    return convert


def python_dates(frame, names):
    return frame.assign(**{names[key]: frame[names[key]].dt.date for key in ("ds", "cutoff") if names[key] in frame})


def indexed_by(*keys, first=lambda frame, names: frame, drop=True):
    def convert(frame, names):
        present = [names[key] for key in keys if names[key] in frame]
        return first(frame, names).set_index(present, drop=drop) if present else first(frame, names)

    return convert


def shuffled(frame, names):
    """Series keep their order of appearance, which is that of the results."""
    if names["unique_id"] not in frame:
        return frame
    return frame.iloc[:, ::-1].sample(frac=1, random_state=0).sort_values(names["unique_id"], kind="stable")


LIBRARIES = {
    "arrow-backed": arrow_backed,
    "nullable": lambda frame, names: frame.convert_dtypes(),
    "pyarrow": lambda frame, names: pytest.importorskip("pyarrow").Table.from_pandas(frame, preserve_index=False),
    "polars": lambda frame, names: pytest.importorskip("polars").from_pandas(frame),
}
FLAVOURS = LIBRARIES | {
    "arrow dates": times_as("date32[pyarrow]"),
    "categorical times": times_as("category"),
    "seconds": times_as("datetime64[s]"),
    "python dates": python_dates,
    "shuffled": shuffled,
    "id in the index": indexed_by("unique_id"),
    "time in the index": indexed_by("ds"),
    "cutoff in the index": indexed_by("cutoff"),
    "keys in the index and the columns": indexed_by("unique_id", "ds", "cutoff", drop=False),
    "arrow keys in the index": indexed_by("unique_id", "ds", "cutoff", first=arrow_backed),
    "categorical keys in the index": indexed_by("cutoff", "ds", "unique_id", first=times_as("category")),
}
CASES = {flavour: (flavour, USUAL) for flavour in FLAVOURS}
CASES |= {
    f"{flavour}, own names": (flavour, OWN)
    for flavour in ("pyarrow", "time in the index", "cutoff in the index", "arrow keys in the index")
}


@functools.cache
def lines(n_series):
    rng = np.random.default_rng(0)
    walks = 50 + rng.normal(size=(n_series, len(DAYS))).cumsum(axis=1)
    ids = np.repeat([f"s{i:02}" for i in range(n_series)], len(DAYS))
    return pd.DataFrame({"unique_id": ids, "ds": np.tile(DAYS, n_series), "y": walks.ravel()})


def rows(n_series, first, stop):
    frame = lines(n_series)
    return frame[frame["ds"].isin(DAYS[first:stop])].reset_index(drop=True)


def wide(first, stop):
    return rows(2, first, stop).pivot(index="ds", columns="unique_id", values="y").reset_index()


def windows(n_series, *cutoffs):
    def window(cutoff):
        last = rows(n_series, cutoff, cutoff + 1)["y"].to_numpy().repeat(HORIZON)
        return rows(n_series, cutoff + 1, cutoff + 1 + HORIZON).assign(cutoff=DAYS[cutoff], naive=last)

    return pd.concat(map(window, cutoffs), ignore_index=True)


def prices(first, stop):
    return pd.DataFrame({"ds": DAYS, "price": np.arange(len(DAYS)) % 3})[first:stop].reset_index(drop=True)


def priced(history, horizon, X):
    effect = X["price"].to_numpy()[-horizon:] / 10
    return np.add.outer(effect, np.asarray(history)[-1])


def options(names, *keys):
    known = {"id_col": "unique_id", "time_col": "ds", "target_col": "y"} | dict.fromkeys(keys, "cutoff")
    return {option: names[key] for option, key in known.items()} | {"scale": None, "random_state": 0}


def online_from_a_backtest(given, names):
    calibrator = ce.OnlineCalibrator(0.8, **options(names, "cutoff_col")).conformalize(given(windows(2, *range(25))))
    calibrator.update(given(windows(2, *range(25, 30))))
    yield calibrator.residuals_
    regions = calibrator.backtest(given(windows(2, *range(31, 36)))).regions
    yield regions.distance(given(rows(2, 30, 40)))
    yield regions.distance(given(wide(30, 40)))
    calibrator.update(given(rows(2, 32, 33))).update(given(wide(33, 34)))
    region = calibrator.predict_region(given(windows(2, 33).drop(columns="y")))
    yield region.to_frame()
    yield region.slice(given(wide(34, 35))).to_frame()


def online_from_wide_frames(given, names):
    def forecasts(first, stop):
        return wide(first - 1, stop - 1).assign(ds=DAYS[first:stop])

    calibrator = ce.OnlineCalibrator(0.8, **options(names, "cutoff_col"))
    calibrator.conformalize(given(wide(1, 30)), given(forecasts(1, 30)), scales=given(forecasts(1, 30)))
    calibrator.update(given(wide(30, 33)), given(forecasts(30, 33)))
    yield calibrator.backtest(given(wide(33, 36)), given(forecasts(33, 36))).regions.to_frame()
    yield calibrator.predict_region(given(forecasts(33, 34)), scales=given(forecasts(33, 34))).to_frame()


def forecaster(given, names):
    forecaster = ce.EllipsoidForecaster(priced, HORIZON, 0.8, **options(names))
    forecaster.conformalize(given(rows(2, 0, 30)), 3, given(prices(0, 30)))
    forecaster.update(given(wide(30, 32)), given(prices(30, 32)))
    forecaster.update(given(rows(2, 32, 34).merge(prices(32, 34))))
    yield forecaster.backtest(given(rows(2, 34, 38)), given(prices(34, 38))).regions.to_frame()
    yield forecaster.predict_region(given(rows(2, 34, 36).merge(prices(34, 36)).drop(columns="y"))).to_frame()


def panel_calibrator(given, names):
    def with_state(frame):
        return frame.assign(state=frame["unique_id"].str[:2])

    calibrator = ce.PanelCalibrator(0.8, groups="state", totals=["state"], **options(names, "cutoff_col"))
    calibrator.conformalize(given(windows(12, 23, 25, 27)), given(with_state(rows(12, 0, 30))))
    calibrator.update(given(windows(12, 29)))
    yield calibrator.backtest(given(windows(12, 31))).regions.to_frame()
    regions = calibrator.predict_region(given(windows(12, 33).drop(columns="y")), given(rows(12, 32, 34)))
    yield regions.to_frame()
    yield regions.distance(given(rows(12, 30, 40)))
    yield regions.totals("state").distance(given(rows(12, 30, 40)))


def panel_forecaster(given, names):
    forecaster = ce.PanelForecaster(priced, HORIZON, 0.8, **options(names))
    forecaster.conformalize(given(rows(12, 0, 14)), 0, given(prices(0, 14)))
    forecaster.update(given(rows(12, 14, 16).merge(prices(14, 16))))
    yield forecaster.backtest(given(rows(12, 16, 18)), given(prices(16, 18))).regions.to_frame()
    yield forecaster.predict_region(given(rows(12, 16, 18).merge(prices(16, 18)).drop(columns="y"))).to_frame()


def converter(flavour, names):
    return lambda frame: FLAVOURS[flavour](frame.rename(columns=names), names)


@functools.cache
def plain_results(program):
    return list(program(lambda frame: frame, USUAL))


def assert_same(got, wanted):
    if isinstance(wanted, pd.DataFrame):
        assert got.index.tolist() == wanted.index.tolist()
        assert got["time"].tolist() == wanted["time"].tolist()
        got = got.drop(columns="time")
        wanted = wanted.drop(columns="time")
    np.testing.assert_allclose(got, wanted, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("flavour", "names"), CASES.values(), ids=CASES)
@pytest.mark.parametrize(
    "program", [online_from_a_backtest, online_from_wide_frames, forecaster, panel_calibrator, panel_forecaster]
)
def test_the_flavour_of_a_frame_over_time_changes_nothing(program, flavour, names):
    for got, wanted in zip(program(converter(flavour, names), names), plain_results(program), strict=True):
        assert_same(got, wanted)


@functools.cache
def backtested():
    calibrator = ce.OnlineCalibrator(0.8, **options(OWN, "cutoff_col"))
    calibrator.conformalize(windows(2, *range(25)).rename(columns=OWN))
    return calibrator.backtest(windows(2, *range(26, 40)).rename(columns=OWN)).regions


@pytest.mark.parametrize("flavour", FLAVOURS)
@pytest.mark.parametrize("truth", [rows(2, 0, 50), wide(0, 50)], ids=["long", "wide"])
def test_evaluate_and_the_fan_read_every_flavour(flavour, truth):
    figure = pytest.importorskip("matplotlib.figure")
    given = converter(flavour, OWN)(truth)
    np.testing.assert_array_equal(backtested().distance(given), backtested().distance(rows(2, 0, 50)))
    assert ce.evaluate(backtested(), given).n_covered == backtested().contains(truth).sum()
    ax = ce.plot.fan(backtested(), given, target="s01", ax=figure.Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), wide(24, 40)["s01"])


def test_a_series_indexed_by_id_and_time_is_a_long_frame():
    truth = rows(2, 0, 50).set_index(["unique_id", "ds"])["y"]
    np.testing.assert_array_equal(backtested().distance(truth), backtested().distance(rows(2, 0, 50)))


def test_the_users_frame_is_left_as_it_was():
    truth = FLAVOURS["arrow keys in the index"](rows(2, 0, 50).rename(columns=OWN), OWN)
    before = copy.deepcopy(truth)
    backtested().contains(truth)
    pd.testing.assert_frame_equal(truth, before)


def regression_results(given, given_truth):
    """The pandas rows are labelled out of order, so a frame without labels must be matched by position."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(120, 2)), rng.permutation(120), ["u", "v"])
    y = (X + rng.normal(size=(120, 2))).set_axis(["a", "b"], axis=1)
    y_pred = X.set_axis(["a", "b"], axis=1)
    scales = given(y_pred.abs() + 1)
    groups = given(pd.DataFrame({"group": np.where(X["u"] > 0, "high", "low")}, X.index))["group"]
    calibrator = ce.EllipsoidCalibrator(0.8, shape="covariance", scale=None, random_state=0)
    calibrator.conformalize(given_truth(y), given(y_pred), given(X), scales=scales, groups=groups)
    regions = calibrator.predict_region(given(y_pred), given(X), scales=scales, groups=groups)
    yield regions.distance(given_truth(y))
    yield regions.slice(given(y_pred[["a"]])).center
    yield regions[0].distance(given(y))
    yield ce.evaluate(regions, given_truth(y), given(X), groups=groups).by_group
    regressor = ce.EllipsoidRegressor(lambda _: given(y_pred), 0.8, shape="covariance", scale=None, random_state=0)
    yield regressor.conformalize(given(X), given_truth(y)).predict_region(given(X)).distance(given_truth(y))
    regressor = ce.EllipsoidRegressor(Ridge(), 0.8, prefit=False, cv=2, shape="covariance", scale=None, random_state=0)
    yield regressor.fit(given(X), given_truth(y)).predict_region(given(X)).distance(given_truth(y))


@pytest.mark.parametrize("truth_is_plain", [False, True])
@pytest.mark.parametrize("flavour", LIBRARIES)
def test_the_library_of_a_regressions_frames_changes_nothing(flavour, truth_is_plain):
    given = converter(flavour, USUAL)
    results = regression_results(given, pd.DataFrame if truth_is_plain else given)
    for got, wanted in zip(results, regression_results(pd.DataFrame, pd.DataFrame), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-6)
