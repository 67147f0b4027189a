"""What series share, as their histories show it. Those have many more dates than a backtest has windows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ....arguments import Array
from ...bank import OUTLIER
from .features import HALF_LIFE
from .paths import Paths, lookback

MIN_DATES = 8  # of surprises; with fewer, the season is left in
UNKNOWN_CORRELATION = 0.2  # between series that have no history; errors are seldom independent
EVENT = 3.0  # times the usual size, across the series, on one date
EVENT_SERIES = 10  # that must share a date, for it to count as an event


class Sharing(NamedTuple):
    """How much some paths tell, given the `correlation` between the series of a round."""

    correlation: float
    n_paths: int
    round_size: float

    @classmethod
    def of(cls, paths: Paths, season: int | None) -> Sharing:
        rounds, sizes = np.unique(paths.rounds, return_counts=True)
        fullest = rounds[sizes >= sizes.max() / 2][-1]
        past = surprises(paths.history[paths.rounds == fullest], season, 1)
        weights = recency(past.shape[1])
        counts = (~np.isnan(past)).sum(axis=0)
        found = correlation(np.nansum(past, axis=0) ** 2 @ weights, counts @ weights, counts**2 @ weights)
        return cls(max(float(found), 0.0), len(paths), float(sizes.mean()))

    @property
    def design_effect(self) -> float:
        """How many paths tell as much as an independent one about sizes. Squares correlate by the square."""
        return 1 + (self.round_size - 1) * self.correlation**2

    @property
    def n_independent(self) -> float:
        return self.n_paths / self.design_effect

    def trust(self, n_parameters: float) -> float:
        """Return the weight of an estimate of this many numbers, against that of a simple form for them."""
        return self.n_independent / (self.n_independent + n_parameters)


def lone_event(errors: Array, paths: Paths) -> pd.Series:
    """Return how many times the usual size the errors (n, horizon) had on each date of a lone event, such as a holiday.

    It is lone if all dates on which most series erred far more than usual lie within one path's span.
    """
    usual = pd.DataFrame(np.abs(errors)).groupby(paths.rounds).median().median().to_numpy()
    relative = pd.Series((np.abs(errors) / np.where(usual > 0, usual, np.nan)).ravel())
    by_date = relative.groupby(paths.dates.ravel()).agg(["median", "count"])
    events = by_date["median"][(by_date["median"] > EVENT) & (by_date["count"] >= EVENT_SERIES)]
    has_other_windows = len(np.unique(paths.rounds)) >= 3
    if len(events) and has_other_windows and np.ptp(events.index) < errors.shape[1]:
        return events
    return events[:0]


def surprises(history: Array, season: int | None, lead: int) -> Array:
    """Return stand-ins (n, dates) for each series' past errors `lead` steps ahead, of deviation 1. NaN is unknown.

    They are its changes over that many steps, less those of a season before.
    """
    history = history.astype(np.float64)
    lead = min(lead, lookback(season) // 4)
    if lead >= history.shape[1]:
        return np.full((len(history), 1), np.nan)
    changes = history[:, lead:] - history[:, :-lead]
    if season is not None:
        adjusted = np.full(changes.shape, np.nan)
        adjusted[:, season:] = changes[:, season:] - changes[:, :-season]
        has_enough = (~np.isnan(adjusted)).sum(axis=1, keepdims=True) >= MIN_DATES
        changes = np.where(has_enough, adjusted, changes)
    is_known = ~np.isnan(changes)
    weights = recency(changes.shape[1])
    variances = np.where(is_known, changes, 0) ** 2 @ weights / (is_known @ weights + 1e-300)
    deviations = np.where(variances > 0, np.sqrt(variances), np.nan)
    return (changes / deviations[:, None]).clip(-OUTLIER, OUTLIER)


def recency(n_dates: int) -> Array:
    return 0.5 ** (np.arange(n_dates)[::-1] / HALF_LIFE)


def correlation(variance: Array, if_independent: Array, if_together: Array) -> Array:
    """Return where a sum's variance lies: 0 as if its parts were independent, 1 as if they moved as one, −1 at 0."""
    excess = variance - if_independent
    most = np.maximum(np.where(excess > 0, if_together - if_independent, if_independent), 1e-300)
    return np.asarray(np.minimum(excess, most) / most)


def sum_variance(correlations: Array, if_independent: Array, if_together: Array) -> Array:
    """Undo `correlation`."""
    return if_independent + correlations * np.where(correlations > 0, if_together - if_independent, if_independent)
