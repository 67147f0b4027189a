"""What is missing from a file's series: values that are codes, series that start late or end early, and times."""

from __future__ import annotations

import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing
from ..inputs.calendars import covering_grid, time_listing
from ..inputs.timeline import MAX_STEPS_A_ROW
from .main import tell

NINES = re.compile(r"-?99+(\.9+)?|-9\.99+")
CALENDAR_ROWS = 1000  # the latest rows, which set the calendar; older ones may have kept another
MAX_REPORTING_LAG = 6  # steps by which most series on one clock may trail the first that is published
JOINT_PATIENCE = 10  # steps, at least, for which joint mode carries on a series that has no values


def missing_codes(y: pd.DataFrame) -> list[float]:
    """Return the extreme values that look like a code for missing, such as -200 or 9999, and not like data."""
    votes: Counter[float] = Counter()  # a series votes for each extreme that looks like a code, and else against
    for values in y.to_numpy().T:
        distinct = np.unique(values[np.isfinite(values)])
        if len(distinct) <= 3:
            continue
        for extreme, rest in [(distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])]:
            votes[extreme] += 1 if _is_code(extreme, rest, values) else -1
    return sorted(value for value, count in votes.items() if count > 0)


def _is_code(value: float, rest: Array, values: Array) -> bool:
    """Return whether an extreme is written like a code, and lies apart from the `rest` of the distinct values."""
    is_nines = NINES.fullmatch(f"{value:.10g}") is not None
    is_round = value < 0 and value % 100 == 0 and (values == value).sum() > 1
    if not (is_nines or is_round):
        return False
    distance = np.abs(rest - value).min()
    if value < 0:
        return bool(distance > np.ptp(rest) or rest[0] >= 0)
    return bool(distance > 2 * np.ptp(rest))  # real peaks are commoner than real troughs


def without_codes(y: pd.DataFrame, given: list[str] | None) -> pd.DataFrame:
    """Return the series with NaN for the codes that --missing-code has `given`, or else for those that are found."""
    if given is not None:
        return y.mask(y.isin(pd.to_numeric(pd.Series(given), errors="coerce").dropna().tolist()))
    codes = missing_codes(y)
    if not codes:
        return y
    is_code = y.isin(codes) & (y.eq(y.min()) | y.eq(y.max()))
    tell(
        f"Read {', '.join(f'{code:.10g}' for code in codes)} as a code for missing, in "
        f"{counted(is_code.to_numpy().sum(), 'cell')}. If it is a value, pass --missing-code none."
    )
    return y.mask(is_code)


def without_empty(y: pd.DataFrame, name: str) -> pd.DataFrame:
    if np.isinf(y).any(axis=None):
        raise ValueError(f"{name} has infinite values in {listing(y.columns[np.isinf(y).any()])}. Correct them.")
    empty = y.isna().all()
    if empty.all():
        raise ValueError(f"{name} has no values to forecast. Check --columns and --missing-code.")
    if empty.any():
        tell(f"Left out {listing(y.columns[empty])}, with no values.")
    return y.loc[:, ~empty].dropna(how="all")


def current_series(y: pd.DataFrame, horizon: int, is_panel: bool) -> pd.DataFrame:
    """Return the series that have not ended early. None has, in a panel whose series run on clocks of their own."""
    ends = len(y) - y.notna().to_numpy()[::-1].argmax(axis=0)
    if not is_panel:
        return _without_ended(y, ends, max(2 * horizon, JOINT_PATIENCE))
    if _counts_from_start(y):
        return y
    usual_lag = len(y) - np.quantile(ends, 0.5, method="higher")
    if usual_lag >= max(horizon, MAX_REPORTING_LAG):
        tell("Most series end well before the latest time, so each is forecast from its own last value.")
        return y
    return _without_ended(y, ends, horizon + usual_lag)


def _counts_from_start(y: pd.DataFrame) -> bool:
    """Return whether the times only count each series' rows, from 0 or 1."""
    return bool(y.index.dtype.kind in "iu" and y.index[0] <= 1 and y.iloc[0].notna().mean() > 0.9)


def _without_ended(y: pd.DataFrame, ends: Array, patience: int) -> pd.DataFrame:
    """Leave out the series that end `patience` steps or more before the latest tenth of them do."""
    ended = ends + patience <= np.quantile(ends, 0.9, method="higher")
    if ended.any():
        names = listing(y.columns[ended])
        tell(f"Left out {ended.sum():,} series that ended early: {names}. --columns names those to use.")
    return y.iloc[: ends[~ended].max(), ~ended]


def on_calendar(y: pd.DataFrame, name: str) -> pd.DataFrame | None:
    """Return the rows on a regular calendar, with NaN where it has more; None if their times keep to none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            y = _since_weekends_closed(y, name)
            grid, step = covering_grid(y.index, name)
    except ValueError:
        return None
    if len(grid) > MAX_STEPS_A_ROW * len(y):
        return None
    if holidays := getattr(step, "holidays", None):
        tell(f"Took {counted(len(holidays), 'weekday')} with no values as holidays. --ignore-time counts rows instead.")
        grid = pd.DatetimeIndex(grid, freq=step)
    return y.reindex(grid)


def _since_weekends_closed(y: pd.DataFrame, name: str) -> pd.DataFrame:
    """If the latest rows are business days, leave out all up to the last that falls on a weekend."""
    step = covering_grid(y.index[-CALENDAR_ROWS:], name)[1]
    if not isinstance(step, pd.offsets.BusinessDay):
        return y
    weekends = y.index[y.index.day_of_week > 4]
    if weekends.empty:
        return y
    tell(f"Left out the rows up to {time_listing(weekends[-1:])}, since only those include weekends.")
    return y[y.index > weekends[-1]]


def as_steps(y: pd.DataFrame) -> pd.DataFrame:
    """Return each series' known values one after another, from step 0."""
    return pd.DataFrame({name: pd.Series(y[name].dropna().to_numpy()) for name in y})


def tell_gaps(y: pd.DataFrame, is_joint: bool) -> None:
    inside = y.isna() & y.ffill().notna() & (y.bfill().notna() | is_joint)
    if inside.any(axis=None):
        tell(
            f"{counted(inside.to_numpy().sum(), 'value')} missing, at {time_listing(y.index[inside.any(axis=1)])}. The "
            "model sees the last value before each, and none is scored."
        )
    stale = y.iloc[-1].isna()
    if is_joint and stale.any():
        tell(f"The last row lacks {listing(y.columns[stale])}, whose forecasts therefore start from an older value.")
