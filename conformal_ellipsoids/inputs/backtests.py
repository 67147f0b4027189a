"""Read saved forecasts and their truth, in any layout, as arrays on one timeline."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Array, check_count, counted
from .calendars import covering_grid, time_listing
from .cutoffs import backtest_times, backtest_week, check_has_cutoffs, cutoffs_of, read_leads
from .forecast_log import ForecastLog, Forecasts
from .frames import SINGLE_PRECISION, as_floats, check_finite, has_column, has_index
from .labels import Targets, match_labels
from .limits import check_max_lead, check_pauses, check_steps
from .long_table import CUTOFF, TIME, TRUTH, LongTable
from .predictions import Predictions, has_row_labels
from .series import (
    KnownSeries,
    SeriesRows,
    as_wide,
    check_truth,
    in_series_order,
    path_targets,
    read_new_rows,
    read_scales,
    read_series,
)
from .timeline import Timeline, as_times


class SavedForecasts(NamedTuple):
    """Forecasts with their truth. Their first step is `gap` ticks after their origin in the log."""

    log: ForecastLog
    targets: Targets
    timeline: Timeline
    indexed: bool
    model_name: Any = None
    gap: int = 0


def read_saved(
    y_true: Any,
    y_pred: Any,
    scales: Any,
    stride: int,
    missing: str,
    known: KnownSeries | None = None,
    forecast: Any = None,
    gap: int = 0,
    freq: Any = None,
) -> SavedForecasts:
    """Return saved forecasts on ticks of their own, or on those of `known`, whose series they then continue."""
    check_count(stride, "stride")
    if known is not None:
        gap = known.gap
    gap = check_count(gap, "gap", minimum=0)
    if y_pred is not None:
        return _read_wide(y_true, y_pred, scales, stride, missing, known, gap, freq)
    if scales is not None:
        raise ValueError("scales goes with y_pred. In a long backtest, give columns such as X-lo-90 and X-hi-90.")
    return _read_long(LongTable.of(y_true, "The backtest"), missing, known, forecast, freq)


def _read_wide(
    y_true: Any, y_pred: Any, scales: Any, stride: int, missing: str, known: KnownSeries | None, gap: int, freq: Any
) -> SavedForecasts:
    """Read forecasts with a row an origin. Their truth has a row a time, or else a path an origin."""
    are_labelled = has_index(y_true) and has_row_labels(y_pred)
    y_true = as_wide(y_true, "y_true", missing)
    if missing == "zero" and has_index(y_true):
        y_true = _with_zero_rows(y_true, known, freq)
    predictions = Predictions.of(y_pred, _series_of(y_true, known))
    if np.ndim(y_true) == 3:
        return _checked(*_read_true_paths(y_true, predictions, scales, stride, known, gap), missing)

    lines = None  # the positions in y_pred, by origin, if rows are matched by label
    if are_labelled and has_index(predictions.point):
        lines = pd.Series(np.arange(len(predictions.point)), predictions.point.index)
    if missing == "drop" and lines is not None and stride == 1 and scales is None:
        y_true, lines = _on_grid(y_true, lines, known, freq)
    truth = _read_true_rows(y_true, known, freq)
    check_max_lead(gap, 1, truth.targets.dimension)
    if lines is not None:
        lines = lines.iloc[match_labels(lines.index, y_true.index[gap::stride], "y_pred", "row")]
        if has_index(scales):
            scales = scales.iloc[match_labels(scales.index, lines.index, "scales", "row")]

    forecasts, targets = _read_predictions(predictions, lines, truth.targets, known, gap)
    origins = stride * np.arange(len(forecasts.values))
    if origins[-1] > len(truth.values):
        raise ValueError(
            f"y_pred has {counted(len(origins), 'forecast')}, too many for {counted(len(truth.values), 'row')} of "
            f"y_true at stride {stride}. Its first forecast must start at the first row."
        )
    first = 0 if known is None else known.now
    forecasts = forecasts.with_scales(read_scales(scales, truth.targets, forecasts.values.shape))
    log = ForecastLog(first, truth.values, first + origins, *forecasts)
    saved = SavedForecasts(log, targets, truth.timeline, truth.indexed, gap=gap)
    return _checked(saved, np.ones(len(truth.values), dtype=bool), missing)


def _read_true_paths(
    y_true: Any, predictions: Predictions, scales: Any, stride: int, known: KnownSeries | None, gap: int
) -> tuple[SavedForecasts, Array]:
    """Read forecasts whose truth is (origins, horizon, k). Also return which rows of the series the paths give."""
    paths = as_floats(y_true, "y_true")
    series = Targets.positional(paths.shape[2:]) if known is None else known.series
    check_max_lead(gap, 1, series.dimension)
    forecasts, targets = _read_predictions(predictions, None, series, known, gap)
    shape = forecasts.values.shape
    if paths.shape != shape:
        raise ValueError(f"y_true has shape {paths.shape} and y_pred has {shape}. Give one path each.")
    origins = stride * np.arange(len(paths))
    truth, given = _join_paths(paths, origins + gap)
    if known is None:
        first = 0
        timeline = Timeline.of(pd.RangeIndex(len(truth)), "y_true")
    else:
        first = known.now
        if known.last_origin < known.now:
            first = known.last_origin + stride  # paths carry no times: these follow the last one, overlapping or not
        timeline = known.timeline.advanced(first + len(truth) - known.now)
    log = ForecastLog(first, truth, first + origins, *forecasts.with_scales(read_scales(scales, series, shape)))
    return SavedForecasts(log, targets, timeline, known is not None and known.indexed, gap=gap), given


def _read_predictions(
    predictions: Predictions, lines: pd.Series | None, series: Targets, known: KnownSeries | None, gap: int
) -> tuple[Forecasts, Targets]:
    """Return the forecasts (origins, horizon, k), from these `lines` if there are any, and the targets of a path."""
    point = predictions.point

    def by_origin(values: Any) -> Array:
        if has_index(point) and has_index(values):
            values = values.iloc[match_labels(values.index, point.index, "y_pred", "row")]
        forecasts = _read_forecasts(values, series, known)
        if lines is None:
            return forecasts
        return forecasts[lines.to_numpy()]

    forecasts = predictions.read(by_origin)
    horizon = forecasts.values.shape[1]
    targets = path_targets(series, horizon)
    if known is None:
        check_max_lead(gap, horizon, series.dimension)
    return forecasts, targets


def _read_true_rows(y_true: Any, known: KnownSeries | None, freq: Any) -> SeriesRows:
    """Return rows that neither repeat nor skip a time, as forecasts that are matched by position need them."""
    if known is None:
        return read_series(y_true, "y_true", freq=freq)
    earlier, truth, timeline = read_new_rows(y_true, known, "y_true", "raise")
    if len(earlier):
        is_one_row = y_true.ndim == 1 and known.series.dimension > 1
        timeline.check_continues(pd.Index([y_true.name]) if is_one_row else y_true.index, "y_true")
    return SeriesRows(truth, known.series, timeline.advanced(len(truth)), known.indexed)


def _series_of(y_true: Any, known: KnownSeries | None) -> Targets:
    """Return the series' names before the truth has been checked, to tell them from quantile columns."""
    if known is not None:
        return known.series
    if isinstance(y_true, pd.DataFrame):
        return Targets(y_true.columns)
    if isinstance(y_true, pd.Series) and y_true.name is not None:
        return Targets(pd.Index([y_true.name], tupleize_cols=False))
    return Targets.positional(np.shape(y_true)[1:][-1:] or (1,))


