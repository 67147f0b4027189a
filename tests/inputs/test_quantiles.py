from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import conformal_ellipsoids as ce
from conformal_ellipsoids.geometry.regions import parts_of
from conformal_ellipsoids.inputs.long_table import LongTable
from conformal_ellipsoids.inputs.quantiles import LEVELS, on_grid

DECILES = (0.1, 0.5, 0.9)
NAMINGS = {
    "chronos": {"predictions": 0.5, "0.1": 0.1, "0.5": 0.5, "0.9": 0.9},
    "autogluon": {"mean": 0.5, "0.1": 0.1, "0.9": 0.9},
    "numbers": {0.1: 0.1, 0.5: 0.5, 0.9: 0.9},
    "no median": {"0.2": 0.2, "0.9": 0.9},
    "skforecast": {"q_0.1": 0.1, "q_0.5": 0.5, "q_0.9": 0.9},
    "darts": {"y_q0.100": 0.1, "y_q0.500": 0.5, "y_q0.900": 0.9},
    "timegpt": {"M": 0.5, "M-q-10": 0.1, "M-q-90": 0.9},
    "statsforecast": {"M": 0.5, "M-lo-95": 0.025, "M-lo-80": 0.1, "M-hi-80": 0.9, "M-hi-95": 0.975},
    "neuralforecast": {"M-median": 0.5, "M-lo-80.0": 0.1, "M-hi-80.0": 0.9},
    "prophet": {"yhat": 0.5, "yhat_lower": 0.1, "yhat_upper": 0.9},
    "one level": {"M": 0.5, "M-hi-80": 0.9},
}
TIME_CALIBRATORS = [ce.OnlineCalibrator, ce.PanelCalibrator]


def normal_backtest(n_series=2, n_origins=60, horizon=2, gap=0):
    """Return a long backtest, with each value's true mean and deviation."""
    rng = np.random.default_rng(0)
    shape = (n_series, n_origins + gap + horizon)
    mean, deviation = rng.normal(size=shape), rng.uniform(0.5, 2, shape)
    truth = rng.normal(mean, deviation)
    series, cutoff, lead = np.indices((n_series, n_origins, horizon)).reshape(3, -1)
    cells = (series, cutoff + gap + lead + 1)
    keys = {"unique_id": np.char.add("s", series.astype(str)), "ds": cells[1], "cutoff": cutoff}
    return pd.DataFrame({**keys, "y": truth[cells], "mu": mean[cells], "sigma": deviation[cells]})


def written(frame, naming):
    columns = pd.DataFrame({name: norm.ppf(level, frame["mu"], frame["sigma"]) for name, level in naming.items()})
    return pd.concat([frame, columns.set_axis(frame.index)], axis=1).drop(columns=["mu", "sigma"])


def past_and_next(frame, naming):
    """Return the backtest, the next forecast, and that forecast's true mean and deviation."""
    last = frame["cutoff"].max()
    is_next = frame["cutoff"] == last
    lines = written(frame, naming)
    return lines[(frame["ds"].groupby(frame["cutoff"]).transform("max") <= last)], lines[is_next], frame[is_next]


def assert_normal_quantiles(regions, mean, deviation):
    expected = norm.ppf(LEVELS, np.ravel(mean)[:, None], np.ravel(deviation)[:, None])
    np.testing.assert_allclose(parts_of(regions).own_quantiles.reshape(expected.shape), expected, atol=1e-6)
    np.testing.assert_allclose(regions.prediction.ravel(), np.ravel(mean), atol=1e-6)


def in_order_of(calibrator_class, lines):
    return lines.sort_values(["ds", "unique_id"]) if calibrator_class is ce.OnlineCalibrator else lines


def table_of(*columns):
    return LongTable.of(pd.DataFrame({"ds": [1, 2], "y": 0.0} | dict.fromkeys(columns, 1.0)), "The frame")


@pytest.mark.parametrize("calibrator_class", TIME_CALIBRATORS)
@pytest.mark.parametrize("naming", NAMINGS)
def test_each_tool_s_columns_give_the_model_s_law(calibrator_class, naming):
    past, forecast, law = past_and_next(normal_backtest(), NAMINGS[naming])
    calibrator = calibrator_class(random_state=0).conformalize(past)
    regions = calibrator.predict_region(forecast.drop(columns=["y", "cutoff"]).iloc[::-1].sort_values("unique_id"))
    law = in_order_of(calibrator_class, law)
    assert_normal_quantiles(regions, law["mu"], law["sigma"])


