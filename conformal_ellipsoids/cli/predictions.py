"""The `calibrate`, `predict` and `evaluate` commands, on predictions saved by any tool."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import MAX_DIMENSION, counted, listing
from ..conformal.online.calibrator import OnlineCalibrator, predict_backtest, target_names
from ..conformal.panel.calibrator import PanelCalibrator, panel_ids
from ..conformal.split.calibrator import EllipsoidCalibrator, needed_columns
from ..evaluation import coverage
from ..evaluation.comparison import own_intervals
from ..evaluation.coverage import known_rows
from ..inputs.long_table import CUTOFF, SERIES, TIME, TRUTH
from ..storage.loading import load
from .columns import forecast_column, long_frame, named_columns, number_frame, open_table, tell_left_out
from .files.marks import is_missing
from .files.tables import Table, key
from .files.writing import as_csv, write_table
from .main import tell
from .outputs import bands, print_json, records, summary

FEW_CUTOFFS = 17
PREDICTION = re.compile(r"(.+?)[\s_]+pred", re.I)


def calibrate(options: Namespace) -> None:
    table, missing = open_table(options), "drop" if options.drop_missing else "raise"
    calibrator: Any
    if table.find(CUTOFF):
        if options.features:
            raise ValueError(
                "--features is for columns NAME and NAME_pred. Forecast regions follow the recent errors instead."
            )
        column = forecast_column(table, options)
        frame = long_frame(table, options, column)
        if options.mode == "panel" or (options.mode is None and _is_panel(frame, options)):
            calibrator = PanelCalibrator(options.level, random_state=0).conformalize(frame, _history(options, frame))
            paths = frame.filter([SERIES, CUTOFF]).drop_duplicates()
            done = f"{counted(len(paths), 'window')} of {len(_series_names(calibrator)):,} series"
        else:
            calibrator = OnlineCalibrator(options.level, missing=missing, random_state=0).conformalize(frame)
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
    if isinstance(calibrator, PanelCalibrator):
        frame = _backtest(table, options, calibrator)
        if (history := _history(options, frame)) is not None:
            calibrator.update(history)
        truth = frame.filter([SERIES, TIME, TRUTH]) if TRUTH in frame and frame[TRUTH].notna().any() else None
        regions = calibrator.predict_region(frame, truth, confidence_level=options.level)
    elif isinstance(calibrator, OnlineCalibrator):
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
    missing, own = "drop" if options.drop_missing else "raise", None
    if isinstance(calibrator, OnlineCalibrator | PanelCalibrator):
        history = _backtest(table, options, calibrator)
        regions, y_true = calibrator.backtest(history, confidence_level=options.level)
        report = coverage.evaluate(regions, y_true, missing=missing)
        own = own_intervals(regions[known_rows(y_true.reshape(len(y_true), -1), regions.index, missing)])
        if (earlier := _history(options, history)) is not None:
            history = pd.concat([earlier, history.filter([SERIES, TIME, TRUTH])])
    else:
        y_pred, X, y_true = _rows(table, *needed_columns(calibrator), True)
        regions = calibrator.predict_region(y_pred, X, confidence_level=options.level)
        report = coverage.evaluate(regions, y_true, X, missing=missing)
    if options.report:
        from ..evaluation.page import write_page

        write_page(options.report, report, history, own=own)
    if options.json:
        print_json(summary(report))
    else:
        print(report)


def _calibrator(options: Namespace) -> Any:
    calibrator = load(options.model)
    return (
        calibrator.set_params(missing="drop") if options.drop_missing and hasattr(calibrator, "missing") else calibrator
    )


def _is_panel(frame: pd.DataFrame, options: Namespace) -> bool:
    """One region over all series needs the same cutoffs in each, and many of them."""
    if SERIES not in frame or (k := frame[SERIES].nunique()) == 1:
        return options.history is not None
    windows = frame.groupby([SERIES, CUTOFF]).size()
    n_cutoffs = frame[CUTOFF].nunique()
    is_uneven = len(windows) < k * n_cutoffs
    is_panel = is_uneven or n_cutoffs < FEW_CUTOFFS or k * windows.max() > MAX_DIMENSION or options.history is not None
    if is_panel:
        tell(f"Each of the {k:,} series gets bands of its own. For bands that hold for all at once, pass --mode joint.")
    return bool(is_panel)


def _history(options: Namespace, frame: pd.DataFrame) -> pd.DataFrame | None:
    if options.history is None:
        return None
    table = open_table(Namespace(**vars(options) | {"file": options.history}))
    return long_frame(table, options, None, frame[SERIES].unique() if SERIES in frame else ())


def _backtest(table: Table, options: Namespace, calibrator: OnlineCalibrator | PanelCalibrator) -> pd.DataFrame:
    column = forecast_column(table, options, calibrator.forecast_column_)
    return long_frame(table, options, column, _series_names(calibrator))


def _series_names(calibrator: OnlineCalibrator | PanelCalibrator) -> pd.Index:
    return panel_ids(calibrator) if isinstance(calibrator, PanelCalibrator) else target_names(calibrator)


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