def _on_grid(y_true: Any, y_pred: Any, known: KnownSeries | None, freq: Any) -> tuple[Any, Any]:
    """Give each absent time a row of unknown truth, with the forecast before it, which is never scored."""
    if not (y_true.index.is_unique and y_true.index.is_monotonic_increasing and y_true.index.equals(y_pred.index)):
        return y_true, y_pred
    times = as_times(y_true.index, "y_true")
    grid = _grid_through(times, known, freq)
    rows = times.searchsorted(grid, side="right").clip(1) - 1
    return y_true.set_axis(times).reindex(grid), y_pred.iloc[rows].set_axis(grid)


def _with_zero_rows(y_true: Any, known: KnownSeries | None, freq: Any) -> Any:
    """Give each absent time a row of 0."""
    if not (y_true.index.is_unique and y_true.index.is_monotonic_increasing) or (known and not known.indexed):
        return y_true
    times = as_times(y_true.index, "y_true")
    return y_true.set_axis(times).reindex(_grid_through(times, known, freq), fill_value=0)


def _grid_through(times: pd.Index, known: KnownSeries | None, freq: Any) -> pd.Index:
    """Return every time up to the last of `times`, from their first or from the end of the `known` series."""
    if known is None:
        timeline = Timeline.of(times, "y_true", "drop", freq)
        steps = timeline.steps(times, "y_true")
    else:
        timeline = known.timeline.through(times, "y_true")
        steps = np.r_[0, timeline.steps(times, "y_true")]
        known.check_pauses(steps, "y_true")
    return timeline.labels(steps.min(), steps[-1] + 1)


