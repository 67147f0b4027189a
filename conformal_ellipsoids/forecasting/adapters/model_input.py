"""The rows that an adapter is given: of a few series on one index, or of a panel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.panel import Panel, runs
from ...inputs.panel_covariates import PanelCovariates

TAIL_ROWS = 3  # of the training rows: enough to find their end among rows without times

Form: TypeAlias = Literal["frame", "series", "array"]
"""How the user holds the series, and so how a function gets its history."""


@dataclass(frozen=True, eq=False)
class ModelInput:
    """The rows that forecasts may draw on. An origin is a position: its forecast may read `values[:origin]`."""

    values: Array  # (n, k)
    names: pd.Index
    index: pd.Index  # runs on to the end of the last forecast
    X: pd.DataFrame | None  # on `index`
    seen: int  # the position of the first row after the model's training rows; it may be negative
    form: Form
    horizon: int = 1  # for a model that must know it to be trained

    def frame(self, start: int, stop: int) -> pd.DataFrame:
        return pd.DataFrame(self.values[start:stop], self.index[start:stop], self.names, copy=True)

    def before(self, origin: int) -> ModelInput:
        return replace(self, values=self.values[:origin])

    def covariates(self, start: int, stop: int) -> pd.DataFrame | None:
        """Return a copy of these rows of X."""
        if self.X is None:
            return None
        return self.X.iloc[start:stop].copy()

    def exog(self, start: int, stop: int) -> Array | None:
        """Return these rows of X as floats."""
        if self.X is None:
            return None
        return self.X.iloc[start:stop].to_numpy(dtype=float)

    def own_covariates(self, rows: Array, series: Array) -> pd.DataFrame | None:
        """Return the covariates of these pairs of row and series."""
        if self.X is None:
            return None
        if not self.is_by_series:
            return self.X.iloc[rows].reset_index(drop=True)
        stacked = pd.concat([self.X[name] for name in self.names], ignore_index=True)
        return stacked.iloc[series * len(self.X) + rows].reset_index(drop=True)

    @property
    def is_by_series(self) -> bool:
        """Whether each series has covariates of its own. The columns of X are then (series, covariate)."""
        return self.X is not None and self.X.columns.nlevels == 2

    @property
    def n_covariates(self) -> int:
        return 0 if self.X is None else self.X.shape[1]

    def column(self, position: int) -> ModelInput:
        """Return one series, with its own covariates."""
        X = self.X
        if X is not None and self.is_by_series:
            X = X[self.names[position]]
        return replace(self, values=self.values[:, [position]], names=self.names[[position]], X=X)


Place: TypeAlias = tuple[ModelInput, int]
"""Some series, and an origin among their rows."""


@dataclass(frozen=True, eq=False)
class PanelInput:
    """The rows of a panel that forecasts may draw on, with no gaps. A place is a series and a number of its rows."""

    panel: Panel
    covariates: PanelCovariates | None

    @property
    def n_covariates(self) -> int:
        return 0 if self.covariates is None else self.covariates.table.shape[1]

    def take(self, series: Array) -> PanelInput:
        covariates = self.covariates and self.covariates.take(series, self.panel.firsts[series])
        return PanelInput(self.panel.take(series), covariates)

    def cells(self, series: Array, starts: Array, stops: Array) -> tuple[Array, pd.Index, pd.DataFrame | None]:
        """Return the stretch, the time and the covariates of each row from `starts` to `stops` of these series."""
        owners = np.repeat(np.arange(len(series)), stops - starts)
        steps = runs(self.panel.firsts[series] + starts, stops - starts)
        return owners, self.panel.times(steps), self.covariates and self.covariates.at(series[owners], steps)

    def each(self, series: Array, horizon: int) -> Iterator[tuple[ModelInput, slice]]:
        """Yield each of these sorted series once, with the slice of `series` that names it."""
        first = int(self.panel.firsts.min())
        labels = self.panel.timeline.labels(first, int(self.panel.ends.max()) + horizon)
        for start, stop in pairwise(np.flatnonzero(np.diff(series, prepend=-1, append=-1))):
            i = series[start]
            yield self._one(i, horizon, labels[self.panel.firsts[i] - first :]), slice(start, stop)

    def places(self, series: Array, rows: Array, horizon: int) -> list[Place]:
        """Return a place for each of these pairs of series and row, which are sorted by series."""
        return [(past, row) for past, own in self.each(series, horizon) for row in rows[own].tolist()]

    def _one(self, i: int, horizon: int, labels: pd.Index) -> ModelInput:
        """Return one series. `labels` are the times from its first row on."""
        values = self.panel.values[self.panel.offsets[i] : self.panel.offsets[i + 1], None]
        index = labels[: len(values) + horizon]
        X = None
        if self.covariates is not None:
            steps = self.panel.firsts[i] + np.arange(len(index))
            X = self.covariates.at(np.full(len(index), i), steps).set_axis(index)
        return ModelInput(values, self.panel.ids[i : i + 1], index, X, 0, "series")
