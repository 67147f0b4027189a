"""The pooled model of a version 1 panel, which cannot be fitted. A panel keeps it until it has paths for a new one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arguments import Array
from ..conformal.models.pool.paths import Paths
from ..conformal.models.rows.model import RegionModel
from ..conformal.radius.rank import conformal_radius
from ..conformal.radius.tracker import memory
from ..geometry.batch import EllipsoidBatch
from ..inputs.layout import Focus
from ..inputs.rows import RowInputs

LOOKBACK = 104
UNIT_HALF_LIFE = 16
KEPT_ROUNDS = 4  # of scores, as in version 1
TAKEOVER_PATHS = 200  # from which new pools serve better


@dataclass(frozen=True, eq=False)
class Version1PanelModel:
    model: RegionModel
    season: int | None
    scores: Array

    def ellipsoids(self, paths: Paths, focus: Focus | None, level: float) -> EllipsoidBatch:
        rows = max(LOOKBACK, 2 * (self.season or 0))
        windows = pd.DataFrame(paths.padded(rows).history[:, -rows:]).ffill(axis=1).to_numpy()
        last, unit, features = _describe(windows, paths.forecasts.shape[1], self.season)
        units = self.model.ellipsoids(RowInputs((paths.forecasts - last) / unit, pd.DataFrame(features), None))
        units = replace(units, center=last + unit * units.center, scale=unit * units.scale)
        if focus is not None:
            units = units.transform(focus.weights)
        return units.stretched(conformal_radius(self.scores, level))

    def having_scored(self, scores: Array, level: float) -> Version1PanelModel:
        kept = max(memory(level), len(self.scores), KEPT_ROUNDS * len(scores))
        return replace(self, scores=np.r_[self.scores, scores][-kept:])

    def gives_way_to(self, n_paths: int) -> bool:
        return n_paths >= TAKEOVER_PATHS


def _describe(windows: Array, horizon: int, season: int | None) -> tuple[Array, Array, Array]:
    def moves(lag: int, half_life: float) -> Array:
        sizes = np.abs(windows[:, lag:] - windows[:, :-lag])
        weights = 0.5 ** (np.arange(sizes.shape[1])[::-1] / half_life)
        with np.errstate(invalid="ignore"):  # NaN for a series that is shorter than the lag
            return np.nan_to_num(sizes) @ weights / (~np.isnan(sizes) @ weights)

    last = windows[:, -1]
    level = np.nanmean(np.abs(windows), axis=1)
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
