"""The `calibrate`, `predict` and `evaluate` commands, on predictions saved by any tool."""

from __future__ import annotations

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
from ..geometry.regions import Regions
from ..inputs.aliases import Missing
from ..inputs.groupings import Groupings
from ..inputs.long_table import CUTOFF, SERIES, TIME, TRUTH
from ..storage.loading import load
from .answers import Subject, answer, answer_kind, check_answer_flags
from .columns import forecast_column, key_columns, long_frame, named_columns, one_spelling, open_table, usual_column
from .files.tables import Table, key
from .files.writing import as_csv, write_table
from .main import tell
from .outputs import own_quantiles_summary, print_json, records, summary
from .pairs import find_targets, read_pairs
from .totals import all_in_one, asked_columns, check_totals, groups_of, sums_within, totals_sentence

FEW_CUTOFFS = 17
NO_GROUPS = "Columns group the series of a long backtest. For the sum of a row's targets, pass --totals alone."


def calibrate(options: Namespace) -> None:
    table = open_table(options)
    missing = _missing(options)
    calibrator: Any
    if table.find(CUTOFF):
        if options.features:
            raise ValueError(
                "--features is for columns NAME and NAME_pred. Forecast regions follow the recent errors instead."
            )
        groupings = [named_columns(table, names) for names in options.totals or [] if names]
        grouping_columns = Groupings.of(groupings).columns
        column = forecast_column(table, options, groupings=grouping_columns)
        frame = long_frame(table, options, column, groupings=grouping_columns)
        if options.mode == "panel" or (options.mode is None and _is_panel(frame, options)):
            totals = None if options.totals is None else groupings
            calibrator = PanelCalibrator(options.level, totals=totals, random_state=0)
            calibrator.conformalize(frame, _history(options, frame), forecast=column)
            paths = frame.filter([SERIES, CUTOFF]).drop_duplicates()
            done = f"{counted(len(paths), 'window')} of {len(_series_names(calibrator)):,} series"
        else:
            calibrator = OnlineCalibrator(options.level, missing=missing, random_state=0)
            calibrator.conformalize(frame, forecast=column)
            if groupings:
                tell(f"A joint calibration keeps no groups: predict reads {listing(grouping_columns)} from its file.")
            n, horizon, k = calibrator.residuals_.shape
            done = f"{counted(n, 'path')} of {counted(horizon, 'step')} and {k} series"
    else:
        if any(options.totals or []):
            raise ValueError(NO_GROUPS)
        targets = find_targets(table, options.value)
        if usual_column(table, TIME) and not table.find(f"{targets[0]}_pred"):
            tell(
                f"{table.name} has times but no {CUTOFF}, so its rows count as exchangeable. For forecasts of a time "
                f"series, add the column {CUTOFF}: the last time that each one saw.",
                "warning",
            )
        y_pred, X, y_true = read_pairs(
            table, targets, named_columns(table, options.features), True, " To use some, pass --features."
        )
        calibrator = EllipsoidCalibrator(options.level, missing=missing, random_state=0).conformalize(y_true, y_pred, X)
        done = f"{counted(calibrator.n_rows_, 'row')} of {listing(targets)}"
    calibrator.save(options.out)
    print(f"Calibrated to {100 * options.level:g}% on {done}. Saved to {options.out}.")


def predict(options: Namespace) -> None:
    check_answer_flags(options)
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
        y_pred, X, _ = read_pairs(table, *needed_columns(calibrator), False)
        y_pred = y_pred.set_axis(pd.RangeIndex(1, len(y_pred) + 1))
        regions = calibrator.predict_region(
            y_pred, None if X is None else X.set_axis(y_pred.index), confidence_level=options.level
        )
    result = answer(_subjects(regions, calibrator, table, options), options)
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
                answer_kind(options): records(result),
            }
        )
    elif not options.out:
        print(as_csv(result), end="")


