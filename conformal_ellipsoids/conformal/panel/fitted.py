"""What `PanelCalibrator` and `PanelForecaster` share: fitted attributes, issuing regions, and the route to Dask."""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ...arguments import Array, check_share
from ...geometry.regions import Regions, parts_of
from ...inputs.calendars import time_listing
from ...inputs.long_table import SERIES, LongTable, own_names, with_usual_names
from ...inputs.panel import Panel
from ...inputs.windows import Windows
from ..backtest import Backtest
from ..fitted import Fitted
from ..models.pool.features import own_units
from ..radius.rank import conformal_radius
from .partitioned import PartitionedRegions, Partitions, is_partitioned
from .state import PanelState, holdout_clock, sample_limit

EARLY_SHARE = 0.02  # of a backtest's regions may start early, as when a series' last row is missing, without a warning


class CalibratedPanel(Fitted[PanelState]):
    """After a calibration on Dask frames, the state holds only the sampled series, and `_partitions` all the rows."""

    groups: str | None
    id_col: str
    _partitions: list[Partitions] | None = None

    @property
    def conformity_scores_(self) -> Array:
        """The held-out scores of the latest paths, of all series."""
        return self._fitted.scores

    @property
    def radius_(self) -> float:
        """The radius of the next regions, on the scale of the scores, before it is evened out over kinds of series."""
        state = self._fitted
        return conformal_radius(state.scores, state.settings.level) * state.stretch

    def _add_rows(self, rows: pd.DataFrame) -> None:
        """Take in rows, which may revise earlier ones, and learn nothing."""
        raise NotImplementedError

    def _serve(self, inputs: list[Any], level: float | None) -> Regions | None:
        """Return `predict_region` of these frames, or None if they ask for nothing."""
        raise NotImplementedError

    def _table(self, frame: Any, name: str, model_names: dict[Any, str] | None = None) -> LongTable:
        return LongTable.of(with_usual_names(frame, own_names(self) or model_names), name)

    def _grouped(self, state: PanelState, tables: list[LongTable], required: bool = False) -> PanelState:
        tables = [table for table in tables if self.groups is not None and self.groups in table.frame]
        if required and self.groups is not None and not tables:
            raise ValueError(f"groups names the column {self.groups!r}, which the data lack. Add it.")
        for table in tables:
            state = state.with_groups(table.frame[self.groups].groupby(table.series.to_numpy()).last().dropna())
        return state

    def _issue(
        self, state: PanelState, windows: Windows, clock: Array | None, level: float | None
    ) -> tuple[PanelState, Regions]:
        level = state.settings.level if level is None else check_share(level, "confidence_level")
        state, regions = state.issue(windows, clock, level)
        parts = parts_of(regions)
        return state, replace(parts, layout=replace(parts.layout, own_names=own_names(self))).regions()

    def _backtest(self, state: PanelState, windows: Windows, level: float | None) -> Backtest:
        seen = self._fitted.panel
        regions = self._issue(state, windows, holdout_clock(seen, state.panel), level)[1]
        # Whole numbers need not be one calendar for all series, so only dates can tell.
        if seen.timeline.is_dated and (early := windows.origins < self._calibration_end()).mean() > EARLY_SHARE:
            warnings.warn(
                f"{early.sum():,} of the {len(windows):,} regions start before the calibration's end, "
                f"{time_listing(seen.times(np.array([self._calibration_end() - 1])))}, so they draw on later rows of "
                "other series and may flatter the coverage. Start the holdout at the same date in all series.",
                stacklevel=3,
            )
        return Backtest(regions, state.panel.around(windows.series, windows.origins, 0, state.horizon)[:, :, None])

    def _calibration_end(self) -> int:
        return int(self._fitted.last_origins.max()) + self._fitted.horizon

    def _conformalize_sample(self, frames: list[Any], **options: Any) -> Self:
        """Calibrate on the series that a calibration in memory would learn from."""
        parts = [None if frame is None else Partitions.of(frame, self.id_col) for frame in frames]
        limit = sample_limit(np.unique(np.concatenate([hashes for part in parts if part for hashes in part.hashes])))
        self.conformalize(*(part and part.sample(limit) for part in parts), **options)  # type: ignore[attr-defined]
        self._partitions = [part for part in parts if part]
        return self

    def _predict_partitions(self, inputs: list[Any], new_rows: Any, level: float | None) -> Any:
        rows = [*(self._partitions or []), *([] if new_rows is None else [Partitions.of(new_rows, self.id_col)])]
        parts = [None if frame is None else Partitions.of(frame, self.id_col) for frame in inputs]
        local, limit = self._local(), self._fitted.sample_limit
        if new_rows is not None and len(sample := rows[-1].sample(limit)):
            local.update(sample)
        worker = local._local()
        if self._partitions is not None:
            worker._forget_series()
        worker._state = replace(worker._state, settings=replace(worker._state.settings, adaptive=False), pending=())
        samples = [part and part.sample(limit) for part in parts]
        example = local._serve(samples, level)  # so that `update` can score the sample's regions
        vars(self).update(vars(local), _partitions=rows if self._partitions is not None else None)
        return PartitionedRegions(worker._serve_partition, parts, rows, level, example and example[:1])

    def _update_partitions(self, new_rows: Any, revise: bool) -> Self:
        part, local = Partitions.of(new_rows, self.id_col), self._local()
        if len(sample := part.sample(self._fitted.sample_limit)):
            local.update(sample, revise=revise)
        vars(self).update(vars(local), _partitions=[*(self._partitions or []), part])
        return self

    def _in_sample(self, frame: Any) -> Any:
        if self._partitions is None and not is_partitioned(frame):
            return frame
        return Partitions.of(frame, self.id_col).sample(self._fitted.sample_limit)

    def _local(self) -> Any:
        local = copy.copy(self)
        local._partitions = None
        return local

    def _forget_series(self) -> None:
        state, nothing = self._fitted, np.zeros(0, dtype=int)
        self._state = replace(state, panel=Panel.empty(state.panel.timeline), groups=nothing, last_origins=nothing)

    def _serve_partition(self, inputs: list[Any], rows: list[pd.DataFrame], level: float | None) -> Regions | None:
        """Return the regions of one partition, on a worker. Later rows revise earlier ones."""
        local = self._local()
        for each in rows:
            if len(each):
                local._add_rows(each)
        return local._serve(inputs, level)


def pooled_residuals(calibrated: CalibratedPanel, regions: Regions) -> tuple[Array, Array]:
    """Return the kept paths' residuals, each in its own unit, and the units (n, 1) of these regions' series."""
    state = calibrated._fitted
    if state.paths is None:
        raise ValueError("A panel from a version 1 file has no residuals to compare on. Call conformalize again.")
    units = own_units(state.paths)
    typical = np.nanmedian(np.r_[units, 1.0])
    residuals = (state.paths.truth - state.paths.forecasts) / np.nan_to_num(units, nan=typical)[:, None]
    residuals = np.random.default_rng(0).permutation(residuals[~np.isnan(residuals).any(axis=1)])
    latest = pd.Series(units).groupby(state.panel.ids[state.paths.series].to_numpy()).last()
    asked = latest.reindex(regions.index.get_level_values(SERIES)).fillna(typical).to_numpy()[:, None]
    return state.focus.apply(residuals) if state.focus else residuals, asked


def panel_ids(calibrated: CalibratedPanel) -> pd.Index:
    return calibrated._fitted.panel.ids
