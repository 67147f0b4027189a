"""The rows and covariates that a wrapped model forecasts from, and where its training ended among them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing
from ..inputs.covariates import read_covariates
from ..inputs.labels import Targets, match_labels
from ..inputs.series import SeriesRows
from ..inputs.timeline import Timeline, as_time, time_listing
from .adapters.adapter import Adapter, ModelInput, TrainingRows


@dataclass(frozen=True, eq=False)
class KeptHistory:
    """The series and the covariates from tick `first` on. The covariates may run into the future."""

    first: int
    values: Array  # (n, k)
    X: pd.DataFrame | None
    seen: int  # the first tick after the model's training rows
    form: str

    @property
    def now(self) -> int:
        return self.first + len(self.values)

    def reach(self, horizon: int) -> int:
        """Return the last origin that can be forecast: its whole path needs covariates."""
        return self.now if self.X is None else min(self.now, self.first + len(self.X) - horizon)

    def extended(self, rows: Array, X: Any, timeline: Timeline, indexed: bool) -> KeptHistory:
        """Return the history with new covariates and rows. `timeline` ends before those rows."""
        if X is not None and self.X is None:
            raise ValueError(
                "The forecaster was calibrated without covariates. Leave out X, or pass it to conformalize too."
            )
        table = self.X
        if X is not None and table is not None:
            new, n = read_covariates(X, list(table.columns), timeline if indexed else None, 0), len(self.values)
            table = pd.concat(
                [part for part in (table.iloc[:n], new, table.iloc[n + len(new) :]) if len(part)] or [table],
                ignore_index=True,
            )
        history = replace(self, values=np.concatenate([self.values, rows]), X=table)
        history.check_covariates(history.now, timeline.advanced(len(rows)))
        return history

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
        return replace(self, first=self.first + cut, values=self.values[cut:], X=X)

    def past(self, adapter: Adapter, names: pd.Index, timeline: Timeline, horizon: int) -> ModelInput:
        """Return the history as `adapter` takes it."""
        order, n = model_columns(adapter, names), len(self.values)
        index = timeline.labels(-n, horizon if self.X is None else len(self.X) - n)
        names = names if adapter.names is None else pd.Index(adapter.names)
        return ModelInput(
            self.values[:, order],
            names,
            index,
            None if self.X is None else self.X.set_axis(index),
            self.seen - self.first,
            self.form,
        )


def model_columns(adapter: Adapter, names: pd.Index) -> Array:
    """Return where each of the model's series stands among `names`."""
    positions = np.arange(len(names))
    if adapter.names is None or len(adapter.names) == len(names) == 1:
        return positions
    return positions[match_labels(names.map(str), pd.Index(adapter.names).map(str), "y", "column")]


def for_model(series: SeriesRows, adapter: Adapter) -> SeriesRows:
    """Return the model's own series, in the order of y, and named after the model's if y has no names."""
    if not series.targets.named and adapter.names is not None:
        if len(adapter.names) != series.targets.dimension:
            raise ValueError(
                f"y has {counted(series.targets.dimension, 'column')} for the model's series "
                f"{listing(adapter.names)}. Give one each."
            )
        return series._replace(targets=Targets(pd.Index(adapter.names)))
    keep = np.sort(model_columns(adapter, series.targets.names))
    return series._replace(values=series.values[:, keep], targets=series.targets.take(keep))


def training_end(training: TrainingRows, series: SeriesRows, order: Array) -> int | None:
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


def first_origin(start: Any, seen: int | None, series: SeriesRows, adapter: Adapter) -> int:
    """Return the position of the first row to forecast."""
    n = len(series.values)
    labels = series.timeline.labels(-n, 1)
    if start is None:
        if seen is None:
            raise ValueError(
                "The model does not tell where its training ended. Pass start=, the position or the time of the first "
                "row that it has not seen."
            )
        position = max(seen, adapter.min_history)
    elif isinstance(start, Integral) and not isinstance(start, bool):
        position = int(start) + (n if int(start) < 0 else 0)
    else:
        position = int(labels.searchsorted(as_time(start, labels, "start")))
    if seen is not None and position < seen:
        raise ValueError(
            f"start={start!r} is among the rows that the model was trained on, whose residuals are too small. Its "
            f"first unseen row is at position {seen}: start there, or leave start out."
        )
    if not min(1, adapter.min_history) <= position < n:
        cause = (
            "The model was trained on all of y" if start is None else f"start={start!r} is not within the {n} rows of y"
        )
        raise ValueError(f"{cause}. Calibration needs rows that the model has not seen, with some history before them.")
    return position