def evaluate(options: Namespace) -> None:
    calibrator, table, history = _calibrator(options), open_table(options), None
    missing = _missing(options)
    own = None
    if isinstance(calibrator, OnlineCalibrator | PanelCalibrator):
        history = _backtest(table, options, calibrator)
        regions, y_true = calibrator.backtest(history, confidence_level=options.level)
        report = coverage.evaluate(regions, y_true, missing=missing)
        own = own_intervals(regions[known_rows(y_true.reshape(len(y_true), -1), regions.index, missing)])
        if (earlier := _history(options, history)) is not None:
            history = pd.concat([earlier, history.filter([SERIES, TIME, TRUTH])])
    else:
        y_pred, X, y_true = read_pairs(table, *needed_columns(calibrator), True)
        regions = calibrator.predict_region(y_pred, X, confidence_level=options.level)
        report = coverage.evaluate(regions, y_true, X, missing=missing)
    facts = summary(report) | own_quantiles_summary(report)
    text = str(report)
    if options.totals is not None:
        truth = history if isinstance(calibrator, PanelCalibrator) else y_true
        check = check_totals(_subjects(regions, calibrator, table, options), truth, options)
        facts["totals"] = check._asdict()
        text += f"\n\n{totals_sentence(check, regions.confidence_level, options.scope)}"
    if options.report:
        from ..evaluation.page import write_page

        write_page(options.report, report, history, own=own)
    if options.json:
        print_json(facts)
    else:
        print(text)


def _calibrator(options: Namespace) -> Any:
    calibrator = load(options.model)
    return (
        calibrator.set_params(missing="drop") if options.drop_missing and hasattr(calibrator, "missing") else calibrator
    )


def _subjects(regions: Regions, calibrator: Any, table: Table, options: Namespace) -> list[Subject]:
    """Return what the answer is about: the regions' own targets, or the totals that --totals asks for."""
    names = asked_columns(options)
    if names is None:
        return [Subject(regions)]
    if isinstance(calibrator, PanelCalibrator):
        return [Subject(regions.totals(_calibrated_grouping(calibrator, names)))]
    targets = regions.labels.unique(-1)
    if not names:
        return sums_within(regions, all_in_one(targets))
    ids = key_columns(table, options).get(SERIES) if isinstance(calibrator, OnlineCalibrator) else None
    if ids is None:
        raise ValueError(NO_GROUPS)
    return sums_within(regions, groups_of(table, _row_series(table, ids, options, targets), names))


def _row_series(table: Table, ids: str, options: Namespace, known: pd.Index) -> pd.Series:
    """Return the series on each row of a long file, spelled as the `known` ones are. Any other is NaN."""
    keys = key_columns(table, options)
    times = pd.DataFrame({name: table.cells[keys[name]] for name in (TIME, CUTOFF) if name in keys})
    series = one_spelling(pd.Series(table.cells[ids], dtype=object), times, known)
    return series.where(series.isin(known))


def _calibrated_grouping(calibrator: PanelCalibrator, names: list[str]) -> list[Any]:
    """Return the calibrated grouping by these columns, in any order and case."""
    as_written = {key(name) for name in names}
    between_commas = {key(part) for name in names for part in name.split(",") if part}
    groupings = Groupings.of(calibrator.totals).named or []
    for columns in [[], *groupings]:
        if set(map(key, columns)) in (as_written, between_commas):
            return columns
    flags = " ".join(f"--totals {' '.join(map(str, columns))}" for columns in [*groupings, names])
    raise ValueError(f"No totals by {listing(names)} were calibrated. Run calibrate again, with {flags}.")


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
    if isinstance(calibrator, PanelCalibrator):
        groupings = Groupings.of(calibrator.totals).columns
    else:
        groupings = named_columns(table, asked_columns(options) or [])
    column = forecast_column(table, options, calibrator.forecast_column_, groupings)
    return long_frame(table, options, column, _series_names(calibrator), groupings)


def _series_names(calibrator: OnlineCalibrator | PanelCalibrator) -> pd.Index:
    return panel_ids(calibrator) if isinstance(calibrator, PanelCalibrator) else target_names(calibrator)


def _missing(options: Namespace) -> Missing:
    return "drop" if options.drop_missing else "raise"
