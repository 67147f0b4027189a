"""The rows and covariates that a wrapped model forecasts from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, listing
from ..inputs.aliases import MissingInTime
from ..inputs.calendars import time_listing
from ..inputs.categories import with_categories_of
from ..inputs.covariates import by_series, calendar_of, read_covariates
from ..inputs.forecast_log import Forecasts
from ..inputs.frames import as_pandas
from ..inputs.long_table import SERIES, TIME, TRUTH, is_long
from ..inputs.quantiles import MIDDLE
from ..inputs.series import KnownSeries, NewRows, SeriesRows, overlaid
from ..inputs.timeline import Timeline
from .adapters.adapter import Adapter
from .adapters.model_input import Form, ModelInput
from .adapters.options import asks_for_covariates
from .series_names import model_columns
from .start import training_end

MAX_STALENESS = 100  # steps, beyond which a forecast hardly gets worse


@dataclass(frozen=True, eq=False)
class KeptHistory:
    """The series and the covariates from tick `first` on. The covariates may run into the future."""

    first: int
    values: Array  # (n, k), NaN where unknown
    X: pd.DataFrame | None
    seen: int  # the first tick after the model's training rows
    form: Form

    @property
    def now(self) -> int:
        return self.first + len(self.values)

    def last_origin(self, horizon: int) -> int:
        """Return the last origin that can be forecast: its whole path needs covariates."""
        if self.X is None:
            return self.now
        return self.now + min(0, self.covered - horizon)

    def extended(self, new: NewRows, X: Any, indexed: bool, missing: MissingInTime) -> KeptHistory:
        """Return the history with new rows and covariates."""
        covariates = self.X
        if X is not None:
            covariates = self._with_later_covariates(X, new.timeline if indexed else None, missing)
        values = np.concatenate([overlaid(self.values, new.earlier), new.later])
        history = replace(self, values=values, X=covariates)
        history.check_covariates(history.now, new.timeline.advanced(len(new.later)))
        return history

    def _with_later_covariates(self, X: Any, timeline: Timeline | None, missing: MissingInTime) -> pd.DataFrame:
        """Return the covariates with the rows of `X` in place of any that are held for the same future steps."""
        if self.X is None:
            raise ValueError(
                "The forecaster was calibrated without covariates. Leave out X, or pass it to conformalize too."
            )
        n = len(self.values)
        later = read_covariates(X, self.X.columns, timeline, 0, missing)
        parts = [part for part in (self.X.iloc[:n], later, self.X.iloc[n + len(later) :]) if len(part)]
        return with_categories_of(pd.concat(parts or [self.X], ignore_index=True), self.X)

    @property
    def covered(self) -> int:
        """How many steps past the series the covariates run."""
        if self.X is None:
            return 0
        return len(self.X) - len(self.values)

    def filled(self) -> Array:
        """Return the series with the last known value in each gap. Before its first value, a series has that one."""
        if not np.isnan(self.values).any():
            return self.values
        return pd.DataFrame(self.values).ffill().bfill().to_numpy()

    def allowing_for_gaps(self, forecasts: Forecasts, origins: Array) -> Forecasts:
        """Return forecasts whose scales and quantiles are wider where the last values were missing, and so filled.

        After s missing rows, step h is really s + h steps ahead, so it widens by sqrt(1 + s / h), as in a random walk.
        The calibration follows these scales only as far as they have predicted the errors.
        """
        steps = np.arange(1, forecasts.values.shape[1] + 1)
        factors = np.sqrt(1 + self._staleness(origins)[:, None] / steps[:, None])
        if forecasts.quantiles is not None:
            offsets = forecasts.quantiles - forecasts.quantiles[..., [MIDDLE]]
            forecasts = forecasts._replace(quantiles=forecasts.quantiles + (factors[..., None] - 1) * offsets)
        if forecasts.scales is None:
            return forecasts.with_scales(factors)
        return forecasts.with_scales(factors * forecasts.scales)

    def _staleness(self, origins: Array) -> Array:
        """Return how many rows each series has been missing just before each origin, (origins, k)."""
        rows = np.arange(1, len(self.values) + 1)[:, None]
        last_known = np.maximum.accumulate(np.where(np.isnan(self.values), 0, rows))
        by_origin = np.pad(rows - last_known, [(1, 0), (0, 0)])
        return by_origin[origins - self.first].clip(max=MAX_STALENESS)

    def check_covariates(self, stop: int, timeline: Timeline) -> None:
        """Refuse covariates that end before tick `stop`."""
        if self.X is None or self.now + self.covered >= stop:
            return
        lacking = time_listing(timeline.labels(self.covered, stop - self.now))
        raise ValueError(f"The covariates {listing(self.X.columns)} are needed for {lacking}. Pass X with those rows.")

    def since(self, tick: int) -> KeptHistory:
        """Return the history from `tick` on. Its first row is filled, since no value is left before it."""
        n_dropped = max(0, tick - self.first)
        values = np.concatenate([self.filled()[n_dropped : n_dropped + 1], self.values[n_dropped + 1 :]])
        history = replace(self, first=self.first + n_dropped, values=values)
        if self.X is None:
            return history
        return replace(history, X=self.X.iloc[n_dropped:].reset_index(drop=True))

    def past(self, adapter: Adapter, names: pd.Index, timeline: Timeline, horizon: int) -> ModelInput:
        """Return the history as `adapter` takes it: filled, and with the series in the model's order and names."""
        order = model_columns(adapter, names)
        model_names = names
        if adapter.training.names is not None:
            model_names = pd.Index(adapter.training.names)
        if self.X is None:
            index = timeline.labels(-len(self.values), horizon)
            X = None
        else:
            index = timeline.labels(-len(self.values), self.covered)
            X = _covariates_for(adapter, self.X.set_axis(index), names[order], model_names)
        return ModelInput(self.filled()[:, order], model_names, index, X, self.seen - self.first, self.form, horizon)

    def seen_by(self, adapter: Adapter, known: KnownSeries) -> int | None:
        """Return the first tick after this model's training rows, if it tells."""
        training = adapter.training
        training = replace(training, rows=training.rows and training.rows - self.first)
        rows = SeriesRows(self.filled(), known.series, known.timeline, known.indexed)
        position = training_end(training, rows, model_columns(adapter, known.series.names))
        if position is None:
            return None
        return self.first + position


