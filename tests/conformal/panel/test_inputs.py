"""Panels as they come: ids of changing type, cutoffs between rows, months as numbers, and absent rows."""

import numpy as np
import pandas as pd
import pytest

import conformal_ellipsoids as ce
from conformal_ellipsoids.conformal.panel import state

WEEKS = pd.date_range("2022-01-03", periods=48, freq="W-MON")
MONTHS = pd.period_range("2020-01", periods=48, freq="M").strftime("%Y%m").astype(int)
FORMS = {
    "text": lambda ids: ids.astype(str),
    "padded": lambda ids: ids.astype(str).str.zfill(4),
    "floats": lambda ids: ids.astype(float),
    "categories": lambda ids: ids.astype(str).astype("category"),
    "numbers": lambda ids: ids,
}


def lines(times=WEEKS, n=40):
    rng = np.random.default_rng(0)
    y = rng.lognormal(size=(n, 1)) * (10 + rng.normal(size=(n, len(times))))
    return pd.DataFrame({"unique_id": np.arange(n).repeat(len(times)), "ds": np.tile(times, n), "y": y.ravel()})


def sales():
    """Return counts whose series all sell in the first week. Series 3 stops selling."""
    frame = lines()
    frame["y"] = np.random.default_rng(1).poisson(1.0, len(frame)) + 1.0 * (frame["ds"] == WEEKS[0])
    frame.loc[(frame["unique_id"] == 3) & (frame["ds"] > WEEKS[25]), "y"] = 0
    return frame


def sold(frame):
    return frame[frame["y"] > 0]


def windows(frame, cutoffs, horizon=2):
    times = frame["ds"].unique()
    frame = frame.assign(model=frame.groupby("unique_id")["y"].transform("mean"))
    return pd.concat([frame[frame["ds"].isin(times[i + 1 : i + 1 + horizon])].assign(cutoff=times[i]) for i in cutoffs])


def split(frame, n_rows=40):
    is_past = frame["ds"] < frame["ds"].unique()[n_rows]
    return frame[is_past], frame[~is_past]


def future(frame):
    return windows(frame, [39]).drop(columns=["y", "cutoff"])


def written(frame, form):
    return frame.assign(unique_id=FORMS[form](frame["unique_id"]))


def recent_mean(history, horizon):
    return np.repeat([history.to_numpy()[-4:].mean(axis=0)], horizon, axis=0)


def calibrator(**options):
    return ce.PanelCalibrator(random_state=0, **options)


def forecaster(**options):
    return ce.PanelForecaster(recent_mean, 2, random_state=0, **options)


def assert_same(found, expected):
    np.testing.assert_allclose(found.bands()["upper"], expected.bands()["upper"])


@pytest.mark.parametrize(
    ("first", "later"),
    [("numbers", "text"), ("numbers", "floats"), ("numbers", "categories"), ("padded", "numbers"), ("floats", "text")],
)
def test_ids_of_another_type_are_the_same_series_and_come_back_as_given(first, later):
    frame = lines()
    history, backtest = written(split(frame)[0], first), windows(frame, [33, 35, 37])
    plain = calibrator().conformalize(written(backtest, first), history)
    mixed = calibrator().conformalize(written(backtest, later), history)

    asked = written(future(frame), later)
    regions = mixed.predict_region(asked)
    assert_same(regions, plain.predict_region(written(future(frame), first)))
    assert list(regions.index.get_level_values("unique_id")) == list(asked["unique_id"].unique())
    assert ce.evaluate(regions, written(frame, first)).coverage == ce.evaluate(regions, written(frame, later)).coverage

    holdout = windows(frame, [41, 43])
    assert_same(mixed.backtest(written(holdout, later))[0], plain.backtest(written(holdout, first))[0])


def test_a_forecaster_continues_its_series_from_ids_as_text():
    past, later = split(lines())
    found = forecaster().conformalize(past, start=-12).update(written(later, "text"))
    assert_same(found.predict_region(), forecaster().conformalize(past, start=-12).update(later).predict_region())


def test_a_number_that_could_be_two_series_is_refused():
    past, later = split(written(lines(), "text").replace({"unique_id": {"8": "07"}}))
    with pytest.raises(ValueError, match=r"7 could be any of the series.*as text"):
        forecaster().conformalize(past, start=-12).update(later[later["unique_id"] == "7"].assign(unique_id=7))


