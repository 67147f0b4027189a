"""Check regions against holdout truth."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ..arguments import Array, Seed, check_choice, generator
from ..conformal.backtest import Backtest
from ..conformal.models.rows.features import FeatureEncoder
from ..geometry.regions import Regions, parts_of
from ..inputs.aliases import Missing, Outcomes, Table
from ..inputs.frames import check_finite
from ..inputs.long_table import SERIES
from ..inputs.rows import as_table, read_groups
from .bands import measure_bands
from .findings import Holdout
from .own_quantiles import measure_own_quantiles
from .report import Report
from .slab import worst_slab
from .uncertainty import Timing, binomial_interval, effective_panel_rows, longest_run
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

    If the model gave quantiles of its own, the report also says whether calibration improved on them.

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
    if isinstance(regions, Backtest):
        if y_true is not None:
            raise ValueError("A backtest brings its own truth. Leave out y_true, or pass backtest.regions with it.")
        regions, y_true = regions
    if not isinstance(regions, Regions):
        raise ValueError(f"regions must come from predict_region or backtest, got {type(regions).__name__}.")
    if y_true is None:
        raise ValueError("evaluate needs the truth of these regions. Pass y_true, or pass a whole backtest.")
    layout = parts_of(regions).layout
    truth = layout.read(y_true, "y_true")
    labels = read_groups(groups, layout)
    table = as_table(layout.match_rows(X, "X"), len(regions))
    if len(known := known_rows(truth, regions.index, missing)) < len(truth):
        regions, truth = regions[known], truth[known]
        labels, table = None if labels is None else labels[known], None if table is None else table.iloc[known]

    hits, sizes = parts_of(regions).ellipsoids.contains(truth), regions.size
    series = regions.index.get_level_values(SERIES) if layout.is_panel else None
    timing = _timing(regions, series)
    effective, is_for_these_dates = _precision(hits, timing, parts_of(regions).ellipsoids.distance(truth))
    over_time, run = _in_time(regions, hits, timing)
    by_target, by_step = _by_target(regions, truth, hits)
    slab = None if table is None else worst_slab(_features(table), hits, generator(random_state))
    grouping = pd.Index(list(labels), name="group") if labels is not None else series
    low, high = binomial_interval(hits.mean(), effective)
    dated_low, dated_high = binomial_interval(hits.mean(), _precision(hits, timing, None)[0])
    bands, bands_by_target = (None, None) if parts_of(regions).distribution is None else measure_bands(regions, truth)
    return Report(
        confidence_level=regions.confidence_level,
        coverage=float(hits.mean()),
        n=len(hits),
        n_covered=int(hits.sum()),
        interval=(float(low), float(high)),
        size=float(sizes.mean()),
        rank=regions.rank,
        verdict=verdict(regions, float(low), float(high), is_for_these_dates, (float(dated_low), float(dated_high))),
        bands=bands,
        bands_by_target=bands_by_target,
        by_target=by_target,
        by_size=_tally(hits, sizes, _size_classes(sizes)),
        by_group=None if grouping is None else _tally(hits, sizes, grouping),
        by_step=by_step,
        over_time=over_time,
        longest_miss_run=run,
        worst_slab=None if slab is None else slab[0] / slab[1],
        _holdout=Holdout(regions, truth, effective, is_for_these_dates),
        _own=measure_own_quantiles(parts_of(regions), truth, timing),
    )


def known_rows(truth: Array, index: pd.Index, missing: str) -> Array:
    """Return the positions of the rows that count."""
    drops = check_choice(missing, "missing", ("raise", "drop")) == "drop"
    known = np.flatnonzero(~(np.isnan(truth).any(axis=1) & drops))
    check_finite(
        truth[known], "y_true", index[known], "Unknown truth is neither a hit nor a miss: pass missing='drop'."
    )
    if not len(known):
        raise ValueError("There are no rows to evaluate. Pass regions whose truth is known.")
    return known


def _timing(regions: Regions, series: pd.Index | None) -> Timing | None:
    """Return None for regions that are no forecasts."""
    layout = parts_of(regions).layout
    if layout.times is None:
        return None
    horizon = layout.source.shape[0]
    origins = layout.times[::horizon]
    owners = np.zeros(len(regions), dtype=int) if series is None else series.factorize()[0]
    times = origins.factorize(sort=True)[0]
    dates = np.unique(times, return_index=True)[1]
    assert layout.cutoffs is not None
    # Two forecasts share shocks if one is made before the other's last step is seen, so a gap counts as steps do.
    last_steps = layout.times[horizon - 1 :: horizon]
    n_made = layout.cutoffs[dates].sort_values().searchsorted(last_steps[dates])
    overlap = int((n_made - np.arange(len(dates))).max(initial=1))
    return Timing(times, owners, overlap)


def _precision(hits: Array, timing: Timing | None, distances: Array | None) -> tuple[float, bool]:
    """Return the effective number of rows, and whether it is for these dates only."""
    if timing is None:
        return len(hits), False
    effective, is_over_time = effective_panel_rows(hits, timing.times, timing.overlap, timing.series, distances)
    return effective, not is_over_time


def _in_time(regions: Regions, hits: Array, timing: Timing | None) -> tuple[pd.Series | None, int | None]:
    """Return the rolling coverage and the longest run of misses."""
    layout = parts_of(regions).layout
    if layout.times is None or timing is None:
        return None, None
    times, owners, _ = timing
    origins = layout.times[:: layout.source.shape[0]].rename("origin")
    order = np.lexsort((times, owners))
    misses = np.insert(~hits[order], np.flatnonzero(np.diff(owners[order])) + 1, False)
    counts = pd.Series(hits, origins).groupby(level=0).agg(["sum", "size"])
    window = max(math.ceil(20 / counts["size"].mean()), min(len(counts) // 8, 250))  # at least 20 regions
    rolling = counts.rolling(min(len(counts), window)).sum().dropna()
    return (rolling["sum"] / rolling["size"]).rename("coverage"), longest_run(misses)


def _by_target(regions: Regions, truth: Array, hits: Array) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return how often each shadow holds, its width, and its share in the misses; on paths, by series and by step."""
    ellipsoids, targets = parts_of(regions).ellipsoids, parts_of(regions).layout.targets
    lower, upper = ellipsoids.bounds()
    slack = 1e-9 * (upper - lower)
    inside, widths = (truth >= lower - slack) & (truth <= upper + slack), np.nan_to_num(upper - lower).mean(axis=0)
    missed, blame = np.flatnonzero(~hits & ~ellipsoids.empty), np.zeros(len(widths))
    if len(missed):
        parts = ellipsoids.take(missed).contributions(truth[missed]).clip(0)
        blame = (parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)).mean(axis=0)
    if targets.steps is None:
        return pd.DataFrame(
            {"coverage": inside.mean(axis=0), "width": widths, "share_of_misses": blame}, targets.labels
        ), None
    inside, widths, blame = (
        inside.reshape(-1, *targets.shape),
        widths.reshape(targets.shape),
        blame.reshape(targets.shape),
    )
    by_series = {
        "coverage": inside.all(axis=1).mean(axis=0),
        "width": widths.mean(axis=0),
        "share_of_misses": blame.sum(axis=0),
    }
    by_step = {"coverage": inside.all(axis=2).mean(axis=0), "share_of_misses": blame.sum(axis=1)}
    return pd.DataFrame(by_series, targets.names), pd.DataFrame(by_step, targets.steps.rename("step"))


def _size_classes(sizes: Array) -> pd.Index:
    """Return each region's quartile of size, from 1. Sizes that differ only by rounding stay together."""
    return pd.Index(
        np.searchsorted(np.quantile(sizes, [0.25, 0.5, 0.75]) * (1 + 1e-9), sizes) + 1, name="size quartile"
    )


def _tally(hits: Array, sizes: Array, labels: pd.Index) -> pd.DataFrame:
    groups = pd.DataFrame({"hit": hits, "size": sizes}, labels).groupby(level=0, sort=labels.dtype.kind in "iu")
    return groups.agg(coverage=("hit", "mean"), n_covered=("hit", "sum"), n=("hit", "size"), size=("size", "mean"))


def _features(table: pd.DataFrame) -> Array:
    nothing = np.empty((len(table), 0))
    return FeatureEncoder.fit(table, nothing).transform(table, nothing)
