"""One region for each series of a panel, around a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..arguments import Array, Seed, check_count, listing
from ..caution import InputWarning, warn
from ..conformal.backtest import Backtest
from ..conformal.panel.calibrator import PanelCalibrator
from ..conformal.panel.dask_route.gathering import joined_covariates
from ..conformal.panel.dask_route.partitions import HeldSeries, is_partitioned
from ..conformal.panel.dask_route.route import DaskRoute
from ..conformal.panel.issuing import grouped, issue, run_backtest
from ..conformal.panel.state import KEPT_PATHS, PanelState
from ..conformal.path_settings import path_settings
from ..geometry.regions import Regions
from ..inputs.absent_rows import with_rows
from ..inputs.aliases import AnyFrame, FocusSpec, ForecastModel, MissingInTime, Shape, Start
from ..inputs.groupings import Groupings
from ..inputs.limits import check_room
from ..inputs.long_table import LongTable, own_names
from ..inputs.panel import Panel, timeline_through
from ..inputs.panel_covariates import PanelCovariates, covariate_lines
from ..inputs.windows import Windows
from ..inputs.working_weeks import working_week
from ..wrapping import FromCalibrator, Wrapper
from .adapters import adapt_for_panel
from .adapters.calls import ForecastError
from .adapters.options import check_gap, model_freq, refit_period, require_fitted
from .panel_model import PanelModel
from .panel_origins import COSTLY_PATHS, WindowPlan, backtest_places
from .start import first_panel_origins

EVERY_SERIES = 2**62  # a limit on the sampled series' hashes that all of them are below


class PanelForecaster(DaskRoute, Wrapper[PanelState], BaseEstimator):
    """Wrap a forecaster of many series, and get a prediction region and prediction intervals for each series' path.

    A region is to hold all steps of one series simultaneously, and its `bands` are simultaneous or pointwise. Coverage
    is an average over series and origins, and is not promised for each series. `PanelCalibrator` gives the promise in
    full, the fitted attributes and the options not listed here. A series that the model fails on is named in a warning,
    and the rest are served.

    Args:
        model: A function (history, horizon) -> (horizon,), whose history is one series; a StatsForecast or
            MLForecast; a global model from darts or skforecast; a Chronos pipeline; or a scikit-learn regressor on
            `lags`. A function may return its quantiles as {level: (horizon,)}, and may be declared `batched`.
        horizon: The number of steps in a region.
        gap: The steps that are skipped between the last row and a region's first step.
        stride: The steps from one origin to the next. Past origins lie a whole number of strides before the end.
        forecast: The model to use, if a StatsForecast or MLForecast holds several.
        refit_every: Train a copy of the model again, on all rows so far, every this many origins. The model may then
            be unfitted, or fitted on all the rows.
        min_history: Series with fewer rows get no region, and a warning names them.
        support: "auto" lets bands, quantiles and scenarios keep to what each series has shown: whole numbers, no
            negative values, or long stays at one value. None turns that off.
        missing: "raise", or "drop" to accept gaps. The model then sees the last value before each, which is not scored.
            With "zero", an absent row means 0, from the series' first line up to the panel's latest time.
        n_jobs: joblib's workers for the forecasts. Results do not depend on it.
    """

    _model: PanelModel
    _calibrator_class = PanelCalibrator
    _no_forecasts = ForecastError

    conformity_scores_ = FromCalibrator[Array]()
    radius_ = FromCalibrator[float]()

    def __init__(
        self,
        model: ForecastModel,
        horizon: int = 1,
        confidence_level: float = 0.9,
        *,
        gap: int = 0,
        stride: int = 1,
        forecast: str | None = None,
        refit_every: int | None = None,
        min_history: int = 8,
        lags: int | None = None,
        shape: Shape = "auto",
        scale: Literal["auto"] | None = "auto",
        season_length: int | None = None,
        adaptive: bool = True,
        support: Literal["auto"] | None = "auto",
        focus: FocusSpec | None = None,
        groups: str | None = None,
        totals: Sequence[str | Sequence[str]] | None = None,
        missing: MissingInTime = "raise",
        freq: str | int | pd.DateOffset | None = None,
        id_col: str = "unique_id",
        time_col: str = "ds",
        target_col: str = "y",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.model = model
        self.horizon = horizon
        self.confidence_level = confidence_level
        self.gap = gap
        self.stride = stride
        self.forecast = forecast
        self.refit_every = refit_every
        self.min_history = min_history
        self.lags = lags
        self.shape = shape
        self.scale = scale
        self.season_length = season_length
        self.adaptive = adaptive
        self.support = support
        self.focus = focus
        self.groups = groups
        self.totals = totals
        self.missing = missing
        self.freq = freq
        self.id_col = id_col
        self.time_col = time_col
        self.target_col = target_col
        self.n_jobs = n_jobs
        self.random_state = random_state

    @property
    def model_(self) -> Any:
        """The model that forecasts: yours, or the copy that was trained for you."""
        self._fitted  # noqa: B018  (raises unless calibrated)
        return self._model.adapter.model

    @property
    def skipped_(self) -> pd.Index:
        """The series that get no region: those that are still too short, and those that are discontinued."""
        state = self._fitted
        return state.panel.ids[(state.panel.lengths < self._rows_needed(self._model)) | self._is_discontinued()]

    def conformalize(self, y: AnyFrame, start: Start | None = None, X: AnyFrame | None = None) -> Self:
        """Calibrate on the latest paths of each series. A second call starts afresh.

        Args:
            y: The long frame, with any covariates and static features as further columns.
            start: The first row that the model was not trained on: a time, or a position within each series, where
                -20 leaves the last 20 rows. Most models tell it. For a Chronos pipeline, the default is the
                latest 3,000 paths or so, after the first quarter of each series.
            X: More covariates, as far ahead as you have them: by `unique_id` and `ds`, or by `ds` for all series.
        """
        model = self._adapted(self.model)
        if is_partitioned(y):
            if model.adapter.needs_all_series:
                raise ValueError(
                    "On a Dask frame each series is forecast alone. Use a model that does not pool series, or pass "
                    "its forecasts to PanelCalibrator."
                )
            return self._conformalize_partitions([y], X, start=start)
        state, model = self._read(y, X, model)
        max_lead = state.gap + state.horizon
        unseen = first_panel_origins(start, state.panel, model.adapter.training, model.is_refitted)
        check_room(max_lead, int(state.panel.lengths.max()))
        model = model.trained(state.panel, unseen, state.settings.seed).checked(state.panel, max_lead)

        plan, windows = self._calibration_windows(state, model, unseen, start)
        self._keep(state.calibrated(windows), model)
        self._window_plan = plan
        self._deliveries = None
        self._warn_of_skipped()
        return self

    def predict_region(self, X: AnyFrame | None = None, *, confidence_level: float | None = None) -> Regions:
        """Return a region for the next `horizon` steps of each series, indexed by `unique_id` and `origin`.

        `X` holds covariates for those steps. The regions are scored when `update` brings their truth.
        """
        if self._deliveries is not None:
            return self._predict_partitions(confidence_level, X=X)
        state = self._fitted
        model = self._model
        if X is not None:
            model = model.with_covariates(self._covariate_tables(X, model), state.panel, self._grouping_columns)
        series = np.flatnonzero(~state.panel.ids.isin(self.skipped_))
        self._warn_of_skipped()
        windows = model.windows(state, series, state.panel.lengths[series], keeps_refit=True)
        state, regions = issue(state, windows, None, confidence_level, own_names(self))
        self._keep(state, model)
        return regions

    def update(self, new_rows: AnyFrame, X: AnyFrame | None = None, *, revise: bool = False) -> Self:
        """Add rows for any of the series, or for new ones. Rows already seen may differ only with `revise`."""
        if is_partitioned(new_rows) or self._deliveries is not None:
            return self._update_partitions(new_rows, X, revise)
        state, model = self._advanced(new_rows, X, "The new rows", revise)
        if revise:  # a kept refit may have been trained on the old values
            model = replace(model, refits={})
        self._keep(state.settled(state.panel.ends), model)
        return self

    def backtest(
        self,
        holdout: AnyFrame,
        X: AnyFrame | None = None,
        *,
        stride: int | None = None,
        confidence_level: float | None = None,
    ) -> Backtest:
        """Return the regions of a loop of `predict_region` and `update` with `stride` rows, and their truth.

        By default `stride` is the forecaster's. Dated series move together by date. With whole numbers as times, each
        moves from its own first holdout row. The forecaster is left unchanged. After a calibration on a Dask frame,
        the sampled series count.
        """
        before = self._fitted
        if stride is None:
            stride = before.settings.stride
        stride = check_count(stride, "stride")
        state, model = self._advanced(self._held_rows(holdout), X, "The holdout")
        max_lead = state.gap + state.horizon
        series, rows = backtest_places(before.panel, state.panel, self._rows_needed(model), max_lead, stride)
        return run_backtest(before, state, model.windows(state, series, rows), confidence_level, own_names(self))

    def replace_model(self, model: ForecastModel) -> Self:
        """Forecast with a retrained model from now on, and keep the calibration, which `update` then adapts."""
        state = self._fitted
        new = self._adapted(model)
        new = replace(new, adapter=require_fitted(new.adapter), covariates=self._covariates)
        check_gap(state.gap, new.adapter)
        self._model = new.checked(state.panel, state.gap + state.horizon)
        self.model = model
        return self

    @property
    def _covariates(self) -> PanelCovariates | None:
        return self._model.covariates

    @_covariates.setter
    def _covariates(self, covariates: PanelCovariates) -> None:
        self._loaded_covariates = covariates  # `load` sets them before there is a model, and `_resume` takes them

    @property
    def _grouping_columns(self) -> list[Any]:
        """The columns that group the series, and are no covariates."""
        return [self.groups, *Groupings.of(self.totals).columns]

    def _adapted(self, model: Any) -> PanelModel:
        period = refit_period(self.refit_every, self.stride)
        return PanelModel(adapt_for_panel(model, self.lags, self.forecast, period is not None), period, self.n_jobs)

    def _read(self, y: AnyFrame, X: AnyFrame | None, model: PanelModel) -> tuple[PanelState, PanelModel]:
        """Return a state that holds the series and is not yet calibrated, and the model with its covariates."""
        horizon = check_count(self.horizon, "horizon")
        gap = check_gap(self.gap, model.adapter)
        table = self._table(y, "y", model)
        freq = self.freq or model_freq(model.adapter, table.times)
        if freq is None and self.missing == "raise":
            freq = working_week(table.times)
        timeline = timeline_through([table.times], "y", freq)
        panel = self._with_rows(Panel.empty(timeline), table)
        settings = path_settings(self._new_calibrator(), timeline, self.stride)
        state = PanelState.blank(settings, horizon, gap, self.focus, self.totals, panel)
        state = grouped(state, self.groups, [table], required=True)
        return state, model.with_covariates([table, *self._covariate_tables(X, model)], panel, self._grouping_columns)

    def _calibration_windows(
        self, state: PanelState, model: PanelModel, unseen: Array, start: Start | None
    ) -> tuple[WindowPlan, Windows]:
        """Choose the past windows to calibrate on, from each series' row `unseen` on, and forecast them."""
        n_paths = KEPT_PATHS
        if start is None and model.adapter.training.is_pretrained:
            n_paths = COSTLY_PATHS
        earliest = unseen.clip(self._rows_needed(model))
        plan = WindowPlan.of(state, earliest, model.is_refitted, n_paths)
        series, rows = plan.places(state, earliest)
        if not len(series):
            raise ValueError(
                f"No series has {state.gap + state.horizon} rows that the model was not trained on, after its first "
                f"{self._rows_needed(model)}. Add rows, pass an earlier start, or pass refit_every."
            )
        return plan, model.windows(state, series, rows)

    def _rows_needed(self, model: PanelModel) -> int:
        return max(check_count(self.min_history, "min_history", minimum=2), model.adapter.panel_min_history())

    def _table(self, frame: Any, name: str, model: PanelModel) -> LongTable:
        return LongTable.of(frame, name, own_names(self) or model.adapter.training.key_columns)

    def _covariate_tables(self, X: Any, model: PanelModel) -> list[LongTable]:
        if X is None:
            return []
        if is_partitioned(X):
            X = X.compute()
        return [covariate_lines(X, own_names(self) or model.adapter.training.key_columns)]

    def _with_rows(self, panel: Panel, table: LongTable, revise: bool = False) -> Panel:
        panel = with_rows(panel, table, self.missing, revise)
        # The model cannot read what precedes a series' first value, but missing rows at the end still pass the time.
        observed = panel.observed()
        return panel.between(observed.firsts, np.where(observed.lengths > 0, panel.ends, panel.firsts))

    def _advanced(self, rows: Any, X: Any, name: str, revise: bool = False) -> tuple[PanelState, PanelModel]:
        """Return the state and the model with these new rows and covariates, and store neither."""
        state = self._fitted
        model = self._model
        table = self._table(rows, name, model).with_ids_like(state.panel.ids)
        panel = state.panel
        if model.covariates is None:
            panel = panel.through(table)
        panel = self._with_rows(panel, table, revise)
        if model.covariates is not None or X is not None or not len(state.panel.ids):
            model = model.with_covariates([table, *self._covariate_tables(X, model)], panel, self._grouping_columns)
        return grouped(state.with_panel(panel), self.groups, [table], revise=revise), model

    def _keep(self, state: PanelState, model: PanelModel) -> None:
        """Store the result of a call, without the rows that the model will not read again."""
        state = state.trimmed(max(model.lookback, self._rows_needed(model)))
        self._model = model.trimmed(state.panel)
        self._hold(state)

    def _warn_of_skipped(self) -> None:
        panel = self._fitted.panel
        needed = self._rows_needed(self._model)
        is_discontinued = self._is_discontinued()
        reasons = {
            "ended well before the others": is_discontinued,
            f"have fewer than {needed} rows": (panel.lengths < needed) & ~is_discontinued,
        }
        for reason, is_skipped in reasons.items():
            if is_skipped.any():
                warn(
                    InputWarning,
                    f"The series {listing(panel.ids[is_skipped])} {reason}, and get no region until `update` brings "
                    "more rows. `skipped_` lists them.",
                )

    def _is_discontinued(self) -> Array:
        state = self._fitted
        return state.panel.ends <= (self._calendar or state).discontinued_by

    # What follows is called by `DaskRoute`, and by `load`.

    def _held_series(self) -> HeldSeries:
        held = super()._held_series()
        if self._model.adapter.needs_all_series:
            return held._replace(sample_limit=EVERY_SERIES)
        return held

    def _worker(self) -> Self:
        worker = super()._worker()
        worker._model = replace(self._model, covariates=None, n_jobs=None)
        return worker

    def _add_rows(self, rows: pd.DataFrame | None, X: pd.DataFrame | None) -> None:
        if rows is None:
            tables = self._covariate_tables(X, self._model)
            self._model = self._model.with_covariates(tables, self._fitted.panel, self._grouping_columns)
            return
        state, self._model = self._advanced(rows, X, "y", revise=True)
        self._hold(state)

    def _trim(self) -> None:
        self._keep(self._fitted, self._model)

    def _join(self, parts: Sequence[Any]) -> None:
        everyone = [self, *parts]
        n_series = [len(each._fitted.panel.ids) for each in everyone]
        covariates = joined_covariates([each._covariates for each in everyone], n_series)
        self._model = replace(self._model, covariates=covariates)
        super()._join(parts)

    def _past_windows(self, backtest: pd.DataFrame, **options: Any) -> Windows | None:
        state = self._fitted
        model = self._model
        training = self._adapted(self.model).adapter.training  # the user's model, and no copy that was trained here
        unseen = first_panel_origins(options["start"], state.panel, training, model.is_refitted)
        series, rows = self._window_plan.places(state, unseen.clip(self._rows_needed(model)))
        if not len(series):
            return None
        return model.windows(state, series, rows)

    def _serve(self, given: pd.DataFrame | None, level: float | None) -> Regions | None:
        if len(self.skipped_) == len(self._fitted.panel.ids):
            self._warn_of_skipped()
            return None
        return self.predict_region(given, confidence_level=level)

    def _resume(self) -> None:
        """Take up the model again after loading."""
        model = self._adapted(self.model)
        if not model.is_refitted:
            require_fitted(model.adapter)
        model = replace(model, covariates=self.__dict__.pop("_loaded_covariates", None))
        self._model = model.checked(self._fitted.panel, self._fitted.gap + self._fitted.horizon)
