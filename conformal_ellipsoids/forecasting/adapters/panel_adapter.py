"""What an adapter adds to serve a panel, whose series are forecast apart."""

from __future__ import annotations

from typing import Any

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter
from .calls import checked_forecast
from .model_input import PanelInput


class PanelAdapter(Adapter):
    """The adapter of a model that can forecast one series without the others that it was trained on."""

    is_local = False  # whether it holds a fit for each series, rather than one for all
    fits_new_series = False  # whether it fits a series that it does not know, and so may be unfitted
    needs_all_series = False  # whether it must be given all series of one time together
    static_columns: tuple[Any, ...] = ()  # those of a long frame that it reads for a series that it does not know

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        """Return the forecasts (n, horizon, 1) from these places, which are in order of series and then of row."""
        found = []
        for past, own in data.each(series, horizon):
            found.append(checked_forecast(self.for_series(past.names[0]), past, rows[own], horizon))
        return Forecasts.concatenate(found)

    def for_series(self, name: Any) -> Adapter:
        """Return the adapter that serves one series."""
        return self

    def panel_min_history(self) -> int:
        """Return the fewest rows from which it can forecast one series."""
        return self.needs.min_history

    def refitted_on_panel(self, data: PanelInput, rows: Array, seed: int) -> PanelAdapter:
        """Return the adapter of a copy of a global model, trained on this many rows of each series."""
        raise ValueError(
            f"A {type(self.model).__name__} cannot be trained on a panel here. Fit it, and leave out refit_every."
        )
