"""Read series and saved forecasts, in any of their layouts, as arrays on one timeline."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arguments import Array, as_floats, check_count, check_finite, counted, listing
from ...geometry.labels import Targets, as_pandas, match_labels
from ...geometry.long_table import CUTOFF, TIME, TRUTH, LongTable, is_long
from ...geometry.timeline import Timeline, as_times, covering_grid, time_listing
from .record import Record
from .state import OnlineState, path_targets


class Series(NamedTuple):
    """Rows of a wide frame or an array."""

    values: Array  # (n, k)
    targets: Targets
    timeline: Timeline
    indexed: bool


class Saved(NamedTuple):
    """Forecasts with their truth."""

    record: Record
    targets: Targets
    timeline: Timeline
    indexed: bool


def as_wide(table: Any, name: str) -> Any:
    """Return series in the long layout, or with their times in a `ds` column, as a frame indexed by time."""
    if is_long(table):
        return LongTable.of(table, name).wide(TRUTH)
    given, table = table, as_pandas(table)
    is_polars = table is not given
    if isinstance(table, pd.DataFrame):
        dates = [column for column, kind in table.dtypes.items() if kind.kind == "M" and is_polars]
        if times := [TIME] if TIME in table else dates[:1]:
            return table.set_index(times[0])
    return table


def read_series(y: Any, name: str) -> Series:
    y = as_wide(y, name)
    if isinstance(y, pd.DataFrame) and y.columns.nlevels > 1:
        raise ValueError(
            f"{name} has {y.columns.nlevels} levels of column labels. Give each series one name, as with "
            "y.columns = y.columns.map('/'.join)."
        )
    series = Targets.of(y, name)
    if series.steps is not None:
        raise ValueError(f"{name} must have a row a time and a column a series, got shape {np.shape(y)}.")
    values, indexed = as_floats(y, name).reshape(len(y), series.dimension), isinstance(y, pd.DataFrame | pd.Series)
    return Series(values.copy(), series, Timeline.of(y.index if indexed else pd.RangeIndex(len(y)), name), indexed)


def read_new_rows(rows: Any, state: OnlineState, name: str) -> Array:
    """Return the rows (m, k) that continue the series. One row may also be a mapping, a Series or a vector."""
    is_labelled = isinstance(rows, pd.DataFrame | pd.Series)
    rows, series = as_wide(rows, name), state.series
    if isinstance(rows, pd.Series) and (series.dimension > 1 or rows.index.equals(series.labels)):
        is_labelled = rows.name is not None
        rows = rows.to_frame().T
    if isinstance(rows, pd.DataFrame | pd.Series):
        if series.dimension == 1 and (rows.ndim == 1 or list(rows.columns) == [TRUTH]):
            rows = pd.DataFrame(rows).set_axis(series.names, axis=1)
        if state.indexed and len(rows) and (is_labelled or not isinstance(rows.index, pd.RangeIndex)):
            state.timeline.check_continues(rows.index, name)
    return series.align(rows, name)


def check_truth(values: Array, timeline: Timeline, name: str, missing: str | None) -> None:
    """Refuse gaps in the rows that end at `timeline`. `missing` is that option's value, where there is one."""
    checked = np.where(np.isnan(values), 0, values) if missing == "drop" else values
    if not np.isfinite(checked).all():
        remedy = "Fill them, or pass missing='drop' to skip paths with NaN." if missing else "Fill them first."
        check_finite(checked, name, timeline.labels(-len(values), 0).astype(str), remedy)


