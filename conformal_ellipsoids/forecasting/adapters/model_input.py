"""The rows that an adapter is given: of a few series on one index, or of a panel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.panel import Panel, runs
from ...inputs.panel_covariates import PanelCovariates

TAIL_ROWS = 3  # of the training rows: enough to find their end among rows without times


@dataclass(frozen=True, eq=False)
class ModelInput:
    """The rows that forecasts may draw on. An origin is a position: its forecast may read `values[:origin]`."""

    values: Array  # (n, k)
    names: pd.Index
    index: pd.Index  # runs on to the end of the last forecast
    X: pd.DataFrame | None  # on `index`
    seen: int  # the position of the first row after the model's training rows; it may be negative
    form: str  # how the user holds the series: "frame", "series" or "array"
    horizon: int = 1  # for a model that must know it to be trained

    def frame(self, start: int, stop: int) -> pd.DataFrame:
        return pd.DataFrame(self.values[start:stop], self.index[start:stop], self.names, copy=True)

    def before(self, origin: int) -> ModelInput:
        return replace(self, values=self.values[:origin])

    def covariates(self, start: int, stop: int) -> pd.DataFrame | None:
        return None if self.X is None else self.X.iloc[start:stop].copy()

    def exog(self, start: int, stop: int) -> Array | None:
        return None if self.X is None else self.X.iloc[start:stop].to_numpy(dtype=float)

    def own_covariates(self, rows: Array, series: Array) -> pd.DataFrame | None:
        """Return the covariates of these pairs of row and series."""
        if self.X is None or not self.is_by_series:
            return None if self.X is None else self.X.iloc[rows].reset_index(drop=True)
        stacked = pd.concat([self.X[name] for name in self.names], ignore_index=True)
        return stacked.iloc[series * len(self.X) + rows].reset_index(drop=True)

    @property
    def is_by_series(self) -> bool:
        """Whether each series has covariates of its own. The columns of X are then (series, covariate)."""
        return self.X is not None and self.X.columns.nlevels == 2

    def column(self, position: int) -> ModelInput:
        """Return one series, with its own covariates."""
        X = self.X[self.names[position]] if self.X is not None and self.is_by_series else self.X
        return replace(self, values=self.values[:, [position]], names=self.names[[position]], X=X)


@dataclass(frozen=True, eq=False)
class PanelInput:
    """The rows of a panel that forecasts may draw on, with no gaps. A place is a series and a number of its rows."""

    panel: Panel
    covariates: PanelCovariates | None

    def take(self, series: Array) -> PanelInput:
        covariates = self.covariates and self.covariates.take(series, self.panel.firsts[series])
        return PanelInput(self.panel.take(series), covariates)

    def cells(self, series: Array, starts: Array, stops: Array) -> tuple[Array, pd.Index, pd.DataFrame | None]:
        """Return, for each line of these stretches of rows, its stretch, its time and its covariates."""
        owners, steps = (
            np.repeat(np.arange(len(series)), stops - starts),
            runs(self.panel.firsts[series] + starts, stops - starts),
        )
        return owners, self.panel.times(steps), self.covariates and self.covariates.at(series[owners], steps)

    def one(self, i: int, horizon: int, labels: pd.Index) -> ModelInput:
        """Return one series. `labels` are the times from its first row on."""
        values = self.panel.values[self.panel.offsets[i] : self.panel.offsets[i + 1], None]
        index, X = labels[: len(values) + horizon], None
        if self.covariates is not None:
            X = self.covariates.at(np.full(len(index), i), self.panel.firsts[i] + np.arange(len(index))).set_axis(index)
        return ModelInput(values, self.panel.ids[i : i + 1], index, X, 0, "series")

    def each(self, series: Array, horizon: int) -> Iterator[tuple[ModelInput, slice]]:
        """Yield each of these sorted series once, with where it stands among them."""
        first = int(self.panel.firsts.min())
        labels = self.panel.timeline.labels(first, int(self.panel.ends.max()) + horizon)
        for start, stop in pairwise(np.flatnonzero(np.diff(series, prepend=-1, append=-1))):
            yield (
                self.one(series[start], horizon, labels[self.panel.firsts[series[start]] - first :]),
                slice(start, stop),
            )
