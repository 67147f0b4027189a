"""A few related series, a row a time, and single forecasts of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Array, check_count, check_dimension, listing
from .calendars import time_listing
from .forecast_log import Forecasts
from .frames import (
    SINGLE_PRECISION,
    as_floats,
    as_pandas,
    check_finite,
    has_column,
    has_index,
    is_long,
    must_be_finite,
    with_usual_names,
)
from .ids import written_like
from .labels import Targets
from .limits import check_pauses
from .long_table import SERIES, TIME, TRUTH, LongTable
from .predictions import Predictions
from .timeline import Timeline


class SeriesRows(NamedTuple):
    """Rows of a wide frame or an array."""

    values: Array  # (n, k)
    targets: Targets
    timeline: Timeline
    indexed: bool


@dataclass(frozen=True, eq=False)
class KnownSeries:
    """The series that new rows and forecasts must continue. Time is counted in ticks, one a row."""

    targets: Targets  # of a path
    timeline: Timeline  # ends at the latest truth
    indexed: bool  # False when the times are only row numbers
    now: int  # the first tick that has not been observed
    last_origin: int  # the first tick of the latest forecast
    model_name: Any = None  # the column of forecasts in a long backtest
    gap: int = 0  # the steps between a cutoff and the first of `targets`

    @property
    def horizon(self) -> int:
        return self.targets.shape[0]

    @property
    def series(self) -> Targets:
        return Targets(self.targets.names, None, self.targets.named)

    def check_pauses(self, steps: Array, name: str) -> None:
        """Refuse new rows, at these steps of the timeline, that lie far from the series' own."""
        check_pauses(np.r_[-1, steps], self.timeline.label, name, n_known=self.now)


def path_targets(series: Targets, horizon: int) -> Targets:
    check_dimension(check_count(horizon, "horizon") * series.dimension)
    return Targets(series.labels, pd.RangeIndex(1, horizon + 1), series.named)


def as_wide(table: Any, name: str, missing: str | None = None) -> Any:
    """Return series in the long layout, or with their times in a column, as a frame indexed by time."""
    table = with_usual_names(table)
    if is_long(table):
        return LongTable.of(table, name).wide(TRUTH, _absent_value(missing))
    return as_pandas(table)


def read_series(y: Any, name: str, missing: str | None = None, freq: Any = None) -> SeriesRows:
    """Return series with a row a step. An absent time gets NaN under missing="drop", and 0 under "zero"."""
    y = as_wide(y, name, missing)
    if isinstance(y, pd.DataFrame) and y.columns.nlevels > 1:
        raise ValueError(
            f"{name} has {y.columns.nlevels} levels of column labels. Give each series one name, as with "
            "y.columns = y.columns.map('/'.join)."
        )
    series = Targets.of(y, name)
    if series.steps is not None:
        raise ValueError(f"{name} must have a row a time and a column a series, got shape {np.shape(y)}.")
    values = as_floats(y, name).reshape(len(y), series.dimension)
    if not has_index(y):
        return SeriesRows(values.copy(), series, Timeline.of(pd.RangeIndex(len(y)), name), False)
    timeline = Timeline.of(y.index, name, missing, freq)
    steps = np.arange(-len(y), 0)
    if missing in ("drop", "zero"):
        steps = timeline.steps(y.index, name)
    return SeriesRows(_laid_out(values, steps - steps[0], -steps[0], _absent_value(missing)), series, timeline, True)


class NewRows(NamedTuple):
    """Rows (m, k) on either side of the latest truth, NaN where none was given."""

    earlier: Array  # these end with it
    later: Array
    timeline: Timeline  # ends with it too, and knows any new holidays


