"""Coverage broken down by target, by size, by group and over time."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ..arguments import Array
from ..geometry.batch import BOUNDARY_SLACK, EllipsoidBatch
from ..geometry.regions import RegionParts
from ..geometry.triangular import TINY
from .bands import within
from .uncertainty import Timing

# The rolling window spans a part of the origins, so that a change shows, up to about a year of trading days.
WINDOWS_IN_HOLDOUT = 8
MAX_WINDOW = 250
MIN_WINDOW_REGIONS = 20  # so that one miss moves the rolling coverage by 5 points at most


def by_target_and_step(parts: RegionParts, truth: Array, hits: Array) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return how often each target's bounds held, their width, and its share in the misses.

    For paths the first table is by series, and the second by step. Other regions have no second.
    """
    lower, upper = parts.ellipsoids.bounds()
    slack = BOUNDARY_SLACK * (upper - lower)
    inside = within(truth, lower - slack, upper + slack)
    widths = np.nan_to_num(upper - lower).mean(axis=0)
    shares = _shares_of_misses(parts.ellipsoids, truth, hits)
    targets = parts.layout.targets
    if targets.steps is None:
        by_target = {"coverage": inside.mean(axis=0), "width": widths, "share_of_misses": shares}
        return pd.DataFrame(by_target, targets.labels), None
    inside = inside.reshape(-1, *targets.shape)
    shares = shares.reshape(targets.shape)
    by_series = {
        "coverage": inside.all(axis=1).mean(axis=0),
        "width": widths.reshape(targets.shape).mean(axis=0),
        "share_of_misses": shares.sum(axis=0),
    }
    by_step = {"coverage": inside.all(axis=2).mean(axis=0), "share_of_misses": shares.sum(axis=1)}
    return pd.DataFrame(by_series, targets.names), pd.DataFrame(by_step, targets.steps.rename("step"))


def _shares_of_misses(ellipsoids: EllipsoidBatch, truth: Array, hits: Array) -> Array:
    """Return each target's mean share in the squared distance of the truths that fell outside."""
    missed = np.flatnonzero(~hits & ~ellipsoids.empty)
    if not len(missed):
        return np.zeros(ellipsoids.dimension)
    contributions = ellipsoids.take(missed).contributions(truth[missed]).clip(0)
    totals = np.maximum(contributions.sum(axis=1, keepdims=True), TINY)
    return (contributions / totals).mean(axis=0)


def by_size(hits: Array, sizes: Array) -> pd.DataFrame:
    """Return the coverage in each quartile of size, from 1. Sizes that differ only by rounding stay together."""
    edges = np.quantile(sizes, [0.25, 0.5, 0.75]) * (1 + BOUNDARY_SLACK)
    quartiles = pd.Index(np.searchsorted(edges, sizes) + 1, name="size quartile")
    return _tally(hits, sizes, quartiles)


def by_group(hits: Array, sizes: Array, groups: pd.Index | None) -> pd.DataFrame | None:
    """Return the coverage in each group, if there are groups."""
    if groups is None:
        return None
    return _tally(hits, sizes, groups)


def _tally(hits: Array, sizes: Array, labels: pd.Index) -> pd.DataFrame:
    groups = pd.DataFrame({"hit": hits, "size": sizes}, labels).groupby(level=0, sort=labels.dtype.kind in "iu")
    return groups.agg(coverage=("hit", "mean"), n_covered=("hit", "sum"), n=("hit", "size"), size=("size", "mean"))


def over_time(parts: RegionParts, hits: Array) -> pd.Series | None:
    """Return the rolling coverage by origin, if the regions are forecasts."""
    layout = parts.layout
    if layout.times is None:
        return None
    horizon = layout.source.shape[0]
    origins = layout.times[::horizon].rename("origin")
    counts = pd.Series(hits, origins).groupby(level=0).agg(["sum", "size"])
    shortest = math.ceil(MIN_WINDOW_REGIONS / counts["size"].mean())
    window = max(shortest, min(len(counts) // WINDOWS_IN_HOLDOUT, MAX_WINDOW))
    rolling = counts.rolling(min(len(counts), window)).sum().dropna()
    return (rolling["sum"] / rolling["size"]).rename("coverage")


def longest_miss_run(hits: Array, timing: Timing | None) -> int | None:
    """Return the most misses in a row of any one series, if the regions are forecasts.

    >>> longest_miss_run(np.array([False, True, False, False]), Timing(np.arange(4), np.zeros(4), overlap=1))
    2
    """
    if timing is None:
        return None
    order = np.lexsort((timing.times, timing.series))
    series_starts = np.flatnonzero(np.diff(timing.series[order])) + 1
    misses = np.insert(~hits[order], series_starts, False)
    edges = np.flatnonzero(np.diff(misses, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))
