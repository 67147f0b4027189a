"""How far a coverage measured on holdout rows can be trusted."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ..arguments import Array

FEW_RUNS = 5


def binomial_interval(coverage: Array | float, n: Array | float) -> tuple[Array, Array]:
    """Return the exact 95% interval (Clopper and Pearson) of a share of n independent rows; n need not be whole."""
    from statsmodels.stats.proportion import proportion_confint

    return proportion_confint(np.multiply(coverage, n), np.add(n, 0.0), method="beta")


def effective_rows(hits: Array, times: Array, overlap: int, series: Array | None = None) -> float:
    """Return how many independent rows would give the share of `hits` as precisely.

    Paths from nearby `times` share their truth, so misses come in runs, which a Newey-West variance allows for. In
    a panel they also cluster by `series`.
    """
    from statsmodels.stats.sandwich_covariance import S_hac_simple

    deviations = pd.Series(hits - hits.mean())
    by_time = deviations.groupby(times).sum().to_numpy()
    rare = hits == (hits.mean() < 0.5)
    if np.count_nonzero(np.diff(rare, prepend=False) & rare) < FEW_RUNS:  # too few to measure, so assume the worst
        return len(hits) / min(overlap, len(by_time))
    lags = min(2 * overlap + math.ceil(len(by_time) ** (1 / 3)), len(by_time) - 1)
    variance = S_hac_simple(by_time, nlags=lags).item()
    if series is not None:
        variance = max(variance, (deviations.groupby(series).sum() ** 2).sum())
    return len(hits) / max(1.0, variance / (deviations**2).sum())


def longest_run(flags: Array) -> int:
    """Return the length of the longest run of True.

    >>> longest_run(np.array([True, False, True, True]))
    2
    """
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))
