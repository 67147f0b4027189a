"""The same idea has the same argument, result and warning in every class."""

import warnings

import numpy as np
import pandas as pd
import pytest

import conformal_ellipsoids as ce

DAYS = pd.date_range("2024-01-01", periods=200, name="ds")


def walks(n_series=2):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(len(DAYS), n_series)).cumsum(axis=0), DAYS)


def long(wide):
    return wide.rename_axis(columns="unique_id").melt(ignore_index=False, value_name="y").reset_index()


def last_value(history, horizon):
    return np.repeat(np.asarray(history)[-1:], horizon, axis=0)


def calibrated(kind, model=last_value, **options):
    """Return a forecaster of 3 steps, and its holdout."""
    wide = walks(2 if kind is ce.EllipsoidForecaster else 30)
    layout = (lambda rows: rows) if kind is ce.EllipsoidForecaster else long
    return kind(model, 3, random_state=0, **options).conformalize(layout(wide[:160]), start=20), layout(wide[160:])


FORECASTERS = [ce.EllipsoidForecaster, ce.PanelForecaster]


@pytest.mark.parametrize("kind", FORECASTERS)
def test_a_backtest_takes_the_forecaster_s_stride_unless_it_is_given_one(kind):
    forecaster, holdout = calibrated(kind, stride=4)
    for given, stride in [({}, 4), ({"stride": 8}, 8)]:
        origins = forecaster.backtest(holdout, **given).regions.index.get_level_values(-1).unique()
        assert list(origins) == list(DAYS[160:198:stride])


@pytest.mark.parametrize("kind", FORECASTERS)
def test_a_forecaster_calibrates_on_origins_a_whole_number_of_strides_apart(kind):
    lengths = []

    def model(history, horizon):
        lengths.append(len(history))
        return last_value(history, horizon)

    calibrated(kind, model, stride=4)
    assert {length % 4 for length in lengths} == {0}


@pytest.mark.parametrize("kind", FORECASTERS)
def test_refit_every_counts_origins(kind):
    from sklearn.linear_model import LinearRegression

    sizes = set()

    class Counting(LinearRegression):
        def fit(self, X, y):
            sizes.add(len(X))
            return super().fit(X, y)

    forecaster, holdout = calibrated(kind, Counting(), lags=2, stride=2, refit_every=5)
    sizes.clear()
    forecaster.backtest(holdout)
    n_series = 1 if kind is ce.EllipsoidForecaster else 30
    assert set(np.diff(sorted(sizes))) == {10 * n_series}


def test_an_online_calibrator_takes_stride_and_gap_as_a_forecaster_does():
    y = walks().to_numpy()
    forecasts = np.repeat(y[:-8:2, None], 3, axis=1)
    as_options = ce.OnlineCalibrator(stride=2, gap=1, random_state=0).conformalize(y[1:], forecasts)
    in_the_call = ce.OnlineCalibrator(random_state=0).conformalize(y[1:], forecasts, stride=2, gap=1)
    np.testing.assert_array_equal(as_options.residuals_, in_the_call.residuals_)
    np.testing.assert_allclose(as_options.residuals_[1], y[4:7] - y[2])


@pytest.mark.parametrize("layout", [lambda rows: rows, long], ids=["wide", "long"])
def test_an_online_calibrator_reads_absent_rows_as_zero(layout):
    sales = pd.DataFrame(np.random.default_rng(0).poisson(0.7, size=(200, 2)), DAYS).astype(float)
    sales.iloc[[0, 149, 199]] = 1
    sold = sales[sales.any(axis=1)]
    forecasts = np.full((200, 1, 2), 0.7)
    whole = ce.OnlineCalibrator(random_state=0).conformalize(sales[:150], forecasts[:150])
    sparse = ce.OnlineCalibrator(missing="zero", freq="D", random_state=0)
    sparse.conformalize(layout(sold[: DAYS[149]]), forecasts[:150])
    whole.update(sales[150:], forecasts[150:])
    sparse.update(layout(sold[DAYS[150] :]), forecasts[150:])
    assert len(sold) < 170
    np.testing.assert_array_equal(sparse.residuals_, whole.residuals_)


@pytest.mark.parametrize("kind", FORECASTERS)
def test_evaluate_takes_a_backtest_whole(kind):
    forecaster, holdout = calibrated(kind)
    backtest = forecaster.backtest(holdout)
    report = ce.evaluate(backtest)
    assert isinstance(backtest, ce.Backtest)
    assert isinstance(report, ce.Report)
    assert report.n_covered == backtest.regions.contains(backtest.y_true).sum()
    assert repr(backtest) == f"Backtest({backtest.regions!r}, y_true of shape {backtest.y_true.shape})"
    with pytest.raises(ValueError, match="brings its own truth"):
        ce.evaluate(backtest, backtest.y_true)
    with pytest.raises(ValueError, match="Pass y_true"):
        ce.evaluate(backtest.regions)


def test_each_kind_of_warning_is_silenced_by_its_class_and_points_at_the_caller():
    def fails_on_one(history, horizon):
        return last_value(history, horizon) * (np.nan if np.asarray(history)[0] == walks(30).iloc[0, 0] else 1)

    panel = long(walks(30)[:160])
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.filterwarnings("ignore", category=ce.ModelWarning)
        regions = ce.PanelForecaster(fails_on_one, 3).conformalize(panel, start=20).predict_region()
        regions.bands(weights=1)
        regions.quantiles([0.999999])
    assert [each.category for each in caught] == [ce.InputWarning, ce.CoverageWarning]
    assert {each.filename for each in caught} == {__file__}
    with pytest.warns(ce.ModelWarning, match="no forecast for the series 0"):
        ce.PanelForecaster(fails_on_one, 3).conformalize(panel, start=20)
