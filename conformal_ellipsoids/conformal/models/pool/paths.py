"""Paths from many series, each with all that is known of it, so that one model can serve them all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ....arguments import Array
from ....inputs.panel import Panel
from ....inputs.quantiles import joined
from ....inputs.windows import Windows
from ...support import MIN_EVIDENCE, Support

SETTLED_ROWS = 20  # tell a series' unit well enough for more to make no difference
SHORT_HISTORY = 160  # rows, the lookback of weekly data; so few are not worth cutting to the series' length


def lookback(season: int | None) -> int:
    """Return how many rows before a cutoff describe a series."""
    return max(104, 3 * (season or 0) + 4)


@dataclass(frozen=True, eq=False)
class Paths:
    """NaN is unknown throughout."""

    history: Array  # (n, rows), up to the cutoff: the lookback, or fewer rows if no series has so many
    forecasts: Array  # (n, horizon)
    scales: Array  # the model's own spreads
    truth: Array
    series: Array  # (n,)
    origins: Array
    groups: Array  # (n,): the user's; -1 for none
    rounds: Array  # (n,): paths of one round were forecast together, and may share shocks
    quantiles: Array | None = None  # the model's own, (n, horizon, LEVELS)

    @classmethod
    def of(cls, panel: Panel, windows: Windows, groups: Array, season: int | None, gap: int) -> Paths:
        series = windows.series
        origins = windows.origins
        forecasts = windows.forecasts
        longest = int((origins - gap - panel.firsts[series]).max(initial=0))
        n_rows = min(lookback(season), max(longest, SHORT_HISTORY))
        history = panel.around(series, origins - gap, -n_rows, 0)
        scales = np.full(forecasts.shape, np.nan) if windows.scales is None else windows.scales
        truth = panel.around(series, origins, 0, forecasts.shape[1])
        rounds = np.zeros(len(series), dtype=int)
        return cls(history, forecasts, scales, truth, series, origins, groups[series], rounds, windows.quantiles)

    def __len__(self) -> int:
        return len(self.series)

    def take(self, rows: Array | slice) -> Paths:
        return Paths(**{name: part[rows] for name, part in vars(self).items() if part is not None})

    def joined(self, later: Paths) -> Paths:
        both = [self.padded(later.history.shape[1]), later.padded(self.history.shape[1])]
        likes = [self.series, later.series]
        parts: dict[str, Any] = {name: joined([vars(each)[name] for each in both], likes) for name in vars(self)}
        return Paths(**parts)

    def padded(self, n_rows: int) -> Paths:
        """Return the paths with at least this many rows of history. Those that are added are unknown."""
        lacking = n_rows - self.history.shape[1]
        if lacking <= 0:
            return self
        return replace(self, history=np.pad(self.history, [(0, 0), (lacking, 0)], constant_values=np.nan))

    def without_history(self) -> Paths:
        return replace(self, history=np.full(self.history.shape, np.nan))

    def cleaned(self, event_dates: Array, gap: int) -> Paths:
        """Return the paths without what would misstate their spreads: the rows of an event, and own spreads of 0."""
        history = self.history
        if len(event_dates):
            dates = self.origins[:, None] - gap + np.arange(-history.shape[1], 0)
            history = np.where(np.isin(dates, event_dates), np.nan, history)
        return replace(self, history=history, scales=np.where(self.scales > 0, self.scales, np.nan))

    def support(self, gap: int) -> Support:
        """Return the rules that each path's own history has kept to."""
        values = self.history.T
        leads = gap + 1 + np.arange(self.forecasts.shape[1])
        return Support.of_series(values, lambda each: each.sum(axis=0)[:, None], values[-2:, :, None], leads)

    def folds(self, count: int) -> Array:
        """Return a fold for each path: a stretch of rounds, since the next round will be new too.

        With under three rounds, or most of the paths in one, only series can be held out.
        """
        _, rounds, sizes = np.unique(self.rounds, return_inverse=True, return_counts=True)
        if len(sizes) >= 3 and sizes.max() <= 2 / 3 * len(self):
            middles = sizes.cumsum() - sizes / 2
            return (count * middles / len(self)).astype(int)[rounds]
        return pd.factorize(self.series)[0] % count

    def like_the_next(self) -> Array:
        """Return the paths whose history was not much shorter than the series' are now. Those stray further."""
        lengths = (~np.isnan(self.history)).sum(axis=1)
        now = lengths[self.rounds == self.rounds.max()] + self.forecasts.shape[1]
        needed = min(np.quantile(now, 0.1), np.quantile(lengths, 1 / 3), SETTLED_ROWS)
        return np.flatnonzero(lengths >= needed)

    def unseen_share(self, season: int | None) -> float:
        """Return the share of the season in which a series has no path, on average."""
        if season is None:
            return 0.0
        slots = self.dates % season
        return 1 - len(np.unique(season * self.series[:, None] + slots)) / (season * len(np.unique(self.series)))

    @property
    def dates(self) -> Array:
        """The step of the timeline of each value, (n, horizon)."""
        return self.origins[:, None] + np.arange(self.forecasts.shape[1])

    @property
    def n_complete(self) -> int:
        return int((~np.isnan(self.truth).any(axis=1)).sum())

    @property
    def has_history(self) -> Array:
        """Whether three moves of the series are known, which is the least that tells their size."""
        return (~np.isnan(np.diff(self.history, axis=1))).sum(axis=1) >= 3

    @property
    def still_rows(self) -> Array:
        """For how many rows the series has plainly kept the one value that it is forecast to keep; else 0."""
        values = np.hstack([self.history, self.forecasts])
        n_known = (~np.isnan(self.history)).sum(axis=1)
        is_still = np.fmax.reduce(values, axis=1) == np.fmin.reduce(values, axis=1)
        return np.where(is_still & (n_known >= MIN_EVIDENCE), n_known, 0)

    @property
    def is_idle(self) -> Array:
        """Whether the series has never moved, over its path too. Such free hits would pay for others' misses."""
        values = np.hstack([self.history, self.truth])
        return (np.fmax.reduce(values, axis=1) == np.fmin.reduce(values, axis=1)) & self.has_history
