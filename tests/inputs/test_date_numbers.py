import pandas as pd
import pytest

from conformal_ellipsoids.inputs.timeline import Timeline

MONTHS = pd.Index([202310, 202311, 202312])


@pytest.mark.parametrize(
    ("times", "following", "season"),
    [
        (MONTHS, [202401, 202402], 12),
        ([202303, 202306, 202309, 202312], [202403, 202406], 4),
        ([20240226, 20240227, 20240228], [20240229, 20240301], 7),
        ([20231211, 20231218, 20231225], [20240101, 20240108], 52),
        ([20231031, 20231130, 20231231], [20240131, 20240229], 12),
        (range(2000, 2013), [2013, 2014], None),
        (range(200_001, 200_040), [200_040, 200_041], None),
        (range(100_001, 100_013), [100_013, 100_014], None),
    ],
)
def test_only_numbers_that_all_spell_dates_follow_the_calendar(times, following, season):
    timeline = Timeline.of(pd.Index(list(times)), "y")
    assert list(timeline.labels(-len(times), 2)) == [*times, *following]
    assert list(timeline.steps(pd.Index(following), "X")) == [0, 1]
    assert timeline.season() == season


def test_a_whole_number_as_freq_counts_steps():
    assert list(Timeline.of(MONTHS, "y", freq=1).labels(0, 1)) == [202313]


def test_a_month_13_is_refused():
    with pytest.raises(ValueError, match=r"202313.*freq=1"):
        Timeline.of(MONTHS, "y").steps(pd.Index([202312, 202313]), "X")


def test_trading_days_as_numbers_skip_their_holidays():
    days = pd.bdate_range("2023-12-01", "2023-12-29").drop(pd.Timestamp("2023-12-25")).strftime("%Y%m%d").astype(int)
    with pytest.warns(UserWarning, match="holidays"):
        timeline = Timeline.of(days, "y")
    assert list(timeline.labels(-len(days), 1)) == [*days, 20240101]
