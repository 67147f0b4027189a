"""Check regions against holdout truth."""

from __future__ import annotations

from typing import get_args

import numpy as np
import pandas as pd

from ..arguments import Array, Seed, check_choice, generator
from ..conformal.backtest import Backtest
from ..geometry.regions import Regions, parts_of
from ..inputs.aliases import Missing, Outcomes, Table
from ..inputs.frames import check_finite
from ..inputs.layout import Layout
from ..inputs.long_table import SERIES
from ..inputs.rows import as_table, read_groups
from . import breakdowns
from .bands import measure_bands
from .findings import Holdout
from .own_quantiles import measure_own_quantiles
from .report import Report
from .slab import worst_slab_coverage
from .uncertainty import Timing, binomial_interval, effective_panel_rows
from .verdict import verdict


def evaluate(
    regions: Regions | Backtest,
    y_true: Outcomes | None = None,
    X: Table | None = None,
    *,
    groups: Table | None = None,
    missing: Missing = "raise",
    random_state: Seed = 0,
) -> Report:
    """Measure the coverage and the size of regions, and of their bands, on truth that played no part in making them.

    A region counts as covered if it holds all its targets simultaneously. The bands are judged both as simultaneous
    and as pointwise prediction intervals. If the model gave quantiles of its own, the report also says whether
    calibration improved on them.

    Args:
        regions: What `predict_region` returns; or what `backtest` returns, which brings its own truth.
        y_true: Anything that `regions.contains` takes.
        X: Features, a row a region, in which to look for the worst slab.
        groups: A label a region, for `by_group`. A panel's regions are grouped by series.
        missing: "raise", or "drop" to leave out rows whose truth has NaN. They are never a hit or a miss.
        random_state: A seed for the slab search.

    Examples:
        >>> from conformal_ellipsoids import EllipsoidCalibrator
        >>> y, zeros = np.random.default_rng(0).normal(size=(1000, 2)), np.zeros((500, 2))
        >>> regions = EllipsoidCalibrator(random_state=0).conformalize(y[:500], zeros).predict_region(zeros)
        >>> evaluate(regions, y[500:]).n
        500
    """
    regions, y_true = _regions_and_truth(regions, y_true)
    layout = parts_of(regions).layout
    truth = layout.read(y_true, "y_true")
    labels = read_groups(groups, layout)
    features = as_table(layout.match_rows(X, "X"), len(regions))
    known = known_rows(truth, regions.index, missing)
    if len(known) < len(truth):
        regions = regions[known]
        truth = truth[known]

    grouping = None
    if labels is not None:
        grouping = pd.Index(list(labels[known]), name="group")
    elif layout.is_panel:
        grouping = regions.index.get_level_values(SERIES)
    hits = parts_of(regions).ellipsoids.contains(truth)
    slab_coverage = None
    if features is not None:
        slab_coverage = worst_slab_coverage(features.iloc[known], hits, generator(random_state))
    return _report(regions, truth, hits, grouping, slab_coverage)


def known_rows(truth: Array, index: pd.Index, missing: str) -> Array:
    """Return the positions of the rows to evaluate: all, or with `missing="drop"` those whose truth has no NaN."""
    known = np.arange(len(truth))
    if check_choice(missing, "missing", get_args(Missing)) == "drop":
        known = np.flatnonzero(~np.isnan(truth).any(axis=1))
    remedy = "Unknown truth is neither a hit nor a miss: pass missing='drop'."
    check_finite(truth[known], "y_true", index[known], remedy)
    if not len(known):
        raise ValueError("There are no rows to evaluate. Pass regions whose truth is known.")
    return known


def _regions_and_truth(regions: Regions | Backtest, y_true: Outcomes | None) -> tuple[Regions, Outcomes]:
    if isinstance(regions, Backtest):
        if y_true is not None:
            raise ValueError("A backtest brings its own truth. Leave out y_true, or pass backtest.regions with it.")
        regions, y_true = regions
    if not isinstance(regions, Regions):
        raise ValueError(f"regions must come from predict_region or backtest, got {type(regions).__name__}.")
    if y_true is None:
        raise ValueError("evaluate needs the truth of these regions. Pass y_true, or pass a whole backtest.")
    return regions, y_true


def _report(
    regions: Regions, truth: Array, hits: Array, groups: pd.Index | None, slab_coverage: float | None
) -> Report:
    parts = parts_of(regions)
    sizes = regions.size
    timing = _timing(parts.layout)
    effective_rows, is_for_these_dates = _precision(hits, timing, parts.ellipsoids.distance(truth))
    interval = _interval(hits, effective_rows)
    rows_without_memory, _ = _precision(hits, timing, distances=None)
    by_target, by_step = breakdowns.by_target_and_step(parts, truth, hits)
    bands = bands_by_target = None
    if parts.distribution is not None:
        bands, bands_by_target = measure_bands(regions, truth)
    return Report(
        confidence_level=regions.confidence_level,
        coverage=float(hits.mean()),
        n=len(hits),
        n_covered=int(hits.sum()),
        interval=interval,
        size=float(sizes.mean()),
        rank=regions.rank,
        verdict=verdict(regions, interval, _interval(hits, rows_without_memory), is_for_these_dates),
        bands=bands,
        bands_by_target=bands_by_target,
        by_target=by_target,
        by_size=breakdowns.by_size(hits, sizes),
        by_group=breakdowns.by_group(hits, sizes, groups),
        by_step=by_step,
        over_time=breakdowns.over_time(parts, hits),
        longest_miss_run=breakdowns.longest_miss_run(hits, timing),
        worst_slab=slab_coverage,
        _holdout=Holdout(regions, truth, effective_rows, is_for_these_dates),
        _own=measure_own_quantiles(parts, truth, timing),
    )


def _timing(layout: Layout) -> Timing | None:
    """Return where the regions lie in time, or None if they are no forecasts."""
    if layout.times is None:
        return None
    assert layout.cutoffs is not None
    horizon = layout.source.shape[0]
    times = layout.times[::horizon].factorize(sort=True)[0]
    series = np.zeros(len(times), dtype=int)
    if layout.is_panel:
        series = layout.index.get_level_values(SERIES).factorize()[0]
    # Two forecasts share shocks if one is made before the other's last step is seen, so a gap counts as steps do.
    one_a_date = np.unique(times, return_index=True)[1]
    last_steps = layout.times[horizon - 1 :: horizon]
    n_made = layout.cutoffs[one_a_date].sort_values().searchsorted(last_steps[one_a_date])
    overlap = int((n_made - np.arange(len(one_a_date))).max(initial=1))
    return Timing(times, series, overlap)


def _precision(hits: Array, timing: Timing | None, distances: Array | None) -> tuple[float, bool]:
    """Return the effective number of rows, and whether it is for these dates only."""
    if timing is None:
        return len(hits), False
    effective, is_over_time = effective_panel_rows(hits, timing.times, timing.overlap, timing.series, distances)
    return effective, not is_over_time


def _interval(hits: Array, effective_rows: float) -> tuple[float, float]:
    low, high = binomial_interval(hits.mean(), effective_rows)
    return float(low), float(high)
