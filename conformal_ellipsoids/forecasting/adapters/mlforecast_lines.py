"""Histories and futures in the long layout, as mlforecast takes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.panel import runs
from .model_input import ModelInput, PanelInput


@dataclass(frozen=True, eq=False)
class Lines:
    """Stretches of rows in the long layout. Line i belongs to stretch owners[i], of the series names[owners[i]]."""

    names: pd.Index
    owners: Array
    times: pd.Index
    X: pd.DataFrame | None
    values: Array | None = None


def wide_history(past: ModelInput, starts: Array, stops: Array) -> Lines:
    """Return these stretches of rows. Stretch i is of series i modulo their number."""
    series = np.arange(len(stops)) % len(past.names)
    rows = runs(starts, stops - starts)
    lines = wide_future(past, starts, stops)
    return replace(lines, values=past.values[rows, series[lines.owners]])


def wide_future(past: ModelInput, starts: Array, stops: Array) -> Lines:
    """Return the same with only times and covariates."""
    series = np.arange(len(stops)) % len(past.names)
    rows = runs(starts, stops - starts)
    owners = np.repeat(np.arange(len(stops)), stops - starts)
    return Lines(past.names[series], owners, past.index[rows], past.own_covariates(rows, series[owners]))


def whole_history(past: ModelInput, stop: int) -> Lines:
    """Return all rows of each series before `stop`."""
    stops = np.full(len(past.names), stop)
    return wide_history(past, np.zeros_like(stops), stops)


def panel_history(data: PanelInput, series: Array, starts: Array, stops: Array) -> Lines:
    """Return these stretches of rows of a panel's series."""
    values = data.panel.values[runs(data.panel.offsets[series] + starts, stops - starts)]
    return Lines(data.panel.ids[series], *data.cells(series, starts, stops), values)


def on_business_days(future: Lines, last_times: pd.Index, horizon: int, freq: Any) -> Lines:
    """Return the lines on the next business days, where a model that knows no holidays looks for covariates.

    With any other `freq` they stay as they are.
    """
    if freq == "B":
        freq = pd.offsets.BusinessDay()
    if not isinstance(freq, pd.offsets.BusinessDay):
        return future
    by_step = [last_times + freq * (lead + 1) for lead in range(horizon)]
    order = np.arange(len(future.times)).reshape(horizon, -1).T.ravel()
    return replace(future, times=by_step[0].append(by_step[1:])[order])