@pytest.mark.parametrize("naming", NAMINGS)
def test_each_tool_s_columns_serve_one_target_in_rows(naming):
    law = normal_backtest(1, 100, 1)
    y_pred = written(law[["mu", "sigma"]], NAMINGS[naming])
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(law["y"], y_pred)
    assert_normal_quantiles(calibrator.predict_region(y_pred), law["mu"], law["sigma"])


@pytest.mark.parametrize("form", ["mapping", "darts", "beside the points"])
@pytest.mark.parametrize("calibrator_class", [ce.EllipsoidCalibrator, ce.OnlineCalibrator])
def test_wide_quantiles_are_matched_by_label(calibrator_class, form):
    rng = np.random.default_rng(0)
    mean = pd.DataFrame(rng.normal(size=(101, 2)), pd.date_range("2020", periods=101), ["a", "b"])
    deviation = rng.uniform(0.5, 2, mean.shape)
    truth = mean + deviation * rng.normal(size=mean.shape)

    def y_pred(rows):
        low, middle, high = ((mean + norm.ppf(level) * deviation)[rows] for level in DECILES)
        if form == "mapping":
            return {0.9: high[["b", "a"]], 0.1: low[::-1], 0.5: middle}
        if form == "darts":
            return pd.concat([high.add_suffix("_q0.900"), low[["b", "a"]].add_suffix("_q0.100")], axis=1)
        return pd.concat([middle, low.add_suffix("-lo-80"), high.add_suffix("-hi-80")], axis=1)

    calibrator = calibrator_class(random_state=0).conformalize(truth[:100], y_pred(slice(100)))
    assert_normal_quantiles(calibrator.predict_region(y_pred(slice(100, None))), mean[100:], deviation[100:])


@pytest.mark.parametrize("calibrator_class", TIME_CALIBRATORS)
def test_prophet_s_frames_need_no_option(calibrator_class):
    frame = normal_backtest(1, 80)
    past, forecast, law = past_and_next(frame, NAMINGS["prophet"])
    dated = lambda lines: lines.drop(columns="unique_id").assign(  # noqa: E731
        **{name: pd.Timestamp("2020") + pd.to_timedelta(lines[name], "D") for name in ("ds", "cutoff")}
    )
    parts = ("trend", "additive_terms", "weekly", "multiplicative_terms")
    components = {part + end: 0.5 for part in parts for end in ("", "_lower", "_upper")}
    calibrator = calibrator_class(random_state=0).conformalize(dated(past))
    regions = calibrator.predict_region(dated(forecast).drop(columns=["y", "cutoff"]).assign(**components))
    assert calibrator.forecast_column_ == "yhat"
    assert_normal_quantiles(regions, law["mu"], law["sigma"])


@pytest.mark.parametrize("unused", ["p90", "M_upper_95", "lower_90", "Other-hi-80", "quantile 0.9", "95%"])
def test_an_unused_column_that_looks_like_an_interval_gets_a_warning(unused):
    table = table_of("M", unused)
    with pytest.warns(UserWarning, match=f"{unused}.* look like quantiles, but are not used for 'M'"):
        assert table.forecasts(table.forecast_column()).quantiles is None


def test_an_unused_interval_beside_wide_predictions_gets_a_warning():
    truth = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])
    with pytest.warns(UserWarning, match=r"a_p90.* look like quantiles"):
        ce.EllipsoidCalibrator().conformalize(truth, (0 * truth).assign(a_p90=1.0))


@pytest.mark.parametrize("chosen, shift", [("A", 0), ("B", 1), ("B-median", 1), ("C", 2)])
def test_one_of_several_models_gets_its_own_quantiles_alone(chosen, shift):
    columns = {"A": 0, "A-lo-80": -1, "A-hi-80": 1, "B-median": 1, "B-lo-80": 0, "B-hi-80": 2, "C-q-10": 1, "C-q-90": 3}
    if chosen == "A":
        columns["C"] = 2
    table = LongTable.of(pd.DataFrame({"ds": [1], **columns}), "The frame")
    quantiles = table.forecasts(table.forecast_column(chosen)).quantiles
    np.testing.assert_allclose(quantiles[0, [2, 4, 6]], np.array([-1, 0, 1]) + shift, atol=1e-12)
    with pytest.raises(ValueError, match="name it with forecast="):
        table.forecast_column()


