"""Working weeks other than Monday to Friday, which the times of a frame show but cannot carry as a frequency."""

from __future__ import annotations

from typing import Any

import pandas as pd

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
FEWEST_WEEKS = 4  # in which a weekday must be absent, before that is a rule and not a gap
FEWEST_WORKING_DAYS = 4  # with fewer, the rows are more likely a sample of a daily series


def working_week(times: pd.Index) -> Any:
    """Return the business day that skips the weekdays on which these daily times never fall, if there is one.

    Monday to Friday is left to the usual inference of a step.
    """
    if not isinstance(times, pd.DatetimeIndex) or times.freq is not None or times.hasnans:
        return None
    days = times.unique().tz_localize(None)
    weekdays = sorted(set(days.day_of_week))
    if not FEWEST_WORKING_DAYS <= len(weekdays) < len(WEEKDAYS) or weekdays == [0, 1, 2, 3, 4]:
        return None
    is_daily = (days - days.normalize()).nunique() == 1
    if not is_daily or len(days) < FEWEST_WEEKS * len(weekdays):
        return None
    return pd.offsets.CustomBusinessDay(weekmask=" ".join(WEEKDAYS[day] for day in weekdays))
