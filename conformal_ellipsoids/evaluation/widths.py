"""Our bands beside the usual ones, in the data's own units, for a reader of the report."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..arguments import Array
from ..geometry.regions import RegionParts, parts_of
from ..geometry.triangular import TINY
from ..inputs.long_table import SERIES
from .bands import within
from .findings import Findings

JOINT = "All values at once"
EACH = "Each value alone"
OURS = "these bands"

Ends = tuple[Array, Array]  # lower and upper, each (n, d)


class Widths(NamedTuple):
    """The columns of `widths` and the index of `held` are (promise, method)."""

    widths: pd.DataFrame  # the mean, by series
    held: pd.Series
    by_series: pd.DataFrame  # of our joint bands: `coverage`, `n`, and the `largest_miss` in band widths


def measure_widths(findings: Findings, deviations: Array | None, own: Array | None) -> Widths:
    """Return the width and the coverage of our bands and of the usual ones, simultaneous and pointwise.

    The usual bands are Gaussian: the forecast ± z `deviations`, by default those of the very errors that test them.
    The model's `own` ends (2, n, d) take the place of the pointwise ones.
    """
    parts = parts_of(findings._holdout.regions)
    truth = findings._holdout.truth
    series, names = _series_of_values(parts)
    if deviations is None:
        deviations = _root_mean_squares(truth - parts.prediction, series, parts.layout.is_panel)
    ends = _ends(parts, deviations, own)
    widths = {}
    held = {}
    for (promise, method), (lower, upper) in ends.items():
        inside = within(truth, lower, upper)
        held[promise, method] = inside.all(axis=1).mean() if promise == JOINT else inside.mean()
        widths[promise, method] = np.bincount(series.ravel(), (upper - lower).ravel()) / np.bincount(series.ravel())
    by_series = _misses_by_series(truth, *ends[JOINT, OURS], series)
    return Widths(pd.DataFrame(widths, names), pd.Series(held), by_series.set_axis(names))


def _series_of_values(parts: RegionParts) -> tuple[Array, pd.Index]:
    """Return the number of each value's series, (n, d), and the series' names."""
    if parts.layout.is_panel:
        codes, names = parts.layout.index.get_level_values(SERIES).factorize()
        codes = codes[:, None]
    else:
        codes, names = parts.layout.targets.labels.get_level_values(-1).factorize()
    return np.broadcast_to(codes, parts.prediction.shape), names


def _root_mean_squares(errors: Array, series: Array, is_panel: bool) -> Array:
    """Return for each error (n, d) the typical size of those with its series and its step."""
    row_groups = series[:, 0] if is_panel else np.zeros(len(errors))
    return np.sqrt(pd.DataFrame(errors**2).groupby(row_groups).transform("mean").to_numpy())


def _ends(parts: RegionParts, deviations: Array, own: Array | None) -> dict[tuple[str, str], Ends]:
    """Return the bands by promise and method. With one target there is only one promise."""
    d = parts.ellipsoids.dimension
    ends = {(JOINT, OURS): parts.band_ends("all")}
    pointwise = JOINT
    if d > 1:
        pointwise = EACH
        ends[JOINT, "usual"] = _gaussian_ends(parts, deviations, (1 - parts.level) / d)  # by Bonferroni's rule
        ends[EACH, OURS] = parts.band_ends("each")
    if own is None:
        ends[pointwise, "usual"] = _gaussian_ends(parts, deviations, 1 - parts.level)
    else:
        ends[pointwise, "model's own"] = (own[0], own[1])
    return ends


def _gaussian_ends(parts: RegionParts, deviations: Array, miss_rate: float) -> Ends:
    half_widths = ndtri(1 - miss_rate / 2) * deviations
    lower = parts.prediction - half_widths
    upper = parts.prediction + half_widths
    limits = parts.ellipsoids.limits
    if limits is None:
        return lower, upper
    return lower.clip(*limits), upper.clip(*limits)


def _misses_by_series(truth: Array, lower: Array, upper: Array, series: Array) -> pd.DataFrame:
    """Return how often each series stayed in its bands, in how many tests, and its largest miss in band widths."""
    n, d = truth.shape
    excess = np.maximum(lower - truth, truth - upper).clip(0) / np.maximum(upper - lower, TINY)
    by_test = pd.Series(excess.ravel()).groupby([series.ravel(), np.arange(n).repeat(d)]).max()
    tests = by_test.groupby(level=0)
    coverage = tests.agg(lambda misses: (misses == 0).mean())
    return pd.DataFrame({"coverage": coverage, "n": tests.size(), "largest_miss": tests.max()})
