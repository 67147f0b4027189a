"""What is missing from a file's series: values that are codes, series that start late or end early, and times."""

from __future__ import annotations

import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing
from ..inputs.calendars import covering_grid, time_listing
from .main import tell

NINES = re.compile(r"-?99+(\.9+)?|-9\.99+")
RECENT_ROWS = 1000  # that set the calendar


def missing_codes(y: pd.DataFrame) -> list[float]:
    """Return the extreme values that look like a code for missing, such as -200 or 9999, and not like data."""
    votes: Counter[float] = Counter()  # a series votes for each extreme that looks like a code, and else against
    for values in y.to_numpy().T:
        distinct = np.unique(values[np.isfinite(values)])
        if len(distinct) > 3:
            votes[distinct[0]] += 1 if _is_code(distinct[0], distinct[1:], values) else -1
            votes[distinct[-1]] += 1 if _is_code(distinct[-1], distinct[:-1], values) else -1
    return sorted(value for value, count in votes.items() if count > 0)


def _is_code(value: float, rest: Array, values: Array) -> bool:
    is_nines = NINES.fullmatch(f"{value:.10g}") is not None
    is_round = value < 0 and value % 100 == 0 and (values == value).sum() > 1
    stands_apart = np.abs(rest - value).min() > np.ptp(rest) * (1 if value < 0 else 2)
    return bool((is_nines or is_round) and (stands_apart or value < 0 <= rest[0]))


def without_codes(y: pd.DataFrame, given: list[str] | None) -> pd.DataFrame:
    if given is not None:
        return y.mask(y.isin(pd.to_numeric(pd.Series(given), errors="coerce").dropna().tolist()))
    if codes := missing_codes(y):
        is_code = y.isin(codes) & (y.eq(y.min()) | y.eq(y.max()))
        tell(
            f"Read {', '.join(f'{code:.10g}' for code in codes)} as a code for missing, in "
            f"{counted(is_code.to_numpy().sum(), 'cell')}. If it is a value, pass --missing-code none."
        )
        return y.mask(is_code)
    return y


def without_empty(y: pd.DataFrame, name: str) -> pd.DataFrame:
    if np.isinf(y).any(axis=None):
        raise ValueError(f"{name} has infinite values in {listing(y.columns[np.isinf(y).any()])}. Correct them.")
    if (empty := y.isna().all()).all():
        raise ValueError(f"{name} has no values to forecast. Check --columns and --missing-code.")
    if empty.any():
        tell(f"Left out {listing(y.columns[empty])}, with no values.")
    return y.loc[:, ~empty].dropna(how="all")


def without_ended(y: pd.DataFrame, steps: int) -> pd.DataFrame:
    """Leave out the series whose last value lies this many steps or more before most others'."""
    ends = len(y) - y.notna().to_numpy()[::-1].argmax(axis=0)
    if (ended := ends + steps <= np.quantile(ends, 0.9, method="higher")).any():
        names = listing(y.columns[ended])
        tell(f"Left out {ended.sum():,} series that ended early: {names}. --columns names those to use.")
    return y.iloc[: ends[~ended].max(), ~ended]


def on_calendar(y: pd.DataFrame, name: str) -> pd.DataFrame | None:
    """Return the rows on a regular calendar, with NaN where it has more; None if their times keep to none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            recent = covering_grid(y.index[-RECENT_ROWS:], name)[1]
            if isinstance(recent, pd.offsets.BusinessDay) and (weekends := y.index[y.index.day_of_week > 4]).size:
                tell(f"Left out the rows up to {time_listing(weekends[-1:])}, since only those include weekends.")
                y = y[y.index > weekends[-1]]
            grid, step = covering_grid(y.index, name)
    except ValueError:
        return None
    if len(grid) > 3 * len(y):
        return None
    if holidays := getattr(step, "holidays", None):
        tell(f"Took {counted(len(holidays), 'weekday')} with no values as holidays. --ignore-time counts rows instead.")
        grid = pd.DatetimeIndex(grid, freq=step)
    return y.reindex(grid)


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
    if is_joint and (stale := y.iloc[-1].isna()).any():
        tell(f"The last row lacks {listing(y.columns[stale])}, whose forecasts therefore start from an older value.")