def read_new_rows(rows: Any, known: KnownSeries, name: str, missing: str, covered: int = 0) -> NewRows:
    """Read rows that continue the series, or come again. One row may also be a mapping, a Series or a vector.

    The next `covered` steps are known to be no holidays.
    """
    rows, is_timed = _with_a_column_a_series(rows, known.series, name, missing)
    values = known.series.align(rows, name)
    if not (is_timed and known.indexed and len(values)):
        return NewRows(values[:0], values, known.timeline)

    timeline = known.timeline.through(rows.index, name, covered)
    steps = timeline.steps(rows.index, name)
    repeated = rows.index.duplicated()
    if repeated.any():
        raise ValueError(f"{name} repeat the times {time_listing(rows.index[repeated])}. Keep one row for each.")
    is_new = steps >= 0
    if missing == "raise" and is_new.any():
        timeline.check_continues(rows.index[is_new].sort_values(), name)
    known.check_pauses(steps, name)
    first = min(steps.min(), 0)
    laid = _laid_out(values, steps - first, max(steps.max() + 1, 0) - first)
    if missing == "zero":
        laid[np.setdiff1d(np.arange(steps.max() + 1), steps) - first] = 0
    n_earlier = -first
    return NewRows(laid[:n_earlier], laid[n_earlier:], timeline)


def _with_a_column_a_series(rows: Any, series: Targets, name: str, missing: str) -> tuple[Any, bool]:
    """Return new rows in a form that `series.align` reads, and whether their index holds times."""
    is_labelled = has_index(rows)
    may_lack_series = is_long(rows) and missing != "raise" and series.dimension > 1
    rows = as_wide(rows, name, missing)
    if may_lack_series:
        rows = rows.set_axis(written_like(rows.columns, series.names), axis=1)
    if may_lack_series and series.names.isin(rows.columns).any():
        rows = rows.reindex(columns=series.names, fill_value=_absent_value(missing))
    if isinstance(rows, pd.Series) and (series.dimension > 1 or rows.index.equals(series.labels)):
        is_labelled = rows.name is not None
        rows = rows.to_frame().T
    if has_index(rows) and series.dimension == 1 and (rows.ndim == 1 or list(rows.columns) == [TRUTH]):
        rows = pd.DataFrame(rows).set_axis(series.names, axis=1)
    return rows, has_index(rows) and (is_labelled or not isinstance(rows.index, pd.RangeIndex))


def overlaid(rows: Array, earlier: Array) -> Array:
    """Return `rows` with the known values of `earlier`, which ends where they do."""
    n = min(len(rows), len(earlier))
    if not n:
        return rows
    return np.concatenate([rows[:-n], np.where(np.isnan(earlier[-n:]), rows[-n:], earlier[-n:])])


def check_repeats(seen: Array, new: NewRows, revise: bool) -> None:
    """Refuse earlier rows that contradict those `seen`, or that are all too old to be compared with them."""
    if not len(new.earlier):
        return
    check_truth(new.earlier, new.timeline, "The new rows", "drop")
    if not len(new.later) and np.isnan(new.earlier[-len(seen) :]).all() and not np.isnan(new.earlier).all():
        raise ValueError(
            f"The new rows must continue the series, which ends at {time_listing(new.timeline.latest)}, but lie long "
            "before that. Give them their own times, or call conformalize again."
        )
    if revise:
        return
    changed = differs(seen, overlaid(seen, new.earlier)).any(axis=1)
    if changed.any():
        times = time_listing(new.timeline.labels(-len(seen), 0)[changed])
        raise ValueError(
            f"The new rows differ from those already seen at {times}. Pass rows that continue the series, or pass "
            "revise=True to update."
        )


def _absent_value(missing: str | None) -> float:
    return 0.0 if missing == "zero" else np.nan


def _laid_out(values: Array, positions: Array, n_rows: int, absent: float = np.nan) -> Array:
    laid = np.full((n_rows, values.shape[1]), absent)
    laid[positions] = values
    return laid


def check_truth(values: Array, timeline: Timeline, name: str, missing: str | None) -> None:
    """Refuse gaps in the rows that end at `timeline`. `missing` is that option's value, where there is one."""
    checked = must_be_finite(values, missing)
    if not np.isfinite(checked).all():
        remedy = "Fill them first."
        if missing:
            remedy = (
                "Fill them, or pass missing='drop' to learn from the known values. For series, missing='zero' "
                "reads absent rows as 0, but not NaN."
            )
        check_finite(checked, name, timeline.labels(-len(values), 0).astype(str), remedy)


