"""The `calibrate`, `predict` and `evaluate` commands, on predictions saved by any tool."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import counted, listing
from ..conformal.online.calibrator import OnlineCalibrator, predict_backtest
from ..conformal.online.state import series_names
from ..conformal.split.calibration import needed_columns
from ..conformal.split.calibrator import EllipsoidCalibrator
from ..evaluation import coverage
from ..inputs.long_table import CUTOFF, TIME, TRUTH
from ..storage.loading import load
from .columns import long_frame, named_columns, number_frame, open_table, tell_left_out
from .files.numbers import is_missing
from .files.tables import Table, key
from .files.writing import as_csv, write_table
from .outputs import bands, print_json, records, summary

PREDICTION = re.compile(r"(.+?)[\s_]+pred", re.I)


def calibrate(options: Namespace) -> None:
    table, missing = open_table(options), "drop" if options.drop_missing else "raise"
    calibrator: Any
    if table.find(CUTOFF):
        if options.features:
            raise ValueError(
                "--features is for columns NAME and NAME_pred. Forecast regions follow the recent errors instead."
            )
        calibrator = OnlineCalibrator(options.level, missing=missing, random_state=0).conformalize(
            long_frame(table, options.forecast, True)
        )
        n, horizon, k = calibrator.residuals_.shape
        done = f"{counted(n, 'path')} of {counted(horizon, 'step')} and {k} series"
    else:
        found = [match[1] for column in table.cells if (match := PREDICTION.fullmatch(column))]
        if not found:
            raise ValueError(
                f"{table.name} has the columns {listing(table.cells)}. It needs pairs NAME and NAME_pred, or a "
                "backtest with unique_id, ds, cutoff, y and a forecast."
            )
        targets = sorted((table.column(name) for name in found), key=key)
        y_pred, X, y_true = _rows(
            table, targets, named_columns(table, options.features), True, " To use some, pass --features."
        )
        calibrator = EllipsoidCalibrator(options.level, missing=missing, random_state=0).conformalize(y_true, y_pred, X)
        done = f"{counted(calibrator.n_rows_, 'row')} of {listing(targets)}"
    calibrator.save(options.out)
    print(f"Calibrated to {100 * options.level:g}% on {done}. Saved to {options.out}.")


def predict(options: Namespace) -> None:
    calibrator, table = _calibrator(options), open_table(options)
    if isinstance(calibrator, OnlineCalibrator):
        frame = _backtest(table, options, calibrator)
        if CUTOFF in frame:
            regions = predict_backtest(
                calibrator, frame if TRUTH in frame else frame.assign(**{TRUTH: np.nan}), options.level
            )
        else:
            regions = calibrator.predict_region(frame, confidence_level=options.level)
    elif options.update:
        raise ValueError(
            "--update is for a calibration of forecasts. This one does not change: calibrate again to renew it."
        )
    else:
        y_pred, X, _ = _rows(table, *needed_columns(calibrator), False)
        y_pred = y_pred.set_axis(pd.RangeIndex(1, len(y_pred) + 1))
        regions = calibrator.predict_region(
            y_pred, None if X is None else X.set_axis(y_pred.index), confidence_level=options.level
        )
    result = bands(regions, options.scope)
    if options.out:
        write_table(result, options.out)
    if options.update:
        calibrator.save(options.model)
    if options.json:
        print_json(
            {
                "confidence_level": regions.confidence_level,
                "n": len(regions),
                "size": regions.size.mean(),
                "bands": records(result),
            }
        )
    elif not options.out:
        print(as_csv(result), end="")


def evaluate(options: Namespace) -> None:
    calibrator, table, history = _calibrator(options), open_table(options), None
    if isinstance(calibrator, OnlineCalibrator):
        history = _backtest(table, options, calibrator)
        report = coverage.evaluate(*calibrator.backtest(history, confidence_level=options.level))
    else:
        y_pred, X, y_true = _rows(table, *needed_columns(calibrator), True)
        regions = calibrator.predict_region(y_pred, X, confidence_level=options.level)
        report = coverage.evaluate(regions, y_true, X, missing="drop" if options.drop_missing else "raise")
    if options.report:
        report.save_html(options.report, history=history)
    if options.json:
        print_json(summary(report))
    else:
        print(report)


def _calibrator(options: Namespace) -> Any:
    calibrator = load(options.model)
    return calibrator.set_params(missing="drop") if options.drop_missing else calibrator


def _backtest(table: Table, options: Namespace, calibrator: OnlineCalibrator) -> pd.DataFrame:
    table.column(TIME)
    return long_frame(table, options.forecast, True, series_names(calibrator))


def _rows(
    table: Table, targets: Any, features: list[str], with_truth: bool, hint: str = ""
) -> tuple[pd.DataFrame, Any, Any]:
    """Return the predictions, the features and the truth."""
    predicted, inputs = (
        {name: table.column(f"{name}_pred") for name in targets},
        {name: table.column(name) for name in features},
    )
    observed = {name: table.column(name) for name in targets} if with_truth else {}
    if leaks := set(inputs.values()) & set(observed.values()):
        raise ValueError(f"--features names the truth {listing(leaks)}, which is not known in advance. Leave it out.")
    tell_left_out(table, [*predicted.values(), *inputs.values(), *observed.values()], hint)
    y_pred = number_frame(table, predicted)
    X = (
        pd.DataFrame({name: _feature(table, column) for name, column in inputs.items()}, y_pred.index)
        if inputs
        else None
    )
    return y_pred, X, number_frame(table, observed) if with_truth else None


def _feature(table: Table, column: str) -> Any:
    kind = table.kind(column)
    if kind == "text":
        return [None if is_missing(cell) else cell.casefold() for cell in table.cells[column]]
    return table.numbers(column) if kind == "number" else table.times(column).array