def read_saved(y_true: Any, y_pred: Any, stride: int, missing: str, state: OnlineState | None = None) -> Saved:
    """Return saved forecasts on ticks of their own, or on those of `state`, whose series they then continue."""
    check_count(stride, "stride")
    if y_pred is None:
        return _read_long(LongTable.of(y_true, "The backtest"), missing, state)
    y_true, y_pred = as_wide(y_true, "y_true"), as_pandas(y_pred)
    are_paths = np.ndim(y_true) == 3
    if are_paths:
        paths = as_floats(y_true, "y_true")
        series = state.series if state else Targets.positional(paths.shape[2:])
    elif state is None:
        truth, series, timeline, indexed = read_series(y_true, "y_true")
    else:
        truth, series = read_new_rows(y_true, state, "y_true"), state.series
    if isinstance(y_pred, pd.DataFrame | pd.Series) and isinstance(y_true, pd.DataFrame | pd.Series):
        y_pred = y_pred.iloc[match_labels(y_pred.index, y_true.index[::stride], "y_pred", "row")]
    forecasts = _read_forecasts(y_pred, series, state)
    origins = stride * np.arange(len(forecasts))
    first = 0 if state is None else state.now
    if are_paths:
        if paths.shape != forecasts.shape:
            raise ValueError(f"y_true has shape {paths.shape} and y_pred has {forecasts.shape}. Give one path each.")
        truth, given = _join_paths(paths, origins)
        if state is not None and (last := int(state.stream.record.origins[-1])) < state.now:
            first = last + stride  # paths carry no times: these follow the last one, whether they overlap it or not
        timeline, indexed = Timeline.of(pd.RangeIndex(len(truth)), "y_true"), False
    elif origins[-1] > len(truth):
        raise ValueError(
            f"y_pred has {counted(len(forecasts), 'forecast')}, too many for {counted(len(truth), 'row')} of y_true at "
            f"stride {stride}. Its first forecast must start at the first row."
        )
    else:
        given = np.ones(len(truth), dtype=bool)
    if state is not None:
        timeline, indexed = state.timeline.advanced(first + len(truth) - state.now), state.indexed
    record = Record(first, truth, first + origins, forecasts)
    return _checked(Saved(record, path_targets(series, record.horizon), timeline, indexed), given, missing)


def read_forecast(y_pred: Any, state: OnlineState) -> Array:
    """Return the forecast (1, horizon, k) of the steps that come next."""
    if is_long(y_pred):
        table = LongTable.of(y_pred, "y_pred")
        y_pred = table.wide(table.forecast_column())
    y_pred = as_wide(y_pred, "y_pred")
    is_timed = isinstance(y_pred, pd.DataFrame | pd.Series) and not isinstance(y_pred.index, pd.RangeIndex)
    if is_timed and state.indexed and len(y_pred) == state.horizon and not state.series.is_single(y_pred):
        state.timeline.check_continues(y_pred.index, "y_pred")
    is_one_step = state.horizon == 1 and np.ndim(y_pred) < 2
    forecast = (state.series if is_one_step else state.targets).align(y_pred, "y_pred")
    if len(forecast) != 1:
        raise ValueError(
            f"y_pred must be one forecast, of shape {state.targets.shape}, got {np.shape(y_pred)}. For many, use "
            "backtest."
        )
    check_finite(forecast.reshape(state.horizon, -1), "y_pred", None, "A region needs a finite forecast.")
    return forecast.reshape(1, *state.targets.shape)


def _read_forecasts(y_pred: Any, series: Targets, state: OnlineState | None) -> Array:
    forecasts = series.align(y_pred, "y_pred") if isinstance(y_pred, pd.DataFrame) else as_floats(y_pred, "y_pred")
    k, shape = series.dimension, forecasts.shape
    if len(shape) < 3 and len(forecasts):  # one series over several steps, or several series over one
        forecasts = forecasts.reshape(len(forecasts), -1, 1) if k == 1 else forecasts.reshape(len(forecasts), 1, -1)
    if (
        forecasts.ndim != 3
        or not forecasts.size
        or forecasts.shape[1:] != (state.horizon if state else forecasts.shape[1], k)
    ):
        raise ValueError(
            f"y_pred must have shape (origins, {state.horizon if state else 'horizon'}, {k}), got {shape}."
        )
    return forecasts.copy()