def read_forecast(y_pred: Any, scales: Any, known: KnownSeries, names: dict[Any, str]) -> tuple[Forecasts, Timeline]:
    """Return the forecast (1, horizon, k) of the steps that come next, and the timeline with its holidays.

    `names` are the user's own for the columns of a long frame.
    """
    lines = with_usual_names(y_pred, names, long=True)
    scales = with_usual_names(scales, names)
    if is_long(lines) or _has_calibrated_column(lines, known):
        table = LongTable.of(lines, "y_pred")
        by_line = table.forecasts(table.forecast_column(usual=known.model_name))
        point, timeline = _read_path(table.spread_out(by_line.values), known)
        check_finite(point[0], "y_pred", None, "A region needs a finite forecast.")
        forecast = Forecasts(point)
        if by_line.quantiles is not None:
            forecast = by_line.take(_read_path(table.first_lines(), known)[0].astype(int))
    else:
        given = Predictions.of(with_usual_names(y_pred, names), known.series)
        timeline = _read_path(given.point, known)[1]
        forecast = given.read(lambda values: _read_path(values, known)[0])
        check_finite(forecast.values[0], "y_pred", None, "A region needs a finite forecast.")
    return forecast.with_scales(read_scales(scales, known.series, forecast.values.shape)), timeline


def _has_calibrated_column(y_pred: Any, known: KnownSeries) -> bool:
    """Tell whether this is one series' forecast under the backtest's column, with no id or cutoff, like Prophet's."""
    if known.model_name is None or list(known.series.names) != [TRUTH]:
        return False
    return has_column(y_pred, TIME) and has_column(y_pred, known.model_name)


def _read_path(y_pred: Any, known: KnownSeries) -> tuple[Array, Timeline]:
    timeline = known.timeline
    y_pred = as_wide(y_pred, "y_pred")
    is_timed = isinstance(y_pred, pd.DataFrame | pd.Series) and not isinstance(y_pred.index, pd.RangeIndex)
    if is_timed and known.indexed and len(y_pred) == known.horizon and not known.series.is_single(y_pred):
        timeline = timeline.through(y_pred.index, "y_pred", known.gap)
        timeline.advanced(known.gap).check_continues(y_pred.index, "y_pred")
    if known.horizon == 1 and np.ndim(y_pred) < 2:
        forecast = known.series.align(y_pred, "y_pred")
    else:
        forecast = known.targets.align(y_pred, "y_pred")
    if len(forecast) != 1:
        raise ValueError(
            f"y_pred must be one forecast, of shape {known.targets.shape}, got {np.shape(y_pred)}. For many, use "
            "backtest."
        )
    return forecast.reshape(1, *known.targets.shape), timeline


def read_scales(scales: Any, series: Targets, shape: tuple[int, ...]) -> Array | None:
    """Return a model's own spreads in the `shape` of its forecasts. NaN stands for none."""
    if scales is None:
        return None
    scales = as_wide(scales, "scales")
    values = in_series_order(scales, series, "scales")
    if values.shape == shape[:1]:
        values = np.broadcast_to(values[:, None, None], shape)
    if [n for n in values.shape if n > 1] != [n for n in shape if n > 1]:
        raise ValueError(f"scales must be shaped like the forecasts, {shape}, got {values.shape}.")
    if (values < 0).any() or np.isinf(values).any():
        raise ValueError("scales must be finite, and not negative. Pass a spread, such as a standard deviation.")
    return values.reshape(shape).copy()


def in_series_order(table: Any, series: Targets, name: str) -> Array:
    """Return a frame's values in the order of the series, and any other table's as they are."""
    if isinstance(table, pd.DataFrame):
        return series.align(table, name)
    return as_floats(table, name)


def read_one_series(history: Any, target: Any, names: pd.Index, is_panel: bool) -> pd.Series:
    """Return the series `target`, one of `names`, from a table in any layout."""
    if is_panel and is_long(history):
        table = LongTable.of(history, "history").with_ids_like(pd.Index([target]))
        history = table.frame[table.series == target].assign(**{SERIES: target})
    frame = pd.DataFrame(as_wide(history, "history"))
    if target in frame:
        return frame[target]
    if frame.shape[1] != len(names) or not (isinstance(frame.columns, pd.RangeIndex) or len(names) == 1):
        raise ValueError(f"history lacks the series {target!r}; it has {listing(frame.columns)}.")
    return frame.iloc[:, names.get_loc(target)]


def differs(old: Array, new: Array) -> Array:
    """Return where two known values disagree by more than a trip through single precision."""
    return np.abs(old - new) > SINGLE_PRECISION * np.abs(old)