def test_dask_samples_the_same_series_from_ids_as_text(monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(state, "SAMPLED_SERIES", 25)
    frame = lines()
    history, backtest = split(frame)[0], windows(frame, [33, 35, 37])
    expected = calibrator().conformalize(backtest, history).predict_region(future(frame))

    found = calibrator().conformalize(dd.from_pandas(written(backtest, "text"), 2), dd.from_pandas(history, 3))
    bands = found.predict_region(dd.from_pandas(written(future(frame), "text"), 2)).bands().compute()
    bands = bands.astype({"unique_id": int}).sort_values(["unique_id", "time"])
    np.testing.assert_allclose(bands["upper"], expected.bands()["upper"])


def test_online_classes_take_ids_as_text_and_cutoffs_between_rows():
    frame = lines(n=2)
    backtest, holdout = windows(frame, range(38)), windows(frame, range(39, 45))
    expected = ce.OnlineCalibrator(0.8, random_state=0).conformalize(backtest)
    late = pd.Timedelta(days=3)
    found = ce.OnlineCalibrator(0.8, random_state=0).conformalize(backtest.assign(cutoff=backtest["cutoff"] + late))

    as_text = written(holdout, "text").assign(cutoff=holdout["cutoff"] + late)
    assert_same(found.backtest(as_text)[0], expected.backtest(holdout)[0])
    assert_same(found.predict_region(written(future(frame), "text")), expected.predict_region(future(frame)))


@pytest.mark.parametrize("has_history", [True, False])
@pytest.mark.parametrize(
    ("times", "delay"),
    [
        (WEEKS, pd.Timedelta(days=6)),
        (pd.date_range("2020-01-01", periods=48, freq="MS"), pd.offsets.MonthEnd()),
        (pd.date_range("2020-01-01", periods=48, tz="Europe/Rome"), pd.Timedelta(hours=23, minutes=59)),
        (pd.RangeIndex(0, 480, 10), 5),
    ],
)
def test_a_cutoff_between_rows_stands_for_the_row_before_it(times, delay, has_history):
    frame = lines(times)
    history, backtest = split(frame)[0] if has_history else None, windows(frame, [33, 35, 37])
    found = calibrator().conformalize(backtest.assign(cutoff=backtest["cutoff"] + delay), history)
    expected = calibrator().conformalize(backtest, history)
    assert_same(found.predict_region(future(frame)), expected.predict_region(future(frame)))


def test_months_as_numbers_are_dates_and_stay_so_in_a_saved_file(tmp_path):
    forecaster().conformalize(split(lines(MONTHS))[0], start=202201).save(tmp_path / "panel")
    found = ce.load(tmp_path / "panel", recent_mean).update(split(lines(MONTHS))[1]).predict_region()

    past, later = split(lines(pd.date_range("2020-01-01", periods=48, freq="MS")))
    assert_same(found, forecaster().conformalize(past, start="2022-01-01").update(later).predict_region())
    assert set(found.bands()["time"]) == {202401, 202402}


def test_days_as_numbers_run_over_the_end_of_a_month():
    frame = lines(pd.date_range(end="2024-03-07", periods=48).strftime("%Y%m%d").astype(int))
    regions = calibrator().conformalize(windows(frame, [33, 35, 37]), split(frame)[0]).predict_region(future(frame))
    assert set(regions.bands()["time"]) == {20240229, 20240301}


def test_an_online_forecaster_reads_months_as_numbers():
    fitted = ce.EllipsoidForecaster(recent_mean, 2, 0.8).conformalize(lines(MONTHS, 2), start=202006)
    assert set(fitted.predict_region().bands()["time"]) == {202401, 202402}


@pytest.mark.parametrize("keys", [["sku"], ["week"], ["sku", "week"]])
def test_keys_may_be_in_the_index_under_their_own_names(keys):
    past, later = (each.rename(columns={"unique_id": "sku", "ds": "week"}).set_index(keys) for each in split(lines()))
    found = forecaster(id_col="sku", time_col="week").conformalize(past, start=-12)
    expected = forecaster().conformalize(split(lines())[0], start=-12)
    assert_same(found.backtest(later)[0], expected.backtest(split(lines())[1])[0])
    assert (
        ce.evaluate(found.predict_region(), later).coverage == ce.evaluate(expected.predict_region(), lines()).coverage
    )


def test_a_forecaster_reads_absent_rows_as_zeros_up_to_the_latest_time(tmp_path):
    past, later = split(sales())
    expected = forecaster().conformalize(past, start=-12)
    forecaster(missing="zero").conformalize(sold(past), start=-12).save(tmp_path / "panel")
    found = ce.load(tmp_path / "panel", recent_mean)

    np.testing.assert_array_equal(found.backtest(sold(later)).y_true, expected.backtest(later).y_true)
    for _, week in later.groupby("ds"):
        assert_same(found.predict_region(), expected.predict_region())
        found.update(sold(week))
        expected.update(week)


def test_a_calibrator_reads_absent_rows_as_zeros():
    frame = sales()
    history, backtest = split(frame)[0], windows(frame, [29, 33, 37])
    expected = calibrator().conformalize(backtest, history)
    joined = backtest.assign(y=backtest["y"].replace(0, np.nan))
    found = calibrator(missing="zero").conformalize(joined, sold(history))
    assert_same(found.predict_region(future(frame)), expected.predict_region(future(frame)))


def test_nan_and_the_times_between_windows_are_not_zeros():
    frame = lines()
    backtest = windows(frame, [29, 33, 37])
    history = split(frame, 28)[0]
    history = history.assign(y=history["y"].mask(history["ds"] == WEEKS[20]))
    found = calibrator(missing="zero").conformalize(backtest, history)
    expected = calibrator().conformalize(backtest, history)
    assert_same(found.predict_region(future(frame)), expected.predict_region(future(frame)))


def test_a_partition_whose_series_stopped_selling_runs_to_the_latest_time():
    dd = pytest.importorskip("dask.dataframe")
    past = split(sales())[0]
    is_gone = sold(past)["unique_id"] == 3
    parts = dd.concat([dd.from_pandas(sold(past)[rows], 1) for rows in (is_gone, ~is_gone)])
    bands = forecaster(missing="zero").conformalize(parts, start=-12).predict_region().bands().compute()
    expected = forecaster().conformalize(past, start=-12).predict_region().bands()
    assert set(bands["time"]) == set(WEEKS[40:42])
    np.testing.assert_allclose(bands.sort_values(["unique_id", "time"])["upper"], expected["upper"])


def test_a_late_sale_needs_revise():
    past, later = split(lines())
    fitted = forecaster(missing="zero").conformalize(past, start=-12).update(later[later["unique_id"] > 0])
    with pytest.raises(ValueError, match=r"revise=True.*missing='zero'"):
        fitted.update(later)
    np.testing.assert_allclose(
        fitted.update(later, revise=True).predict_region().bands()["center"][:1], later["y"][4:8].mean()
    )


def test_an_online_forecaster_reads_absent_rows_as_zeros():
    frame = sales().query("unique_id < 3")
    frame.loc[frame["ds"].isin(WEEKS[[10, 42]]), "y"] = 0
    frame.loc[frame["ds"].isin(WEEKS[[39, 47]]), "y"] = 1
    past, later = split(frame)
    expected = ce.EllipsoidForecaster(recent_mean, 2, 0.8, random_state=0).conformalize(past, start=5)
    found = ce.EllipsoidForecaster(recent_mean, 2, 0.8, missing="zero", random_state=0).conformalize(sold(past), 5)
    assert_same(found.update(written(sold(later), "text")).predict_region(), expected.update(later).predict_region())


def test_messages_about_gaps_name_both_choices():
    past = sold(split(sales())[0])
    with pytest.raises(ValueError, match=r"missing='zero'.*missing='drop'"):
        forecaster().conformalize(past, start=-12)
    with pytest.raises(ValueError, match=r"missing='zero'.*missing='drop'"):
        calibrator(missing="raise").conformalize(windows(sales(), [33, 35, 37]), past)
    with pytest.raises(ValueError, match=r"missing='drop'.*missing='zero'"):
        ce.EllipsoidForecaster(recent_mean, 2).conformalize(past[past["unique_id"] < 2], start=5)
