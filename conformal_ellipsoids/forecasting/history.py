"""The rows and covariates that a wrapped model forecasts from, and where its training ended among them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing
from ..inputs.calendars import time_listing
from ..inputs.categories import with_categories_of
from ..inputs.covariates import by_series, calendar_of, read_covariates
from ..inputs.forecast_log import Forecasts
from ..inputs.frames import as_pandas
from ..inputs.labels import Targets, match_labels
from ..inputs.long_table import SERIES, TIME, TRUTH, is_long
from ..inputs.quantiles import MIDDLE
from ..inputs.series import KnownSeries, NewRows, SeriesRows, overlaid
from ..inputs.timeline import Timeline, start_rows
from .adapters.adapter import Adapter, Training
from .adapters.model_input import ModelInput
from .adapters.options import asks_for_covariates

FEW_ROWS = 12  # unseen ones, below which no calibration is possible
MAX_STALENESS = 100  # steps, beyond which a forecast hardly gets worse
DEFAULT_REFITS = 200  # the most that a default start costs
DEFAULT_ORIGINS = 500  # for a pretrained model: enough for fifty misses at level 0.9
CONTEXT_SHARE = 0.25  # of the rows, which a pretrained model is left to read before its first origin by default


@dataclass(frozen=True, eq=False)
class KeptHistory:
    """The series and the covariates from tick `first` on. The covariates may run into the future."""

    first: int
    values: Array  # (n, k), NaN where unknown
    X: pd.DataFrame | None
    seen: int  # the first tick after the model's training rows
    form: str

    @property
    def now(self) -> int:
        return self.first + len(self.values)

    def reach(self, horizon: int) -> int:
        """Return the last origin that can be forecast: its whole path needs covariates."""
        return self.now if self.X is None else min(self.now, self.first + len(self.X) - horizon)

    def extended(self, new: NewRows, X: Any, indexed: bool, missing: str) -> KeptHistory:
        """Return the history with new rows and covariates."""
        if X is not None and self.X is None:
            raise ValueError(
                "The forecaster was calibrated without covariates. Leave out X, or pass it to conformalize too."
            )
        table, n = self.X, len(self.values)
        if X is not None and table is not None:
            later = read_covariates(X, table.columns, new.timeline if indexed else None, 0, missing)
            parts = [part for part in (table.iloc[:n], later, table.iloc[n + len(later) :]) if len(part)]
            table = with_categories_of(pd.concat(parts or [table], ignore_index=True), table)
        history = replace(self, values=np.concatenate([overlaid(self.values, new.earlier), new.later]), X=table)
        history.check_covariates(history.now, new.timeline.advanced(len(new.later)))
        return history

    @property
    def covered(self) -> int:
        """How many steps past the series the covariates run."""
        return 0 if self.X is None else len(self.X) - len(self.values)

    def filled(self) -> Array:
        """Return the series with the last known value in each gap. Before its first value, a series has that one."""
        return pd.DataFrame(self.values).ffill().bfill().to_numpy() if np.isnan(self.values).any() else self.values

    def allowing_for_gaps(self, forecasts: Forecasts, origins: Array) -> Forecasts:
        """Return forecasts whose spreads say how stale each series was: a forecast from a filled value looks further.

        The spreads are a random walk's. The calibration follows them only as far as they have predicted the errors.
        The model's own quantiles widen alike.
        """
        rows = np.arange(1, len(self.values) + 1)[:, None]
        since_known = rows - np.maximum.accumulate(np.where(np.isnan(self.values), 0, rows))
        stale = np.vstack([0 * since_known[:1], since_known])[origins - self.first].clip(max=MAX_STALENESS)
        factors = np.sqrt(1 + stale[:, None] / np.arange(1, forecasts.values.shape[1] + 1)[:, None])
        if forecasts.quantiles is not None:
            offsets = forecasts.quantiles - forecasts.quantiles[..., [MIDDLE]]
            forecasts = forecasts._replace(quantiles=forecasts.quantiles + (factors[..., None] - 1) * offsets)
        return forecasts.with_scales(factors if forecasts.scales is None else factors * forecasts.scales)

    def check_covariates(self, stop: int, timeline: Timeline) -> None:
        """Refuse covariates that end before tick `stop`."""
        if self.X is not None and (end := self.first + len(self.X)) < stop:
            lacking = time_listing(timeline.labels(end - self.now, stop - self.now))
            raise ValueError(
                f"The covariates {listing(self.X.columns)} are needed for {lacking}. Pass X with those rows."
            )

    def since(self, tick: int) -> KeptHistory:
        cut = max(0, tick - self.first)
        X = None if self.X is None else self.X.iloc[cut:].reset_index(drop=True)
        values = np.concatenate([self.filled()[cut : cut + 1], self.values[cut + 1 :]])
        return replace(self, first=self.first + cut, values=values, X=X)

    def past(self, adapter: Adapter, names: pd.Index, timeline: Timeline, horizon: int) -> ModelInput:
        """Return the history as `adapter` takes it."""
        order, n = model_columns(adapter, names), len(self.values)
        index = timeline.labels(-n, horizon if self.X is None else self.covered)
        own = names if adapter.training.names is None else pd.Index(adapter.training.names)
        X = None if self.X is None else self.X.set_axis(index)
        if X is not None and X.columns.nlevels == 2:
            X = X.rename(columns=dict(zip(names[order], own, strict=True)), level=0)
        elif X is not None and adapter.needs.covariates and set(adapter.needs.covariates) == set(X.columns):
            X = X[adapter.needs.covariates]  # a model that replaced another may have its own order
        return ModelInput(self.filled()[:, order], own, index, X, self.seen - self.first, self.form, horizon)

    def seen_by(self, adapter: Adapter, known: KnownSeries) -> int | None:
        """Return the first tick after this model's training rows, if it tells."""
        training = adapter.training
        training = replace(training, rows=training.rows and training.rows - self.first)
        rows = SeriesRows(self.filled(), known.series, known.timeline, known.indexed)
        position = training_end(training, rows, model_columns(adapter, known.series.names))
        return None if position is None else self.first + position


