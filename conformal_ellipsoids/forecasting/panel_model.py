"""A panel's model with what it reads, as a value: it turns places into forecasts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arguments import Array, listing
from ..caution import ModelWarning, warn
from ..conformal.panel.state import PanelState
from ..inputs.forecast_log import Forecasts
from ..inputs.long_table import CUTOFF, SERIES, TIME, TRUTH, LongTable
from ..inputs.panel import Panel
from ..inputs.panel_covariates import PanelCovariates
from ..inputs.windows import Windows
from .adapters.calls import ForecastError
from .adapters.model_input import PanelInput
from .adapters.options import asks_for_covariates
from .adapters.panel_adapter import PanelAdapter
from .chunks import forecast_panel
from .self_check import checked_on_panel


@dataclass(frozen=True, eq=False)
class PanelModel:
    adapter: PanelAdapter
    period: int | None  # the steps between refits
    n_jobs: int | None
    covariates: PanelCovariates | None = None
    refits: dict[int, PanelAdapter] = field(
        default_factory=dict
    )  # the latest of a global model, by its first unseen step

    @property
    def lookback(self) -> int:
        """How many rows of each series must be kept."""
        return 2**40 if self.period is not None or self.adapter.needs.lookback is None else self.adapter.needs.lookback

    def with_covariates(self, tables: list[LongTable], panel: Panel, ignored: list[Any]) -> PanelModel:
        """Take in the covariates of these frames: the series, and then any X."""
        covariates, adapter = self.covariates, self.adapter
        wanted = adapter.needs.covariates if covariates is None else list(covariates.table)
        if wanted is None:
            source = tables[-1].frame if len(tables) > 1 or asks_for_covariates(adapter) else ()
            wanted = [name for name in source if name not in (SERIES, TIME, CUTOFF, TRUTH, *ignored)]
        elif not wanted and not adapter.static_columns and tables[-1].name == "X":
            raise ValueError("The model takes no covariates, so it would ignore X. Leave X out.")
        if covariates is None and (lacking := [name for name in wanted if not any(name in t.frame for t in tables)]):
            raise ValueError(f"The model needs the covariates {listing(lacking)}. Add them to y, or pass them as X.")
        wanted = list(dict.fromkeys([*wanted, *(name for name in adapter.static_columns if name != SERIES)]))
        for table in tables:
            if columns := [name for name in wanted if name in table.frame]:
                new = PanelCovariates.read(table, columns, panel)
                covariates = new if covariates is None else covariates.merged(new)
        if covariates is not None:
            covariates = replace(
                covariates, table=covariates.table[[name for name in wanted if name in covariates.table]]
            )
        return replace(self, covariates=covariates)

    def trimmed(self, panel: Panel) -> PanelModel:
        return replace(
            self, covariates=self.covariates and self.covariates.take(np.arange(len(panel.ids)), panel.firsts)
        )

    def trained(self, panel: Panel, rows: Array, seed: int) -> PanelModel:
        """Return the model itself, or a copy on these first rows of each series if it is global and unfitted."""
        if self.adapter.training.is_fitted or self.adapter.is_local or self.period is not None:
            return self
        data = PanelInput(panel.filled(), self.covariates)
        return replace(self, adapter=self.adapter.refitted_on_panel(data, np.minimum(rows, panel.lengths), seed))

    def checked(self, panel: Panel, horizon: int) -> PanelModel:
        """Return the model whose batched route has proved to be the library's plain one, or else takes that."""
        if self.period is not None:
            return self
        return replace(
            self, adapter=checked_on_panel(self.adapter, PanelInput(panel.filled(), self.covariates), horizon)
        )

    def windows(self, state: PanelState, series: Array, rows: Array, remembers: bool = False) -> Windows:
        """Return the forecasts from these places. A series that the model fails on is named, and left out."""
        panel, reach = state.panel, state.gap + state.horizon
        steps = panel.firsts[series] + rows
        error: Exception | None = None
        is_served = np.ones(len(series), dtype=bool)
        if self.covariates is not None and set(self.covariates.table) - set(self.adapter.static_columns):
            is_served = steps + reach <= self.covariates.reach(series)
            error = ForecastError(
                f"The covariates {listing(self.covariates.table)} end too soon. Pass the next rows as X."
            )
        found = Forecasts(np.full((len(series), reach, 1), np.nan))
        if is_served.any():
            served, failure = self._forecast(state, series[is_served], rows[is_served], remembers)
            order = np.argsort(np.r_[np.flatnonzero(is_served), np.flatnonzero(~is_served)])
            found, error = (
                Forecasts.concatenate([served, found.take(~is_served)]).take(order),
                failure or (None if is_served.all() else error),
            )
        windows = Windows(series, steps + state.gap, *found.take(np.s_[:, state.gap :, 0]))
        if not windows.is_finite.all():
            failed = np.unique(series[~windows.is_finite])
            cause = "Its forecasts are missing or infinite." if error is None else str(error)
            message = f"The model gave no forecast for the series {listing(panel.ids[failed])}"
            if not windows.is_finite.any():
                advice = " It works with more history: raise min_history." if self._works_later(state, rows) else ""
                raise ForecastError(f"{message}. {cause}{advice}") from error
            warn(ModelWarning, f"{message}, which are skipped there. {cause}")
        return windows.take(windows.is_finite)

    def _works_later(self, state: PanelState, rows: Array) -> bool:
        longest = np.array([state.panel.lengths.argmax()])
        latest = state.panel.lengths[longest] - state.gap - state.horizon
        return bool(
            latest[0] > rows.min() and np.isfinite(self._forecast(state, longest, latest, False)[0].values).all()
        )

    def _forecast(
        self, state: PanelState, series: Array, rows: Array, remembers: bool
    ) -> tuple[Forecasts, Exception | None]:
        panel, reach = state.panel, state.gap + state.horizon
        data = PanelInput(panel.filled(), self.covariates)
        if self.period is None or self.adapter.is_local:
            return forecast_panel(self.adapter, data, series, rows, reach, self.period, self.n_jobs)
        anchors, parts = (panel.firsts[series] + rows) // self.period * self.period, []
        for anchor in np.unique(anchors).tolist():
            training = (anchor - panel.firsts).clip(0, panel.lengths)
            adapter = self.refits.get(anchor) or self.adapter.refitted_on_panel(data, training, state.settings.seed)
            if remembers:
                self.refits.clear()
                self.refits[anchor] = adapter
            own = anchors == anchor
            parts.append(forecast_panel(adapter, data, series[own], rows[own], reach, None, self.n_jobs))
        found, errors = zip(*parts, strict=True)
        order = np.argsort(np.argsort(anchors, kind="stable"))
        return Forecasts.concatenate(found).take(order), next(filter(None, errors), None)
