"""Choose, backtest and run a built-in model of a few related series."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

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
from .models.catalog import MODELS, candidates
from .models.linear import LinearModel, training_rows_needed
from .models.selection import best_model, change_scale
from .models.single import forecast_each
from .outputs import Outcome
from .totals import check_totals, sums_within

MAX_ROWS = 10_000  # older ones cost time, and say little of the next steps
REFITS = 6  # over the backtest, so that the tested model is never much staler than the final one
JUDGED_ORIGINS = 1000  # enough to rank the models


class _Split(NamedTuple):
    """The rows before `start` train the model, those up to `stop` calibrate it, and the rest of `n_rows` test it."""

    start: int
    stop: int
    n_rows: int


def forecast_jointly(y: pd.DataFrame, groups: pd.Series | None, options: Namespace) -> Outcome:
    """Forecast the series, or their totals if `groups` gives each one's group."""
    check_dimension(options.horizon * y.shape[1])
    y = _usable_rows(y)
    tell_gaps(y, is_joint=True)
    split = _split(len(y), y.shape[1], options)
    values = y.ffill().bfill().to_numpy()
    season = _season(values[: split.stop], Timeline.of(y.index, options.file))
    models = _best_models(values, y.to_numpy(), split, season, options)

    forecaster = _forecaster(models, values, split, season, options).conformalize(y.iloc[: split.stop], split.start)
    residuals = path_residuals(calibrator_of(forecaster))
    regions, y_true = forecaster.backtest(y.iloc[split.stop :])
    forecaster.update(y.iloc[split.stop :])
    lags = 0
    if "theta" not in models:
        final = LinearModel(models, values, season)
        forecaster.replace_model(final)
        lags = final.needs.min_history
    upcoming = forecaster.predict_region()
    report = evaluate(regions, y_true)
    subjects = [Subject(upcoming)]
    totals_check = None
    if groups is not None:
        subjects = sums_within(upcoming, groups)
        totals_check = check_totals(sums_within(regions, groups), y_true, options)
    by_model = {model: y.columns[np.array(models) == model] for model in MODELS if model in models}
    return Outcome(
        model=", ".join(by_model),
        lags=lags,
        description=_description(by_model, split, options),
        series=y.columns,
        report=report,
        upcoming=upcoming,
        deviations=np.sqrt((residuals**2).sum(axis=0) / max(1, len(residuals))),
        comparison=lambda: comparison(regions, y_true, residuals) if report.rank and len(residuals) else None,
        subjects=subjects,
        totals_check=totals_check,
    )


def _season(values: Array, timeline: Timeline) -> int | None:
    if timeline.is_dated:
        return timeline.season()
    return find_season(values)


def _forecaster(
    models: list[str], values: Array, split: _Split, season: int | None, options: Namespace
) -> EllipsoidForecaster:
    model: object = _theta_of_each(season)
    refit_every = None
    if "theta" not in models:
        model = LinearModel(models, values[: split.start], season)
        refit_every = math.ceil((split.n_rows - split.start) / REFITS)
    return EllipsoidForecaster(
        model,
        options.horizon,
        options.level,
        refit_every=refit_every,
        season_length=season or 1,
        support=None if options.allow_negative else "auto",
        missing="drop",
        random_state=0,
    )


def _description(by_model: dict[str, pd.Index], split: _Split, options: Namespace) -> str:
    opening = "The model" if options.model else "The best built-in model in a backtest"
    choices = "; ".join(f"{MODELS[model].description} for {listing(names)}" for model, names in by_model.items())
    start, stop, n_rows = split
    return (
        f"{opening}: {choices}. It started from {start:,} rows, was calibrated on the next {stop - start:,} and tested "
        f"on the last {n_rows - stop:,}, and is now trained on all {n_rows:,}."
    )


def _best_models(values: Array, truth: Array, split: _Split, season: int | None, options: Namespace) -> list[str]:
    """Return the model for each series that forecasts the calibration rows best. `values` is `truth` with no gaps."""
    k = values.shape[1]
    tried = candidates(options.model, "joint", has_season=season is not None and season <= split.start)
    if len(tried) == 1:
        return tried * k
    origins = np.arange(split.start, split.stop - options.horizon + 1)[-JUDGED_ORIGINS:]
    true_paths = truth[origins[:, None] + np.arange(options.horizon)]
    scales = np.array([change_scale(series) for series in values[: split.stop].T])
    errors = {}
    for model in tried:
        paths = LinearModel([model] * k, values[: split.start], season).paths(values, origins, options.horizon)
        errors[model] = (true_paths - paths) / scales
    return [best_model({model: each[..., j] for model, each in errors.items()}) for j in range(k)]


def _theta_of_each(season: int | None) -> Callable[[pd.DataFrame, int], Array]:
    def forecast(history: pd.DataFrame, horizon: int) -> Array:
        return forecast_each("theta", list(history.bfill().to_numpy().T), horizon, season).T

    return forecast


def rows_needed(k: int, options: Namespace) -> int:
    """Return the fewest rows of k series that `_split` accepts."""
    training = training_rows_needed(k)
    to_test = 5 * options.horizon
    to_calibrate = math.ceil(5 * (_calibration_rows(options) + training) / 4)
    to_train = math.ceil(5 * training / 2)
    return max(to_test, to_calibrate, to_train)


def _calibration_rows(options: Namespace) -> int:
    return scores_needed(options.level) + MIN_SHAPE_ROWS + 2 * (options.horizon - 1)


def _usable_rows(y: pd.DataFrame) -> pd.DataFrame:
    """Return the latest rows, from the time when all series have started."""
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


def _split(n: int, k: int, options: Namespace) -> _Split:
    """Divide n rows of k series: 40% train, 40% calibrate and 20% test."""
    start = n - n // 5 - max(_calibration_rows(options), 2 * n // 5)
    if n // 5 < options.horizon or start < training_rows_needed(k):
        raise ValueError(
            f"{counted(n, 'row')} are too few to train, calibrate and test on {k} series at horizon {options.horizon} "
            f"and --level {options.level:g}: that takes {rows_needed(k, options)}. Add rows, shorten --horizon, or "
            "choose fewer --columns."
        )
    return _Split(start, n - n // 5, n)