def model_columns(adapter: Adapter, names: pd.Index) -> Array:
    """Return where each of the model's series stands among `names`."""
    positions = np.arange(len(names))
    if adapter.training.names is None or len(adapter.training.names) == len(names) == 1:
        return positions
    return positions[match_labels(names.map(str), pd.Index(adapter.training.names).map(str), "y", "column")]


def for_names(adapter: Adapter, series: Targets) -> Adapter:
    """Return the adapter of these series alone, if they are some of a model's that can serve each on its own."""
    if not (adapter.training.names and series.named):
        return adapter
    own = [name for name in adapter.training.names if str(name) in set(series.names.map(str))]
    return adapter.for_names(own) if len(series.names) == len(own) < len(adapter.training.names) else adapter


def for_model(series: SeriesRows, adapter: Adapter) -> SeriesRows:
    """Return the model's own series, in the order of y, and named after the model's if y has no names."""
    if not series.targets.named and adapter.training.names is not None:
        if len(adapter.training.names) != series.targets.dimension:
            raise ValueError(
                f"y has {counted(series.targets.dimension, 'column')} for the model's series "
                f"{listing(adapter.training.names)}. Give one each."
            )
        return series._replace(targets=Targets(pd.Index(adapter.training.names)))
    keep = np.sort(model_columns(adapter, series.targets.names))
    return series._replace(values=series.values[:, keep], targets=series.targets.take(keep))