def _without_absent_lines(log: ForecastLog, is_absent: Array) -> ForecastLog:
    """Return the log without the cutoffs that lack a line.

    A line whose truth is unknown is never scored, so it takes a neighbour's forecast and its cutoff stays.
    """
    is_unscored = np.isnan(log.at_steps(log.truth)) & (log.ticks() < len(log.truth))[:, :, None]
    by_step = pd.DataFrame(log.forecasts.swapaxes(0, 1).reshape(log.horizon, -1)).ffill().bfill().to_numpy()
    nearest = by_step.reshape(log.horizon, len(log.origins), -1).swapaxes(0, 1)
    forecasts = np.where(is_absent & is_unscored, nearest, log.forecasts)
    kept = ~(is_absent & np.isnan(forecasts)).any(axis=(1, 2))
    if not kept.any():
        raise ValueError(f"No {CUTOFF} has forecasts of all the series. Use PanelCalibrator, for one region a series.")
    return log.holding(log.origins[kept], log.given._replace(values=forecasts).take(kept))


def _read_forecasts(y_pred: Any, series: Targets, known: KnownSeries | None) -> Array:
    forecasts = in_series_order(y_pred, series, "y_pred")
    k = series.dimension
    shape = forecasts.shape
    if len(shape) < 3 and len(forecasts):
        # A row is one series over several steps, or else several series over one step.
        path_shape = (-1, 1) if k == 1 else (1, -1)
        forecasts = forecasts.reshape(len(forecasts), *path_shape)
    fits = forecasts.ndim == 3 and forecasts.size > 0 and forecasts.shape[2] == k
    if not fits or (known is not None and forecasts.shape[1] != known.horizon):
        horizon = known.horizon if known else "horizon"
        raise ValueError(f"y_pred must have shape (origins, {horizon}, {k}), got {shape}.")
    return forecasts.copy()


def _join_paths(paths: Array, origins: Array) -> tuple[Array, Array]:
    """Return the series that overlapping paths were cut from, and which of its rows they give."""
    rows = origins[:, None] + np.arange(paths.shape[1])
    n_rows = int(rows.max()) + 1
    check_steps(n_rows, rows.size, "y_true", "Pass a shorter stride.")
    given = np.isin(np.arange(n_rows), rows)
    truth = np.full((n_rows, paths.shape[2]), np.nan)
    truth[rows] = paths
    if not np.allclose(truth[rows], paths, rtol=SINGLE_PRECISION, atol=0, equal_nan=True):
        raise ValueError(
            "The paths in y_true disagree where they should overlap. Pass stride=, the number of steps from one "
            "origin to the next. For paths that are not cut from one series, use EllipsoidCalibrator."
        )
    return truth, given


def _read_long(table: LongTable, missing: str, known: KnownSeries | None, forecast: Any, freq: Any) -> SavedForecasts:
    """Read a backtest with a line for each series, cutoff and time."""
    check_has_cutoffs(table, "Add it, or pass y_pred.")
    if known is None:
        timeline, now = _own_timeline(table, missing, freq)
        series = Targets(table.series.unique())
    else:
        table = table.with_ids_like(known.series.names)
        timeline = _continued_timeline(table, known.timeline)
        now = known.now
        series = known.series
    truth_frame = table.wide(TRUTH)
    truth_frame = truth_frame.iloc[:, match_labels(truth_frame.columns, series.names, table.name, "series' column")]
    starts, leads = read_leads(table, timeline)
    _check_span(np.r_[starts, starts + leads], table, timeline, known)

    model_name = table.forecast_column(forecast, known and known.model_name)
    by_line = table.forecasts(model_name)
    gap, targets = _gap_and_targets(leads, by_line, series, known)
    origins, forecasts, is_absent = _by_origin(table, by_line, now + starts, leads - gap, targets, missing)

    first = int(origins[0])
    rows = now + timeline.steps(truth_frame.index, TIME) - first
    truth = np.full((rows.max() + 1, series.dimension), np.nan)
    truth[rows] = truth_frame.to_numpy()
    log = ForecastLog(first, truth, origins, *forecasts)
    if is_absent.any():
        log = _without_absent_lines(log, is_absent)
    saved = SavedForecasts(log, targets, timeline.advanced(log.now - now), True, model_name, gap)
    return _checked(saved, np.isin(np.arange(len(truth)), rows), missing)