def _covariates_for(adapter: Adapter, X: pd.DataFrame, names: pd.Index, model_names: pd.Index) -> pd.DataFrame:
    if X.columns.nlevels == 2:
        return X.rename(columns=dict(zip(names, model_names, strict=True)), level=0)
    if adapter.needs.covariates and set(adapter.needs.covariates) == set(X.columns):
        return X[adapter.needs.covariates]  # a model that replaced another may have its own order
    return X


def read_history(
    y: Any, X: Any, series: SeriesRows, adapter: Adapter, seen: int, missing: MissingInTime
) -> tuple[KeptHistory, Timeline]:
    """Return the history, with the covariates that `X` and a long `y` hold, and the timeline with their holidays."""
    n = len(series.values)
    wanted = _wanted_covariates(y, X, adapter)
    X = by_series(y, X, wanted, series.targets.names, adapter.needs.covariates_by_series)
    if X is None and wanted:
        raise ValueError(f"The model needs the covariates {listing(wanted)}. Pass them as X.")
    timeline = series.timeline
    if X is not None:
        timeline = calendar_of(X, timeline, 0)
        X = read_covariates(X, wanted and pd.Index(wanted), timeline if series.indexed else None, -n, missing)
    history = KeptHistory(0, series.values, X, seen, _form_of(y, series))
    history.check_covariates(n, timeline)
    return history, timeline


def _wanted_covariates(y: Any, X: Any, adapter: Adapter) -> list[Any] | None:
    """Return the columns to give the model: [] for none, and None for whatever X holds."""
    wanted = adapter.needs.covariates
    if X is not None and wanted == []:
        raise ValueError("The model was trained without covariates, so it would ignore X. Leave X out.")
    if wanted is None and X is None and is_long(y) and asks_for_covariates(adapter):
        return [name for name in y.columns if name not in (SERIES, TIME, TRUTH)] or None
    return wanted


def _form_of(y: Any, series: SeriesRows) -> Form:
    if isinstance(as_pandas(y), pd.Series):
        return "series"
    if series.indexed:
        return "frame"
    return "array"