def training_end(training: Training, series: SeriesRows, order: Array) -> int | None:
    """Return the position in the series of the first row after the model's training rows, if the model tells."""
    n, expected = len(series.values), training.rows
    if training.end is not None and series.indexed:
        is_counted = isinstance(training.end, Integral)
        if is_counted == (series.timeline.latest.dtype.kind in "iu"):
            expected = n + series.timeline.step_after(training.end, "The model's training data")
            if not is_counted:
                return expected
    if expected is None or training.tail is None or training.tail.shape[1] != len(order):
        return expected
    # Row numbers prove little, since frames get sliced and renumbered, so look for the training rows themselves.
    m, values = len(training.tail), series.values[:, order]
    same = np.ones(max(0, n - m + 1), dtype=bool)
    for i, row in enumerate(training.tail):
        same &= np.isclose(values[i : len(same) + i], row, rtol=1e-6, atol=0).all(axis=1)
    found = np.flatnonzero(same) + m
    if expected in found or expected < m:
        return expected
    return int(found[0]) if len(found) == 1 else 0


def first_origin(
    start: Any, seen: int | None, series: SeriesRows, adapter: Adapter, period: int | None, stride: int, reach: int
) -> int:
    """Return the position of the first row to forecast. With refits every `period` rows, any row may be."""
    n = len(series.values)
    if (is_empty := np.isnan(series.values).all(axis=0)).any():
        raise ValueError(f"y has no value for the series {listing(series.targets.names[is_empty])}. Leave them out.")
    all_started = int(np.isnan(series.values).argmin(axis=0).max())
    if start is None and adapter.training.is_pretrained:
        position = max(1, int(n * CONTEXT_SHARE), n - reach - DEFAULT_ORIGINS * stride)
    elif start is None and period is not None and (seen is None or seen > n - FEW_ROWS):
        position = max(n // 2, n - max(DEFAULT_REFITS * period, FEW_ROWS))
        position = min(position, seen or n)
    elif start is None:
        if seen is None:
            raise ValueError(
                "The model does not tell where its training ended. Pass start=, the position or the time of the first "
                "row that it has not seen."
            )
        position = max(seen, adapter.needs.min_history)
    else:
        position = int(start_rows(start, series.timeline, np.array([-n]), np.array([n]))[0])
    if seen is not None and position < seen and period is None:
        raise ValueError(
            f"start={start!r} is among the rows that the model was trained on, whose residuals are too small. Its "
            f"first unseen row is at position {seen}: start there, leave start out, or pass refit_every."
        )
    if not min(1, adapter.needs.min_history) <= position < n:
        if start is None:
            raise ValueError(
                "The model was trained on all of y, and calibration needs rows that it has not seen. Train it on "
                "fewer, or pass refit_every= to have copies trained on the way."
            )
        raise ValueError(
            f"start={start!r} is not within the {n} rows of y. Calibration needs rows that the model has not seen, "
            "with some history before them."
        )
    # Before that, the model would be shown the very value that it is to forecast.
    return max(position, all_started + max(1, adapter.needs.min_history)) if all_started else position


def read_history(
    y: Any, X: Any, series: SeriesRows, adapter: Adapter, seen: int, missing: str
) -> tuple[KeptHistory, Timeline]:
    """Return the history, with the covariates that `X` and a long `y` hold, and the timeline with their holidays."""
    wanted, names, timeline, n = adapter.needs.covariates, series.targets.names, series.timeline, len(series.values)
    if X is not None and wanted == []:
        raise ValueError("The model was trained without covariates, so it would ignore X. Leave X out.")
    if wanted is None and X is None and is_long(y) and asks_for_covariates(adapter):
        wanted = [name for name in y.columns if name not in (SERIES, TIME, TRUTH)] or None
    X = by_series(y, X, wanted, names, adapter.needs.covariates_by_series)
    if X is None and wanted:
        raise ValueError(f"The model needs the covariates {listing(wanted)}. Pass them as X.")
    table = None
    if X is not None:
        timeline = calendar_of(X, timeline, 0)
        table = read_covariates(X, wanted and pd.Index(wanted), timeline if series.indexed else None, -n, missing)
    form = "series" if isinstance(as_pandas(y), pd.Series) else "frame" if series.indexed else "array"
    history = KeptHistory(0, series.values, table, seen, form)
    history.check_covariates(n, timeline)
    return history, timeline
