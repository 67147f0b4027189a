"""Choose, backtest and run a built-in model of each series in a panel."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing
from ..caution import CoverageWarning
from ..conformal.panel.calibrator import PanelCalibrator, pooled_residuals
from ..conformal.season import find_season
from ..evaluation.comparison import comparison
from ..evaluation.coverage import evaluate
from ..geometry.regions import Regions
from ..inputs.long_table import CUTOFF, SERIES, TIME, TRUTH, LongTable
from ..inputs.panel import Panel
from ..inputs.timeline import Timeline
from .answers import Subject
from .gaps import tell_gaps
from .models.catalog import MODELS, candidates
from .models.selection import best_model, change_scale
from .models.single import MIN_HISTORY
from .models.windows import Origins, as_backtest, backtest_origins, forecast_from, truth_after
from .outputs import Outcome
from .totals import TotalsCheck, check_totals

GROUP = "group"  # the column of the history that names each series' total
SEASON_SAMPLE = 30  # series that are searched for a season; enough for a clear majority


class _Task(NamedTuple):
    """What the built-in models are to forecast."""

    panel: Panel
    horizon: int
    season: int | None
    floored: pd.Index  # the series that stop at 0

    def forecasts(self, model: str, origins: Origins) -> Array:
        found = forecast_from(origins, model, self.panel, self.horizon, self.season)
        is_floored = self.panel.ids[origins.series].isin(self.floored)
        return np.where(is_floored[:, None], found.clip(0), found)

    def next_lines(self, model: str) -> pd.DataFrame:
        """Return the forecasts from each series' end, in the long layout."""
        ends = Origins(np.arange(len(self.panel.ids)), self.panel.lengths)
        return as_backtest(ends, self.panel, self.forecasts(model, ends)).drop(columns=TRUTH)


def forecast_panel(y: pd.DataFrame, floored: pd.Index, groups: pd.Series | None, options: Namespace) -> Outcome:
    """Forecast the series, or their totals if `groups` gives each one's group."""
    timeline = Timeline.of(y.index, options.file)
    tell_gaps(y, is_joint=False)
    history = _history(y, groups, options.horizon)
    panel = Panel.read(LongTable.of(history, options.file), timeline)
    task = _Task(panel, options.horizon, _season(y, timeline), floored)
    model, backtest, is_test = _cross_validate(task, options.model, with_all=groups is not None)

    calibrator = _calibrator(task, groups is not None, options)
    regions, y_true = _test(calibrator, backtest, is_test.repeat(task.horizon), history)
    totals_check: TotalsCheck | None = None
    if groups is not None:
        totals_check = check_totals([Subject(regions.totals(GROUP))], history, options)
    if len(floored) == y.shape[1]:
        regions = regions.clip(lower=0)  # for series too short to have shown their support
    known = np.flatnonzero(~np.isnan(y_true).any(axis=(1, 2)))
    regions = regions[known]
    y_true = y_true[known]
    report = evaluate(regions, y_true)
    residuals, units = pooled_residuals(calibrator, regions)

    upcoming = calibrator.conformalize(backtest, history).predict_region(task.next_lines(model))
    return Outcome(
        model=model,
        lags={"naive": 1, "seasonal": task.season or 1}.get(model, 0),
        description=_description(model, len(panel.ids), int((~is_test).sum()), report.n, options),
        series=y.columns,
        report=report,
        upcoming=upcoming,
        deviations=units * np.sqrt((residuals**2).mean(axis=0)),
        comparison=lambda: comparison(regions, y_true, residuals, units=units),
        subjects=[Subject(upcoming if groups is None else upcoming.totals(GROUP))],
        totals_check=totals_check,
    )


def _cross_validate(task: _Task, asked: str | None, with_all: bool) -> tuple[str, pd.DataFrame, Array]:
    """Return the best model, its backtest, and which windows are for testing. Those play no part in the choice."""
    panel = task.panel
    origins, is_test = backtest_origins(panel, task.horizon, task.season, with_all)
    if is_test.all() or not is_test.any():
        raise ValueError(
            f"The series have at most {counted(panel.lengths.max(), 'row')}, too few to calibrate and test at horizon "
            f"{task.horizon}: that takes {MIN_HISTORY + 2 * task.horizon}. Add rows, or shorten --horizon."
        )
    forecasts = {model: task.forecasts(model, origins) for model in candidates(asked, "panel", bool(task.season))}
    truth = truth_after(origins, panel, task.horizon)
    scales = np.array([change_scale(values) for values in np.split(panel.values, panel.offsets[1:-1])])
    errors = {model: (truth - each) / scales[origins.series, None] for model, each in forecasts.items()}
    best = best_model({model: each[~is_test] for model, each in errors.items()})
    return best, as_backtest(origins, panel, forecasts[best]), is_test


def _calibrator(task: _Task, has_totals: bool, options: Namespace) -> PanelCalibrator:
    return PanelCalibrator(
        options.level,
        season_length=task.season or 1,
        support=None if options.allow_negative else "auto",
        totals=[GROUP] if has_totals else None,
        freq=task.panel.timeline.step,
        random_state=0,
    )


def _test(
    calibrator: PanelCalibrator, backtest: pd.DataFrame, is_test: Array, history: pd.DataFrame
) -> tuple[Regions, Array]:
    """Calibrate on the backtest's earlier lines, and return the regions and the truth of those that are for testing."""
    later = backtest[is_test]
    first_cutoffs = later.groupby(SERIES)[CUTOFF].min()
    calibrator.conformalize(backtest[~is_test], history[history[TIME] <= history[SERIES].map(first_cutoffs)])
    with warnings.catch_warnings(action="ignore", category=CoverageWarning):  # series may end a few steps apart
        return calibrator.backtest(later)


def _description(model: str, n_series: int, n_calibrated: int, n_tested: int, options: Namespace) -> str:
    method = MODELS[model].description
    if not options.model:
        method += ", which did best of the built-in models"
    return (
        f"Forecast each of {n_series:,} series by {method}, from its latest rows. The bands were calibrated on "
        f"{n_calibrated:,} earlier forecasts and tested on {n_tested:,} later ones, and are now calibrated on both."
    )


def _history(y: pd.DataFrame, groups: pd.Series | None, horizon: int) -> pd.DataFrame:
    """Return the series in the long layout. For totals all run to the last time, so that they share their origins."""
    lines = y.rename_axis(index=TIME, columns=SERIES).unstack().rename(TRUTH)
    if groups is None:
        return lines.dropna().reset_index()
    ended = y.columns[y.iloc[-horizon - 1 :].isna().all()]
    if len(ended):
        raise ValueError(
            f"The series {listing(ended)} end well before the others, so their forecasts are for other times and "
            "cannot be added up. Choose series that end together with --columns, or leave out --totals."
        )
    has_started = y.ffill().notna().unstack().to_numpy()
    history = lines[has_started].reset_index()
    return history.assign(**{GROUP: history[SERIES].map(groups)})


def _season(y: pd.DataFrame, timeline: Timeline) -> int | None:
    """Return the calendar's season, or without dates the commonest in a sample of the series."""
    if timeline.is_dated:
        return timeline.season()
    sample = y.columns[:: 1 + y.shape[1] // SEASON_SAMPLE]
    seasons = Counter(find_season(y[name].dropna().to_numpy()[:, None]) for name in sample)
    return seasons.most_common(1)[0][0]
