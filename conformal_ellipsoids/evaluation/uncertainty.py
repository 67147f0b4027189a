"""How far a coverage measured on holdout rows can be trusted."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Array

FEW_RUNS = 5
MIN_STRETCHES, MAX_STRETCHES = 4, 12


class Timing(NamedTuple):
    """Where forecasts lie in time."""

    times: Array  # (n,): the rank of each one's origin
    series: Array  # (n,): all 0 but in a panel
    overlap: int  # how many origins fall within one path


def binomial_interval(coverage: Array | float, n: Array | float) -> tuple[Array, Array]:
    """Return the exact 95% interval (Clopper and Pearson) of a share of n independent rows; n need not be whole."""
    from statsmodels.stats.proportion import proportion_confint

    return proportion_confint(np.multiply(coverage, n), np.add(n, 0.0), method="beta")


def effective_rows(hits: Array, times: Array, overlap: int) -> float:
    """Return how many independent rows would give the share of `hits` as precisely.

    Paths from nearby `times` share their truth, so misses come in runs, which a Newey-West variance allows for.
    """
    from statsmodels.stats.sandwich_covariance import S_hac_simple

    deviations = pd.Series(hits - hits.mean())
    by_time = deviations.groupby(times).sum().to_numpy()
    rare = hits == (hits.mean() < 0.5)
    if np.count_nonzero(np.diff(rare, prepend=False) & rare) < FEW_RUNS:  # too few to measure, so assume the worst
        return len(hits) / min(overlap, len(by_time))
    lags = min(2 * overlap + math.ceil(len(by_time) ** (1 / 3)), len(by_time) - 1)
    variance = S_hac_simple(by_time, nlags=lags).item()
    return len(hits) / max(1.0, variance / (deviations**2).sum())


def effective_panel_rows(hits: Array, times: Array, overlap: int, series: Array) -> tuple[float, bool]:
    """Return the same for a panel, and whether it allows for shocks that series share.

    Those show only as differences between stretches of time, of which there are few, so Student's t widens their
    variance. With too few the result speaks of these dates alone, and allows only for misses that cluster by series.
    """
    from scipy.stats import norm, t

    n_times = int(times.max()) + 1
    stretches = min(n_times // (2 * overlap - 1), MAX_STRETCHES)
    is_over_time = stretches >= MIN_STRETCHES
    deviations = hits - hits.mean()
    if not deviations.any():
        return len(hits) / min(overlap, n_times), is_over_time
    variance = (np.bincount(series, deviations) ** 2).sum()
    if is_over_time:
        between = (np.bincount(times * stretches // n_times, deviations) ** 2).sum() * stretches / (stretches - 1)
        variance = max(variance, between * (t.ppf(0.975, stretches - 1) / norm.ppf(0.975)) ** 2)
    return len(hits) / max(1.0, variance / (deviations**2).sum()), is_over_time


def mean_margin(values: Array, timing: Timing | None) -> float:
    """Return half the width of a 95% interval for the mean of a value a row; infinite if the rows are too few."""
    from scipy.stats import t

    effective: float = len(values)
    if timing is not None:
        effective, is_over_time = effective_panel_rows(values, timing.times, timing.overlap, timing.series)
        if not is_over_time:
            n_series = timing.series.max() + 1
            effective = min(effective, max(n_series, len(values) / timing.overlap))
    if effective < 2:
        return math.inf
    return float(t.ppf(0.975, effective - 1) * values.std(ddof=1) / math.sqrt(effective))


def longest_run(flags: Array) -> int:
    """Return the length of the longest run of True.

    >>> longest_run(np.array([True, False, True, True]))
    2
    """
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))
