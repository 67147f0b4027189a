"""The `forecast` command."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arguments import check_count, check_dimension, counted, listing
from ..conformal.online.state import path_residuals
from ..conformal.rank import MIN_SHAPE_ROWS, scores_needed
from ..evaluation.comparison import comparison
from ..evaluation.coverage import evaluate
from ..evaluation.text import CLAIMS
from ..forecasting.forecaster import EllipsoidForecaster
from ..forecasting.var import BuiltInVar, training_rows_needed
from ..inputs.calendars import time_listing
from ..inputs.long_table import SERIES, TIME, TRUTH
from ..inputs.series import as_wide
from ..inputs.timeline import Timeline
from .columns import long_frame, named_columns, number_frame, open_table, tell_left_out
from .files.tables import Table, key
from .files.writing import write_table
from .outputs import bands, print_json, records, summary
from .times import COUNTER_NAMES, in_time_order, row_times

MAX_HOLDOUT, MAX_CALIBRATION = 2000, 4000


def forecast(options: Namespace) -> None:
    horizon = check_count(options.horizon, "--horizon")
    y = read_series(open_table(options), options)
    check_dimension(horizon * y.shape[1])
    timeline = Timeline.of(y.index, options.file)
    start, stop = _split(len(y), y.shape[1], horizon, options.level)
    model = BuiltInVar(y.to_numpy()[:start], timeline.season())
    forecaster = EllipsoidForecaster(model, horizon, options.level, random_state=0).conformalize(y.iloc[:stop], start)
    residuals, (regions, y_true) = path_residuals(forecaster), forecaster.backtest(y.iloc[stop:])
    report, upcoming = evaluate(regions, y_true), forecaster.update(y.iloc[stop:]).predict_region()
    table = bands(upcoming, options.scope).drop(columns="origin")
    if options.report:
        from ..evaluation.page import write_page

        write_page(options.report, report, y, upcoming, comparison(regions, y_true, residuals) if report.rank else None)
    if options.out:
        write_table(table, options.out)
    if options.json:
        print_json(
            summary(report)
            | {"horizon": horizon, "series": list(y.columns), "lags": model.lookback, "next": records(table)}
        )
        return
    print(
        f"A VAR({model.lookback}) of {y.shape[1]} series: trained on {start:,} rows, calibrated on "
        f"{stop - start:,}, tested on {len(y) - stop:,}.\n"
    )
    print(report)
    print(
        f"\nThe next bands, which hold {CLAIMS.get(options.scope, 'all together')}"
        + (f", are in {options.out}." if options.out else "")
    )
    if not options.out:
        print(table.to_string(index=False, float_format="{:.6g}".format))


def read_series(table: Table, options: Namespace) -> pd.DataFrame:
    """Return the series, a column each, in time order."""
    if is_long := all(table.find(name) for name in (SERIES, TIME, TRUTH)):
        y = as_wide(long_frame(table), table.name)
        wide = replace(table, cells={name: [] for name in y.columns})
        y = y[named_columns(wide, options.columns)] if options.columns else y
    else:
        times, time_columns = row_times(table, options)
        numeric = [column for column in table.cells if column not in time_columns and table.kind(column) == "number"]
        counters = [column for column in numeric if key(column) in COUNTER_NAMES]
        columns = (
            named_columns(table, options.columns)
            if options.columns
            else [column for column in numeric if column not in counters]
        )
        if not columns:
            raise ValueError(f"{table.name} has no column of numbers to forecast, only {listing(table.cells)}.")
        tell_left_out(table, columns + time_columns)
        y = number_frame(table, dict(zip(columns, columns, strict=True))).set_axis(times)
        y = in_time_order(y, f"{table.name} repeats times in {listing(time_columns)}", options.ignore_time)
    y = y[sorted(y.columns, key=key)]  # so that the result does not depend on the order of the columns
    if (gaps := ~np.isfinite(y)).any(axis=None):
        hint = " For series of unequal lengths, use PanelForecaster in Python." if is_long else ""
        raise ValueError(
            f"{table.name} has missing values in {listing(y.columns[gaps.any()])}, at "
            f"{time_listing(y.index[gaps.any(axis=1)])}. Fill them, or choose the complete series with --columns."
            + hint
        )
    return y.reset_index(drop=True) if options.ignore_time else y


def _split(n: int, k: int, horizon: int, level: float) -> tuple[int, int]:
    """Return where calibration starts and stops: 40% of the rows train, 40% calibrate and 20% test, up to limits."""
    calibration = scores_needed(level) + MIN_SHAPE_ROWS + 2 * (horizon - 1)
    holdout = min(n // 5, max(MAX_HOLDOUT, 2 * horizon))
    start = n - holdout - max(calibration, min(2 * n // 5, MAX_CALIBRATION))
    if holdout < horizon or start < training_rows_needed(k):
        needed = max(
            5 * horizon, -(-5 * (calibration + training_rows_needed(k)) // 4), -(-5 * training_rows_needed(k) // 2)
        )
        raise ValueError(
            f"{counted(n, 'row')} are too few to train, calibrate and test on {k} series at horizon {horizon} and "
            f"--level {level:g}: that takes {needed}. Add rows, shorten --horizon, or choose fewer --columns."
        )
    return start, n - holdout