def test_a_covariate_is_not_taken_for_the_point_forecast():
    table = table_of("price", "0.1", "0.5", "0.9")
    with pytest.raises(ValueError, match=r"'price', '0.5'.* name it with forecast="):
        table.forecast_column()


@pytest.mark.parametrize("name", ["upper", "demand_lower", "0.9", "q0.5", "M-median", "M-q-90", "p50", "Q1"])
def test_a_lone_column_is_the_forecast_whatever_its_name(name):
    table = table_of(name)
    assert table.forecast_column() == name
    forecasts = table.forecasts(name)
    assert forecasts.quantiles is None
    np.testing.assert_array_equal(forecasts.values, 1)
    assert table_of(name, "Other-lo-90", "Other-hi-90").forecast_column() == name


def test_a_forecast_of_decimals_is_kept_beside_its_intervals():
    table = LongTable.of(pd.DataFrame({"ds": [1], "M": Decimal("1.5"), "M-lo-80": 1.0, "M-hi-80": 4.0}), "The frame")
    assert table.forecasts(table.forecast_column()).values == [1.5]


def test_a_model_with_only_an_interval_is_found_again_beside_a_covariate():
    table = table_of("price", "M-lo-80", "M-hi-80")
    assert table.forecast_column(usual=table.forecast_column("M")) == "M-median"


def test_crossed_quantiles_are_sorted_and_missing_ones_are_drawn_from_the_rest():
    low, high = norm.ppf([0.1, 0.9])
    lines = np.array([[high, 0, low], [np.nan, 0, high], [low, np.inf, high], [2, 2, 2], [np.nan, 0, np.nan]])
    grid = on_grid(dict(zip(DECILES, lines.T, strict=True)))
    np.testing.assert_allclose(grid, [*[norm.ppf(LEVELS)] * 3, [2] * 9, [np.nan] * 9], atol=1e-12)


@pytest.mark.parametrize("calibrator_class", [*TIME_CALIBRATORS, ce.EllipsoidCalibrator])
@pytest.mark.parametrize("share", [0.3, 1.0])
@pytest.mark.parametrize("flaw", ["crossed", "collapsed", "missing"])
def test_flawed_quantiles_still_give_the_coverage(calibrator_class, flaw, share):
    lines = written(normal_backtest(4, 500, 1), NAMINGS["chronos"])
    is_flawed = np.random.default_rng(1).random(len(lines)) < share
    flawed = {
        "crossed": lines[["0.9", "0.1"]],
        "collapsed": lines[["0.5", "0.5"]],
        "missing": lines[["0.5"] * 2] * np.nan,
    }
    lines.loc[is_flawed, ["0.1", "0.9"]] = flawed[flaw].to_numpy()[is_flawed]
    past, later = lines[lines["cutoff"] < 250], lines[lines["cutoff"] >= 250]
    calibrator, names = calibrator_class(random_state=0), list(NAMINGS["chronos"])
    if calibrator_class is ce.EllipsoidCalibrator:
        regions, truth = calibrator.conformalize(past["y"], past[names]).predict_region(later[names]), later["y"]
    else:
        regions, truth = calibrator.conformalize(past).backtest(later)
    assert ce.evaluate(regions, truth).bands["coverage"]["each"] == pytest.approx(0.9, abs=0.05)


def test_levels_that_cannot_be_read_are_refused_with_a_remedy():
    truth, calibrator = np.random.default_rng(0).normal(size=60), ce.EllipsoidCalibrator()
    with pytest.raises(ValueError, match=r"do not tell the median\. Add the level 0.5"):
        calibrator.conformalize(truth, {0.9: np.ones(60)})
    with pytest.raises(ValueError, match=r"between 0 and 1, got 2.5, 97.5. Write 0.9"):
        calibrator.conformalize(truth, {2.5: -np.ones(60), 97.5: np.ones(60)})
    with pytest.raises(ValueError, match="differ in shape"):
        calibrator.conformalize(truth, {0.1: -np.ones(60), 0.9: np.ones(59)})
    table = table_of("0.8", "0.9")
    with pytest.raises(ValueError, match="do not tell the median"):
        table.forecasts(table.forecast_column())


