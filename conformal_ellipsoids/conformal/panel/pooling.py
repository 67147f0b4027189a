"""Put every series' path in a unit of its own recent moves, so that one region model serves them all."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...arguments import Array
from ...geometry.batch import EllipsoidBatch
from ...inputs.panel import Panel
from ...inputs.rows import RowInputs
from ...threads import blocks
from ..model import RegionModel

LOOKBACK = 104
UNIT_HALF_LIFE = 16


@dataclass(frozen=True, eq=False)
class PooledPaths:
    """Forecasts as (value − last) / unit, with features that have no unit. All is known before each origin."""

    last: Array  # (n, 1)
    unit: Array  # (n, 1)
    inputs: RowInputs

    @classmethod
    def of(cls, panel: Panel, series: Array, rows: Array, forecasts: Array, season: int | None) -> PooledPaths:
        lookback, horizon = max(LOOKBACK, 2 * (season or 0)), forecasts.shape[1]
        parts = [
            _describe(panel.around(series[part], rows[part], -lookback, 0), horizon, season)
            for part in blocks(len(series), 2**21 // lookback)
        ]
        last, unit, features = (np.concatenate(each) for each in zip(*parts, strict=True))
        return cls(last, unit, RowInputs((forecasts - last) / unit, pd.DataFrame(features), None))

    def standardise(self, paths: Array) -> Array:
        return (paths - self.last) / self.unit

    def ellipsoids(self, model: RegionModel) -> EllipsoidBatch:
        """Return the ellipsoids of radius 1, in each series' own unit."""
        ellipsoids = model.ellipsoids(self.inputs)
        return replace(ellipsoids, center=self.last + self.unit * ellipsoids.center, scale=self.unit * ellipsoids.scale)


def _describe(windows: Array, horizon: int, season: int | None) -> tuple[Array, Array, Array]:
    def moves(lag: int, half_life: float) -> Array:
        sizes = np.abs(windows[:, lag:] - windows[:, :-lag])
        weights = 0.5 ** (np.arange(sizes.shape[1])[::-1] / half_life)
        with np.errstate(invalid="ignore"):  # NaN for a series that is shorter than the lag
            return np.nan_to_num(sizes) @ weights / (~np.isnan(sizes) @ weights)

    last, level = windows[:, -1], np.nanmean(np.abs(windows), axis=1)
    unit = 0.9 * moves(1, UNIT_HALF_LIFE) + 0.1 * moves(1, np.inf)
    unit = np.where(
        unit > 1e-12 * level, unit, np.where(level > 0, 0.01 * level, 1)
    )  # a flat series has no moves to go by
    sizes = [moves(1, half_life) for half_life in (1, 4, np.inf)] + [moves(min(horizon + 1, 26), 26), level]
    shifts = [last - windows[:, -1 - lag] for lag in (1, 2, 4, 13)] + [
        last - np.nanmean(windows[:, -lag:], axis=1) for lag in (8, LOOKBACK)
    ]
    if season is not None:
        before = windows[:, -season - 1 :][:, : horizon + 1]  # the same stretch, a season earlier
        sizes += [moves(season, 26), np.abs(np.diff(before, axis=1)).mean(axis=1)]
        shifts += list((before[:, np.unique(np.linspace(1, before.shape[1] - 1, 13).astype(int))] - before[:, :1]).T)
    features = [np.log(size / unit + 0.02) for size in sizes] + [shift / unit for shift in shifts]
    return last[:, None], unit[:, None], np.column_stack(features)
