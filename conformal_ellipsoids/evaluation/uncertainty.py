"""How far a coverage measured on holdout rows can be trusted.

In time the unit of evidence is the date: all rows of one date are summed, and the variance of their mean is read from
the slowest cosine waves of those sums (Müller and Watson's low-frequency inference). Overlapping paths, shocks that
series share and lasting volatility all show there, so none needs a model of its own.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arguments import Array

UPPER_LEVEL = 0.975  # of the upper end of a 95% interval

FEW_RUNS = 5  # fewer runs of misses say nothing of how long a run is
MIN_WINDOWS = 4  # of paths that share no shock; three would leave Student's t with an infinite variance
MIN_DATES = 20  # in simulation, 12 dates missed lasting volatility one time in five, and 24 one time in fourteen
MAX_WAVES = 24  # Student's t is then within 6% of the normal, and faster waves say less about the mean
# How long a disturbance may last, in units of the holdout's length over pi: from no time to most of the holdout.
MEMORIES = np.append(0, np.geomspace(0.03, 2, 16))
MEMORY_PRIOR = np.append(1, np.full(16, 1 / 16)) / 2  # even odds that there is none


class Timing(NamedTuple):
    """Where forecasts lie in time."""

    times: Array  # (n,): the rank of each one's origin
    series: Array  # (n,): all 0 but in a panel
    overlap: int  # how many origins fall within one path and the gap before it


def binomial_interval(coverage: Array | float, n: Array | float) -> tuple[Array, Array]:
    """Return the exact 95% interval (Clopper and Pearson) of a share of n independent rows; n need not be whole."""
    from statsmodels.stats.proportion import proportion_confint

    return proportion_confint(np.multiply(coverage, n), np.add(n, 0.0), method="beta")


def effective_rows(hits: Array, times: Array, overlap: int, distances: Array | None = None) -> float:
    """Return how many independent rows would give the share of `hits` as precisely; never more than there are.

    Given each truth's distance in its region, it also allows for dependence that outlasts the `overlap`.
    """
    n_dates = _count_dates(times)
    cautious = len(hits) / min(overlap, n_dates)  # as if paths that overlap always missed together
    deviations = hits - hits.mean()
    if not deviations.any() or n_dates < MIN_WINDOWS * overlap:
        return cautious
    measured = _rows_worth(deviations, _variance_over_time(deviations, times, overlap, distances))
    is_rare = hits == (hits.mean() < 0.5)
    n_runs = np.count_nonzero(np.diff(is_rare, prepend=False) & is_rare)
    if n_runs < FEW_RUNS:
        return min(measured, cautious)
    return measured


def effective_panel_rows(
    hits: Array, times: Array, overlap: int, series: Array, distances: Array | None = None
) -> tuple[float, bool]:
    """Return `effective_rows` for a panel, whose misses also cluster by series, and whether that is for the long run.

    With too few dates it is not. The result is then conditional on whatever lasted through all of them.
    """
    deviations = hits - hits.mean()
    effective = effective_rows(hits, times, overlap, distances)
    if deviations.any():
        effective = min(effective, _rows_worth(deviations, (np.bincount(series, deviations) ** 2).sum()))
    return effective, _count_dates(times) >= max(MIN_DATES, MIN_WINDOWS * overlap)


def _count_dates(times: Array) -> int:
    """Return the effective number of dates (Kish's), in which one that few series reach counts for little."""
    counts = np.bincount(times)
    return round(counts.sum() ** 2 / (counts**2).sum())


def _rows_worth(deviations: Array, variance: float) -> float:
    """Return the number of independent rows, given the `variance` of the sum of these deviations from their mean."""
    return len(deviations) / max(1.0, variance / (deviations**2).sum())


def _variance_over_time(deviations: Array, times: Array, overlap: int, distances: Array | None) -> float:
    """Return the variance of the deviations' sum, inflated so that a normal 95% interval has the right width.

    A disturbance with memory m leaves wave j with 1 / (1 + (m j)²) of the variance of the sum, as in an AR(1). Given
    m the sum follows Student's t. The result is from the mixture of those laws, by how likely each memory is.
    """
    from scipy.optimize import brentq
    from scipy.stats import norm, rankdata, t

    n_dates = _count_dates(times)
    # Overlap weakens the faster waves. A fitted memory allows for that; without one, only slower waves can be used.
    dates_a_wave = overlap
    if distances is None:
        dates_a_wave = 2 * overlap - 1
    n_waves = min(max(n_dates // dates_a_wave, MIN_WINDOWS - 1), n_dates - 1, MAX_WAVES)
    shares = 1 / (1 + np.outer(MEMORIES, np.arange(1, n_waves + 1)) ** 2)
    scales = np.sqrt((_wave_powers(deviations, times, n_waves) / shares).mean(axis=1))
    if not scales.all():
        return 0.0
    weights = (MEMORIES == 0).astype(float)
    if distances is not None:
        # A calm holdout has too few misses to show its memory, but its distances do. Squares stress the far ones.
        weights = _memory_weights(_wave_powers(rankdata(distances) ** 2, times, n_waves), shares)
    margins = t.ppf(UPPER_LEVEL, n_waves) * scales
    margin = brentq(lambda x: weights @ t.cdf(x / scales, n_waves) - UPPER_LEVEL, margins[0] / 2, 2 * margins[-1])
    return float(margin / norm.ppf(UPPER_LEVEL)) ** 2


def _wave_powers(values: Array, times: Array, n_waves: int) -> Array:
    """Return the squares of the slowest cosine transforms. With no memory, each estimates the variance of the sum."""
    counts = np.bincount(times)
    positions = (counts.cumsum() - counts / 2) / counts.sum()
    waves = np.cos(np.pi * np.outer(np.arange(1, n_waves + 1), positions))
    return 2 * (waves @ np.bincount(times, values - values.mean())) ** 2


def _memory_weights(powers: Array, shares: Array) -> Array:
    """Return the posterior probability of each memory, for normal waves of an unknown scale."""
    if not powers.any():
        return MEMORY_PRIOR
    log_likelihoods = -(np.log(shares).sum(axis=1) + len(powers) * np.log((powers / shares).mean(axis=1))) / 2
    weights = MEMORY_PRIOR * np.exp(log_likelihoods - log_likelihoods.max())
    return weights / weights.sum()


def mean_margin(values: Array, timing: Timing | None) -> float:
    """Return half the width of a 95% interval for the mean of a value a row; infinite if the rows are too few."""
    from scipy.stats import t

    effective: float = len(values)
    deviations = values - values.mean()
    if timing is not None and deviations.any():
        variance = (np.bincount(timing.series, deviations) ** 2).sum()
        if _count_dates(timing.times) >= MIN_WINDOWS * timing.overlap:
            variance = max(variance, _variance_over_time(deviations, timing.times, timing.overlap, None))
        else:
            effective = max(timing.series.max() + 1, len(values) / timing.overlap)
        effective = min(effective, _rows_worth(deviations, variance))
    if effective < 2:
        return math.inf
    return float(t.ppf(UPPER_LEVEL, effective - 1) * values.std(ddof=1) / math.sqrt(effective))
