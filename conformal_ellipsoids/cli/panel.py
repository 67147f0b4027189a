"""Choose, backtest and run a built-in model of each series in a panel."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections import Counter

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing
from ..caution import CoverageWarning
from ..conformal.panel.calibrator import PanelCalibrator, pooled_residuals
from ..conformal.season import find_season
from ..evaluation.comparison import comparison
from ..evaluation.coverage import evaluate
from ..inputs.long_table import CUTOFF, SERIES, TIME, TRUTH, LongTable
from ..inputs.panel import Panel
from ..inputs.timeline import Timeline
from .answers import Subject
from .gaps import tell_gaps
from .models.catalog import MODELS, best_model, candidates
from .models.single import MIN_HISTORY
from .models.windows import forecast_places, window_lines, window_places
from .outputs import Outcome
from .totals import check_totals

GROUP = "group"  # the column of the history that names each series' total
SEASON_VOTERS = 30
NEGLIGIBLE = 0.01  # of the models' mean error on a series, so that one lucky series cannot decide for all


def forecast_panel(y: pd.DataFrame, floored: pd.Index, groups: pd.Series | None, options: Namespace) -> Outcome:
    """Forecast the series, or with each one's group their totals."""
    horizon, timeline = options.horizon, Timeline.of(y.index, options.file)
    tell_gaps(y, is_joint=False)
    history = _history(y, groups, horizon)
    panel = Panel.read(LongTable.of(history, options.file), timeline)
    season = timeline.season() if timeline.is_dated else _common_season(y)
    series, rows, is_test = window_places(panel, horizon, season, with_all=groups is not None)
    if is_test.all() or not is_test.any():
        raise ValueError(
            f"The series have at most {counted(panel.lengths.max(), 'row')}, too few to calibrate and test at horizon "
            f"{horizon}: that takes {MIN_HISTORY + 2 * horizon}. Add rows, or shorten --horizon."
        )
    kinds = candidates(options.model, "panel", has_season=bool(season))

    def forecasts(kind: str, series: Array, rows: Array) -> Array:
        found = forecast_places(kind, panel, series, rows, horizon, season)
        return np.where(panel.ids[series].isin(floored)[:, None], found.clip(0), found)

    tried = {kind: forecasts(kind, series, rows) for kind in kinds}
    truth = panel.around(series, panel.firsts[series] + rows, 0, horizon)
    kind = _best_for_all({kind: (truth - each)[~is_test] for kind, each in tried.items()}, series[~is_test])
    windows = window_lines(panel, series, rows, tried[kind])
    earlier, later = (windows[(is_test == tested).repeat(horizon)] for tested in (False, True))

    calibrator = PanelCalibrator(
        options.level,
        season_length=season or 1,
        support=None if options.allow_negative else "auto",
        totals=None if groups is None else [GROUP],
        freq=timeline.step,
        random_state=0,
    )
    is_early = history[TIME] <= history[SERIES].map(later.groupby(SERIES)[CUTOFF].min())
    calibrator.conformalize(earlier, history[is_early])
    with warnings.catch_warnings(action="ignore", category=CoverageWarning):  # series may end a few steps apart
        regions, y_true = calibrator.backtest(later)
    totals_check = None
    if groups is not None:
        totals_check = check_totals([Subject(regions.totals(GROUP))], history, options)
    if len(floored) == y.shape[1]:
        regions = regions.clip(lower=0)  # for series too short to have shown their support
    known = np.flatnonzero(~np.isnan(y_true).any(axis=(1, 2)))
    regions, y_true = regions[known], y_true[known]
    report, (residuals, units) = evaluate(regions, y_true), pooled_residuals(calibrator, regions)

    everyone = np.arange(len(panel.ids))
    future = window_lines(panel, everyone, panel.lengths, forecasts(kind, everyone, panel.lengths))
    upcoming = calibrator.conformalize(windows, history).predict_region(future.drop(columns=TRUTH))
    description = (
        f"Forecast each of {len(everyone):,} series by {MODELS[kind].description}"
        + ("" if options.model else ", which did best of the built-in models")
        + f", from its latest rows. The bands were calibrated on {(~is_test).sum():,} earlier forecasts and tested on "
        f"{report.n:,} later ones, and are now calibrated on both."
    )
    return Outcome(
        model=kind,
        lags={"naive": 1, "seasonal": season or 1}.get(kind, 0),
        description=description,
        series=y.columns,
        report=report,
        upcoming=upcoming,
        deviations=units * np.sqrt((residuals**2).mean(axis=0)),
        comparison=lambda: comparison(regions, y_true, residuals, units=units),
        subjects=[Subject(upcoming if groups is None else upcoming.totals(GROUP))],
        totals_check=totals_check,
    )


def _history(y: pd.DataFrame, groups: pd.Series | None, horizon: int) -> pd.DataFrame:
    """Return the series in the long layout. For totals all run to the last time, so that they share their origins."""
    lines = y.rename_axis(index=TIME, columns=SERIES).unstack().rename(TRUTH)
    if groups is None:
        return lines.dropna().reset_index()
    if len(ended := y.columns[y.iloc[-horizon - 1 :].isna().all()]):
        raise ValueError(
            f"The series {listing(ended)} end well before the others, so their forecasts are for other times and "
            "cannot be added up. Choose series that end together with --columns, or leave out --totals."
        )
    has_started = y.ffill().notna().unstack().to_numpy()
    history = lines[has_started].reset_index()
    return history.assign(**{GROUP: history[SERIES].map(groups)})


def _common_season(y: pd.DataFrame) -> int | None:
    voters = y.columns[:: 1 + y.shape[1] // SEASON_VOTERS]
    return Counter(find_season(y[name].dropna().to_numpy()[:, None]) for name in voters).most_common(1)[0][0]


def _best_for_all(errors: dict[str, Array], series: Array) -> str:
    """Return the best model, from each one's errors (windows, horizon) and the series of each window."""
    owners = np.unique(series, return_inverse=True)[1]
    by_series = {kind: np.bincount(owners, np.nansum(np.abs(each), axis=1)) for kind, each in errors.items()}
    return best_model(by_series, NEGLIGIBLE * np.mean(list(by_series.values()), axis=0))
