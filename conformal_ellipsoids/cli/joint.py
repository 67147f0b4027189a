"""Choose, backtest and run a built-in model of a few related series."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..arguments import Array, check_dimension, counted, listing
from ..conformal.online.calibrator import path_residuals
from ..conformal.radius.rank import MIN_SHAPE_ROWS, scores_needed
from ..conformal.season import find_season
from ..evaluation.comparison import comparison
from ..evaluation.coverage import evaluate
from ..forecasting.forecaster import EllipsoidForecaster
from ..inputs.calendars import time_listing
from ..inputs.timeline import Timeline
from ..wrapping import calibrator_of
from .answers import Subject
from .gaps import tell_gaps
from .main import tell
from .models.catalog import MODELS, best_model, candidates
from .models.linear import LinearModel, training_rows_needed
from .models.single import forecast_each
from .outputs import Outcome
from .totals import check_totals, sums_within

MAX_ROWS = 10_000  # older ones cost time, and say little of the next steps
REFITS = 6
JUDGED_ORIGINS = 1000  # enough to rank the models
ROUNDING = 1e-6  # of a series' deviation: a smaller error is as good as none


def forecast_jointly(y: pd.DataFrame, groups: pd.Series | None, options: Namespace) -> Outcome:
    """Forecast the series, or with each one's group their totals."""
    horizon, k = options.horizon, y.shape[1]
    check_dimension(horizon * k)
    y = _usable_rows(y)
    tell_gaps(y, is_joint=True)
    start, stop = _split(len(y), k, options)
    values, timeline = y.ffill().bfill().to_numpy(), Timeline.of(y.index, options.file)
    season = timeline.season() if timeline.is_dated else find_season(values[:stop])
    tried = candidates(options.model, "joint", has_season=season is not None and season <= start)
    kinds = _best_models(tried, values[:stop], y.notna().to_numpy(), start, horizon, season)
    by_kind = {kind: y.columns[np.array(kinds) == kind] for kind in MODELS if kind in kinds}

    is_linear = "theta" not in kinds
    forecaster = EllipsoidForecaster(
        LinearModel(kinds, values[:start], season) if is_linear else _theta_of_each(season),
        horizon,
        options.level,
        refit_every=-(-(len(y) - start) // REFITS) if is_linear else None,
        season_length=season or 1,
        support=None if options.allow_negative else "auto",
        missing="drop",
        random_state=0,
    ).conformalize(y.iloc[:stop], start)
    residuals, (regions, y_true) = path_residuals(calibrator_of(forecaster)), forecaster.backtest(y.iloc[stop:])
    forecaster.update(y.iloc[stop:])
    lags = 0
    if is_linear:
        final = LinearModel(kinds, values, season)
        forecaster.replace_model(final)
        lags = final.needs.min_history
    upcoming = forecaster.predict_region()
    report = evaluate(regions, y_true)
    subjects = [Subject(upcoming)]
    totals_check = None
    if groups is not None:
        subjects = sums_within(upcoming, groups)
        totals_check = check_totals(sums_within(regions, groups), y_true, options)
    description = (
        ("The model: " if options.model else "The best built-in model in a backtest: ")
        + "; ".join(f"{MODELS[kind].description} for {listing(names)}" for kind, names in by_kind.items())
        + f". It started from {start:,} rows, was calibrated on the next {stop - start:,} and tested on the last "
        f"{len(y) - stop:,}, and is now trained on all {len(y):,}."
    )
    return Outcome(
        model=", ".join(by_kind),
        lags=lags,
        description=description,
        series=y.columns,
        report=report,
        upcoming=upcoming,
        deviations=np.sqrt((residuals**2).sum(axis=0) / max(1, len(residuals))),
        comparison=lambda: comparison(regions, y_true, residuals) if report.rank and len(residuals) else None,
        subjects=subjects,
        totals_check=totals_check,
    )


def _best_models(
    tried: list[str], values: Array, is_known: Array, start: int, horizon: int, season: int | None
) -> list[str]:
    """Return the model for each series that, trained on the rows before `start`, forecasts the later ones best."""
    k = values.shape[1]
    if len(tried) == 1:
        return tried * k
    origins = np.arange(start, len(values) - horizon + 1)[-JUDGED_ORIGINS:]
    cells = origins[:, None] + np.arange(horizon)
    errors = {}
    for kind in tried:
        paths = LinearModel([kind] * k, values[:start], season).paths(values, origins, horizon)
        errors[kind] = (np.abs(values[cells] - paths) * is_known[cells]).mean(axis=(0, 1))
    negligible = ROUNDING * values.std(axis=0)
    return [best_model({kind: each[j] for kind, each in errors.items()}, negligible[j]) for j in range(k)]


def _theta_of_each(season: int | None) -> Callable[[pd.DataFrame, int], Array]:
    def forecast(history: pd.DataFrame, horizon: int) -> Array:
        return forecast_each("theta", list(history.bfill().to_numpy().T), horizon, season).T

    return forecast


def rows_needed(k: int, options: Namespace) -> int:
    training = training_rows_needed(k)
    return max(5 * options.horizon, -(-5 * (_calibration_rows(options) + training) // 4), -(-5 * training // 2))


def _calibration_rows(options: Namespace) -> int:
    return scores_needed(options.level) + MIN_SHAPE_ROWS + 2 * (options.horizon - 1)


def _usable_rows(y: pd.DataFrame) -> pd.DataFrame:
    starts = y.notna().to_numpy().argmax(axis=0)
    if len(y) - starts.max() > MAX_ROWS:
        tell(f"Used the latest {MAX_ROWS:,} of the {len(y):,} rows.")
        y = y.iloc[-MAX_ROWS:]
        starts = y.notna().to_numpy().argmax(axis=0)
    elif starts.max():
        tell(
            f"Used the rows from {time_listing(y.index[starts.max() :][:1])} on, where "
            f"{listing(y.columns[starts == starts.max()])} starts. --columns names the series to use."
        )
    return y.iloc[starts.max() :]


def _split(n: int, k: int, options: Namespace) -> tuple[int, int]:
    """Return where calibration starts and stops: 40% of the rows train, 40% calibrate and 20% test."""
    start = n - n // 5 - max(_calibration_rows(options), 2 * n // 5)
    if n // 5 < options.horizon or start < training_rows_needed(k):
        raise ValueError(
            f"{counted(n, 'row')} are too few to train, calibrate and test on {k} series at horizon {options.horizon} "
            f"and --level {options.level:g}: that takes {rows_needed(k, options)}. Add rows, shorten --horizon, or "
            "choose fewer --columns."
        )
    return start, n - n // 5