def _join_paths(paths: Array, origins: Array) -> tuple[Array, Array]:
    """Return the series that overlapping paths were cut from, and which of its rows they give."""
    rows = origins[:, None] + np.arange(paths.shape[1])
    truth, given = np.full((rows.max() + 1, paths.shape[2]), np.nan), np.isin(np.arange(rows.max() + 1), rows)
    truth[rows] = paths
    if not np.allclose(truth[rows], paths, rtol=1e-6, atol=0, equal_nan=True):
        raise ValueError(
            "The paths in y_true disagree where they should overlap. Pass stride=, the number of steps from one "
            "origin to the next. For paths that are not cut from one series, use EllipsoidCalibrator."
        )
    return truth, given


def _read_long(table: LongTable, missing: str, state: OnlineState | None) -> Saved:
    if CUTOFF not in table.frame:
        raise ValueError(
            f"A backtest needs a {CUTOFF} column: the last time that each forecast saw. Add it, or pass y_pred."
        )
    cutoffs = as_times(pd.Index(table.frame[CUTOFF]), f"The {CUTOFF} column")
    if state is None:
        times = Timeline(table.times[:1], None).comparable(cutoffs, CUTOFF).append(table.times).unique().sort_values()
        grid, step = covering_grid(times.rename(TIME), "The backtest")
        timeline, now, series = Timeline(grid[-1:], step), len(grid) - 1, Targets(table.series.unique())
    else:
        timeline, now, series = state.timeline, state.now, state.series
    truth_frame = table.wide(TRUTH)
    columns = match_labels(truth_frame.columns, series.names, table.name, "series' column")
    ticks, starts = now + timeline.steps(table.times, TIME), now + timeline.steps(cutoffs, CUTOFF) + 1
    origins, leads, codes = np.unique(starts), ticks - starts, series.names.get_indexer(table.series)
    if (leads < 0).any():
        raise ValueError(
            f"{TIME} must come after {CUTOFF}, but does not in rows {listing(table.frame.index[leads < 0])}."
        )
    targets = path_targets(series, int(leads.max()) + 1) if state is None else state.targets
    used = (codes >= 0) & (leads < targets.shape[0])
    cells = (np.searchsorted(origins, starts)[used], leads[used], codes[used])
    forecasts, counts = (
        np.full((len(origins), *targets.shape), np.nan),
        np.zeros((len(origins), *targets.shape), dtype=int),
    )
    forecasts[cells] = table.numbers(table.forecast_column())[used]
    np.add.at(counts, cells, 1)
    if (uneven := (counts != 1).any(axis=(1, 2))).any():
        raise ValueError(
            f"Each {CUTOFF} needs one line for each of the {series.dimension} series and {targets.shape[0]} steps, but "
            "lines are missing or repeated at "
            f"{time_listing(cutoffs[np.isin(starts, origins[uneven])].unique())}. Mend those, "
            "or use PanelForecaster if the series have times of their own."
        )
    first, rows = int(origins[0]), now + timeline.steps(truth_frame.index, TIME)
    truth = np.full((rows.max() + 1 - first, series.dimension), np.nan)
    truth[rows - first] = truth_frame.to_numpy()[:, columns]
    timeline, given = timeline.advanced(int(rows.max()) + 1 - now), np.isin(np.arange(len(truth)), rows - first)
    return _checked(Saved(Record(first, truth, origins, forecasts), targets, timeline, True), given, missing)


def _checked(saved: Saved, given: Array, missing: str) -> Saved:
    """Cut off the truth that has not arrived yet, and refuse what is missing before it."""
    record, targets, timeline, indexed = saved
    labels = timeline.labels(-len(record.truth), 1)[record.origins - record.first].astype(str)
    check_finite(record.forecasts, "y_pred", labels, "A region needs a finite forecast: leave out those origins.")
    arrived = max(
        np.flatnonzero(~np.isnan(record.truth).all(axis=1)).max(initial=-1) + 1, record.origins[-1] - record.first
    )
    truth, timeline = record.truth[:arrived], timeline.advanced(int(arrived) - len(record.truth))
    check_truth(np.where(given[:arrived, None], truth, 0), timeline, "y_true", missing)
    return Saved(Record(record.first, truth, record.origins, record.forecasts), targets, timeline, indexed)