def test_a_lone_median_is_a_point_forecast():
    truth, zeros = np.random.default_rng(0).normal(size=(60, 2)), np.zeros((60, 2))
    one, other = (ce.EllipsoidCalibrator(random_state=0).conformalize(truth, each) for each in (zeros, {0.5: zeros}))
    pd.testing.assert_frame_equal(one.predict_region(zeros).bands(), other.predict_region({0.5: zeros}).bands())


@pytest.mark.parametrize("calibrator_class", TIME_CALIBRATORS)
def test_quantiles_keep_their_steps_across_a_gap(calibrator_class):
    frame = normal_backtest(gap=2)
    past, forecast, law = past_and_next(frame, NAMINGS["timegpt"])
    regions = calibrator_class(random_state=0).conformalize(past).predict_region(forecast.drop(columns=["y", "cutoff"]))
    law = in_order_of(calibrator_class, law)
    assert_normal_quantiles(regions, law["mu"], law["sigma"])


@pytest.mark.parametrize("calibrator_class, target", [(ce.OnlineCalibrator, "s1"), (ce.PanelCalibrator, "y")])
def test_a_focus_keeps_the_quantiles_of_targets_and_not_of_sums(calibrator_class, target):
    past, forecast, law = past_and_next(normal_backtest(), NAMINGS["timegpt"])
    forecast = forecast.drop(columns=["y", "cutoff"])
    law = law[law["ds"] == law["ds"].max()]
    law = law[law["unique_id"] == target] if target != "y" else law
    regions = calibrator_class(focus=[(2, target)], random_state=0).conformalize(past).predict_region(forecast)
    assert_normal_quantiles(regions, law["mu"], law["sigma"])
    total = calibrator_class(focus={"total": 1}, random_state=0).conformalize(past).predict_region(forecast)
    assert parts_of(total).own_quantiles is None


@pytest.mark.parametrize("calibrator_class", [ce.EllipsoidCalibrator, ce.OnlineCalibrator])
def test_dropped_truth_leaves_each_row_its_own_quantiles(calibrator_class):
    rng = np.random.default_rng(0)
    times = pd.date_range("2020", periods=420).delete([5, 50, 51])
    deviation = pd.DataFrame(np.exp(rng.normal(size=(len(times), 2))), times, ["a", "b"])
    truth = (deviation * rng.normal(size=deviation.shape)).mask(rng.random(deviation.shape) < 0.05)
    y_pred = lambda rows: {level: norm.ppf(level) * deviation[rows] for level in DECILES}  # noqa: E731
    calibrator = calibrator_class(missing="drop", random_state=0).conformalize(truth[:-1], y_pred(slice(-1)))
    found = calibrator.predict_region(y_pred(slice(-1, None))).quantiles([0.1, 0.9]).to_numpy()
    np.testing.assert_allclose(found[:, 1] - found[:, 0], 2 * norm.ppf(0.9) * deviation.iloc[-1], rtol=0.3)


def test_a_forecast_may_repeat_its_lines():
    past, forecast, law = past_and_next(normal_backtest(), NAMINGS["timegpt"])
    regions = ce.OnlineCalibrator(random_state=0).conformalize(past).predict_region(pd.concat([forecast] * 2))
    law = in_order_of(ce.OnlineCalibrator, law)
    assert_normal_quantiles(regions, law["mu"], law["sigma"])


@pytest.mark.parametrize("calibrator_class", [*TIME_CALIBRATORS, ce.EllipsoidCalibrator])
def test_a_saved_calibrator_gives_the_same_quantiles(calibrator_class, tmp_path):
    past, forecast, _ = past_and_next(normal_backtest(), NAMINGS["no median"])
    calibrator = calibrator_class(random_state=0)
    if calibrator_class is ce.EllipsoidCalibrator:
        calibrator.conformalize(past["y"], past[["0.2", "0.9"]])
        forecast = forecast[["0.2", "0.9"]]
    else:
        calibrator.conformalize(past)
    calibrator.save(tmp_path / "state.zip")
    one, other = (each.predict_region(forecast) for each in (calibrator, ce.load(tmp_path / "state.zip")))
    pd.testing.assert_frame_equal(one.quantiles(DECILES), other.quantiles(DECILES))
    np.testing.assert_allclose(one.shape_matrix, other.shape_matrix)
