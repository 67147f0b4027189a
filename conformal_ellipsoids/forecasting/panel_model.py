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
from .chunks import Attempt, forecast_panel
from .self_check import checked_on_panel

ALL_ROWS = 2**40  # a lookback longer than any series, which int64 steps can still be reduced by


@dataclass(frozen=True, eq=False)
class PanelModel:
    """A panel's adapter, its covariates and its schedule of refits."""

    adapter: PanelAdapter
    period: int | None  # the steps between refits
    n_jobs: int | None
    covariates: PanelCovariates | None = None
    # A global model's latest refit, by the first step that it has not seen.
    refits: dict[int, PanelAdapter] = field(default_factory=dict)

    @property
    def is_refitted(self) -> bool:
        return self.period is not None

    @property
    def lookback(self) -> int:
        """How many rows of each series must be kept."""
        if self.is_refitted or self.adapter.needs.lookback is None:
            return ALL_ROWS
        return self.adapter.needs.lookback

    def with_covariates(self, tables: list[LongTable], panel: Panel, ignored: list[Any]) -> PanelModel:
        """Return the model with the covariates that these tables hold: the series' own, and then any X."""
        static = [name for name in self.adapter.static_columns if name != SERIES]
        wanted = list(dict.fromkeys(self._wanted_covariates(tables, ignored) + static))
        covariates = self.covariates
        for table in tables:
            columns = [name for name in wanted if name in table.frame]
            if columns:
                new = PanelCovariates.read(table, columns, panel)
                covariates = new if covariates is None else covariates.merged(new)
        if covariates is None:
            return self
        in_order = [name for name in wanted if name in covariates.table]
        return replace(self, covariates=replace(covariates, table=covariates.table[in_order]))

    def _wanted_covariates(self, tables: list[LongTable], ignored: list[Any]) -> list[Any]:
        """Return the columns that the model reads: those so far, those that it names, or else those on offer."""
        if self.covariates is not None:
            wanted = list(self.covariates.table)
        elif self.adapter.needs.covariates is not None:
            wanted = list(self.adapter.needs.covariates)
        elif len(tables) > 1 or asks_for_covariates(self.adapter):
            return [name for name in tables[-1].frame if name not in (SERIES, TIME, CUTOFF, TRUTH, *ignored)]
        else:
            return []
        if not wanted and not self.adapter.static_columns and tables[-1].name == "X":
            raise ValueError("The model takes no covariates, so it would ignore X. Leave X out.")
        lacking = [name for name in wanted if not any(name in table.frame for table in tables)]
        if lacking and self.covariates is None:
            raise ValueError(f"The model needs the covariates {listing(lacking)}. Add them to y, or pass them as X.")
        return wanted

    def trimmed(self, panel: Panel) -> PanelModel:
        """Return the model without the covariates from before the panel's first rows."""
        if self.covariates is None:
            return self
        return replace(self, covariates=self.covariates.take(np.arange(len(panel.ids)), panel.firsts))

    def trained(self, panel: Panel, rows: Array, seed: int) -> PanelModel:
        """Return the model itself, or a copy on these first rows of each series if it is global and unfitted."""
        if self.adapter.training.is_fitted or self.adapter.is_local or self.is_refitted:
            return self
        adapter = self.adapter.refitted_on_panel(self._input(panel), np.minimum(rows, panel.lengths), seed)
        return replace(self, adapter=adapter)

    def checked(self, panel: Panel, horizon: int) -> PanelModel:
        """Return the model once it has passed its checks, on the plain route if the fast one gives other numbers."""
        if self.is_refitted:
            return self
        return replace(self, adapter=checked_on_panel(self.adapter, self._input(panel), horizon))

    def windows(self, state: PanelState, series: Array, rows: Array, keeps_refit: bool = False) -> Windows:
        """Return the forecasts from these places. A series that the model fails on is named, and left out.

        With `keeps_refit`, a global model's last refit is kept for the next call.
        """
        forecasts, error = self._forecast_where_possible(state, series, rows, keeps_refit)
        first_steps = state.panel.firsts[series] + rows + state.gap
        windows = Windows(series, first_steps, *forecasts.take(np.s_[:, state.gap :, 0]))
        if not windows.is_finite.all():
            self._report_failures(state, windows, rows, error)
        return windows.take(windows.is_finite)

    def _input(self, panel: Panel) -> PanelInput:
        return PanelInput(panel.filled(), self.covariates)

    def _forecast_where_possible(self, state: PanelState, series: Array, rows: Array, keeps_refit: bool) -> Attempt:
        """Return the forecasts from these places, with NaN where the covariates end within the path."""
        max_lead = state.gap + state.horizon
        is_possible = np.ones(len(series), dtype=bool)
        error = None
        if self.covariates is not None and set(self.covariates.table) - set(self.adapter.static_columns):
            is_possible = state.panel.firsts[series] + rows + max_lead <= self.covariates.known_until(series)
            if not is_possible.all():
                names = listing(self.covariates.table)
                error = ForecastError(f"The covariates {names} end too soon. Pass the next rows as X.")
        possible = np.flatnonzero(is_possible)
        others = np.flatnonzero(~is_possible)
        unserved = Attempt(Forecasts(np.full((len(others), max_lead, 1), np.nan)), error)
        if not len(possible):
            return unserved
        served = self._forecast(state, series[possible], rows[possible], keeps_refit)
        return Attempt.concatenate([served, unserved]).take(np.argsort(np.r_[possible, others]))

    def _report_failures(self, state: PanelState, windows: Windows, rows: Array, error: Exception | None) -> None:
        """Warn of the series without a forecast, or raise if no series has one."""
        failed = np.unique(windows.series[~windows.is_finite])
        message = f"The model gave no forecast for the series {listing(state.panel.ids[failed])}"
        cause = "Its forecasts are missing or infinite." if error is None else str(error)
        if windows.is_finite.any():
            warn(ModelWarning, f"{message}, which are skipped there. {cause}")
            return
        if self._works_later(state, rows):
            cause += " It works with more history: raise min_history."
        raise ForecastError(f"{message}. {cause}") from error

    def _works_later(self, state: PanelState, rows: Array) -> bool:
        """Return whether the model can forecast the longest series' last path, if that is later than some `rows`."""
        longest = np.array([state.panel.lengths.argmax()])
        latest = state.panel.lengths[longest] - state.gap - state.horizon
        if latest[0] <= rows.min():
            return False
        forecasts, _ = self._forecast(state, longest, latest, keeps_refit=False)
        return bool(np.isfinite(forecasts.values).all())

    def _forecast(self, state: PanelState, series: Array, rows: Array, keeps_refit: bool) -> Attempt:
        max_lead = state.gap + state.horizon
        data = self._input(state.panel)
        if self.period is None or self.adapter.is_local:
            return forecast_panel(self.adapter, data, series, rows, max_lead, self.period, self.n_jobs)
        last_refits = (state.panel.firsts[series] + rows) // self.period * self.period
        attempts = []
        for step in np.unique(last_refits).tolist():
            training_rows = (step - state.panel.firsts).clip(0, state.panel.lengths)
            adapter = self.refits.get(step) or self.adapter.refitted_on_panel(data, training_rows, state.settings.seed)
            if keeps_refit:
                self.refits.clear()
                self.refits[step] = adapter
            own = last_refits == step
            attempts.append(forecast_panel(adapter, data, series[own], rows[own], max_lead, None, self.n_jobs))
        by_refit = np.argsort(last_refits, kind="stable")
        return Attempt.concatenate(attempts).take(np.argsort(by_refit))