def _own_timeline(table: LongTable, missing: str, freq: Any) -> tuple[Timeline, int]:
    """Return the timeline that ends with a backtest's last time, and the tick of its step 0."""
    if freq is None and missing == "raise":
        freq = backtest_week(table)
    grid, step = covering_grid(backtest_times(table, None, freq).rename(TIME), "The backtest", freq)
    return Timeline(grid[-1:], step), len(grid) - 1


def _continued_timeline(table: LongTable, timeline: Timeline) -> Timeline:
    """Return the timeline with the holidays that a backtest's cutoffs and times show."""
    times = timeline.comparable(cutoffs_of(table), CUTOFF).append(timeline.comparable(table.times, TIME))
    return timeline.through(times, table.name)


def _check_span(steps: Array, table: LongTable, timeline: Timeline, known: KnownSeries | None) -> None:
    if known is None:
        check_pauses(steps, timeline.label, table.name)
        check_steps(int(np.ptp(steps)), len(table.times), table.name)
    else:
        known.check_pauses(steps, table.name)


def _gap_and_targets(
    leads: Array, by_line: Forecasts, series: Targets, known: KnownSeries | None
) -> tuple[int, Targets]:
    """Return the steps before a path's first forecast, and its targets: as calibrated, or else as the lines show."""
    if known is not None:
        return known.gap, known.targets
    gap = int(leads[~np.isnan(by_line.values)].min(initial=leads.max()))
    targets = path_targets(series, int(leads.max()) + 1 - gap)
    check_max_lead(gap, targets.shape[0], series.dimension)
    return gap, targets


def _by_origin(
    table: LongTable, by_line: Forecasts, starts: Array, leads: Array, targets: Targets, missing: str
) -> tuple[Array, Forecasts, Array]:
    """Return the origins, their forecasts (origins, horizon, k), and which of those have no line.

    Lines of other series, or of steps outside the path, are left out.
    """
    horizon, k = targets.shape
    origins, paths = np.unique(starts, return_inverse=True)
    series = table.positions_in(targets.names)
    used = (series >= 0) & (leads >= 0) & (leads < horizon)
    cells = (paths[used], leads[used], series[used])
    counts = np.zeros((len(origins), horizon, k), dtype=int)
    np.add.at(counts, cells, 1)
    is_uneven = ((counts > 1) | ((counts == 0) & (missing != "drop"))).any(axis=(1, 2))
    if is_uneven.any():
        raise ValueError(
            f"Each {CUTOFF} needs one line for each of the {k} series and {horizon} steps, but lines are missing or "
            f"repeated at {time_listing(cutoffs_of(table)[is_uneven[paths]].unique())}. Mend those, pass "
            "missing='drop' to do without the missing ones, or use PanelCalibrator if the series have times of their "
            "own."
        )
    return origins, by_line.take(used).laid_out(cells, counts.shape), counts == 0


def _checked(saved: SavedForecasts, given: Array, missing: str) -> SavedForecasts:
    """Cut off the truth that has not arrived yet, and refuse what is missing before it."""
    log = saved.log
    timeline = saved.timeline
    labels = timeline.labels(-len(log.truth), 1)[log.origins - log.first].astype(str)
    check_finite(log.forecasts, "y_pred", labels, "A region needs a finite forecast: leave out those origins.")
    arrived = max(np.flatnonzero(~np.isnan(log.truth).all(axis=1)).max(initial=-1) + 1, log.origins[-1] - log.first)
    truth = log.truth[:arrived]
    timeline = timeline.advanced(int(arrived) - len(log.truth))
    check_truth(np.where(given[:arrived, None], truth, 0), timeline, "y_true", missing)
    return saved._replace(log=replace(log, truth=truth), timeline=timeline)


def is_backtest(table: Any) -> bool:
    """Return whether a table from `with_usual_names` has cutoffs."""
    return has_column(table, CUTOFF)
