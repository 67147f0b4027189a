import pandas as pd
import pytest

from conformal_ellipsoids.inputs.timeline import Timeline

INDEXES = {
    "hours over a clock change": (pd.date_range("2021-03-27", periods=60, freq="h", tz="Europe/Berlin"), 24),
    "days over a clock change": (pd.date_range("2021-02-20", periods=60, freq="D", tz="Europe/Berlin"), 7),
    "half hours": (pd.date_range("2021-01-01", periods=60, freq="30min"), 48),
    "business days": (pd.bdate_range("2021-01-01", periods=60), 5),
    "weeks": (pd.date_range("2021-01-01", periods=60, freq="W-TUE"), 52),
    "month ends": (pd.date_range("2021-01-01", periods=60, freq="ME"), 12),
    "mid months": (pd.date_range("2021-01-15", periods=60, freq=pd.DateOffset(months=1)), 12),
    "quarters": (pd.period_range("2001Q1", periods=60, freq="Q"), 4),
    "years": (pd.date_range("1950", periods=60, freq="YS"), None),
    "every fifth number": (pd.Index(range(100, 400, 5)), None),
}


@pytest.mark.parametrize(("index", "season"), INDEXES.values(), ids=INDEXES)
def test_the_step_and_season_are_read_from_bare_labels(index, season):
    timeline = Timeline.of(pd.Index(list(index[:30])), "y")
    assert list(timeline.labels(-30, 30)) == list(index)
    assert list(timeline.advanced(7).labels(0, 2)) == list(index[37:39])
    assert list(timeline.steps(index[[59, 0, 30]], "X")) == [29, -30, 0]
    assert timeline.season() == season


@pytest.mark.parametrize(
    "step",
    [
        pd.offsets.BusinessHour(),
        pd.offsets.BusinessHour(2, start=["08:00", "13:30"], end=["12:00", "17:30"]),
        pd.offsets.BusinessHour(start="22:00", end="03:00"),
        pd.offsets.CustomBusinessHour(weekmask="Mon Wed Sat", start="10:00"),
    ],
)
def test_opening_hours_are_labelled_alike_however_far_back_they_are_counted(step):
    index = pd.date_range("2021-01-04 06:00", periods=20, freq=step)
    timeline = Timeline.of(index, "y", freq=step)
    for n_rows in range(1, 21):
        assert list(timeline.labels(-n_rows, 0)) == list(index[-n_rows:])


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.date_range("2020-01-01", periods=30).delete(9), "no row for 1 time: 2020-01-10"),
        (pd.date_range("2020-01-01", periods=30, freq="MS").delete(2), "no row for 1 time: 2020-03-01"),
        (pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-02"]), "repeats the times 2020-01-02"),
        (pd.date_range("2020-01-01", periods=5)[::-1], "not in time order"),
        (pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-31", "2020-04-01"]), "not evenly spaced"),
        (pd.Index(["2020-01-01", "2020-01-02"]), "pd.to_datetime"),
        (pd.Index([0, 1, 2, 4]), "no row for 1 time: 3"),
    ],
)
def test_irregular_times_are_listed(index, message):
    with pytest.raises(ValueError, match=message):
        Timeline.of(index, "y")


def test_a_long_range_of_trading_days_is_that_of_pandas():
    step = pd.offsets.CustomBusinessDay(holidays=["2015-07-03", "2019-12-25"])
    days = pd.date_range("2010-01-04 16:00", periods=3000, freq=step)
    timeline = Timeline.of(days[:2500], "y")
    assert list(timeline.labels(-2500, 500)) == list(days)
