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
from .outputs import own_quantiles_summary, print_json, records, summary, tell_panel_mode
from .pairs import find_targets, read_pairs
from .totals import all_in_one, asked_columns, check_totals, grouping_columns, groups_of, sums_within, totals_sentence

FEW_CUTOFFS = 17  # a joint calibration at 90% needs 9 paths for its radius and 8 for its shape
NO_GROUPS = "Columns group the series of a long backtest. For the sum of a row's targets, pass --totals alone."


def calibrate(options: Namespace) -> None:
    table = open_table(options)
    if table.find(CUTOFF):
        calibrator, data = _calibrate_backtest(table, options)
    else:
        calibrator, data = _calibrate_pairs(table, options)
    calibrator.save(options.out)
    print(f"Calibrated to {100 * options.level:g}% on {data}. Saved to {options.out}.")


def _calibrate_backtest(table: Table, options: Namespace) -> tuple[Any, str]:
    """Return a calibrator of a long backtest, and what it was calibrated on, in words."""
    if options.features:
        raise ValueError(
            "--features is for columns NAME and NAME_pred. Forecast regions follow the recent errors instead."
        )
    groupings = [named_columns(table, names) for names in options.totals or [] if names]
    labels = Groupings.of(groupings).columns
    column = forecast_column(table, options, groupings=labels)
    frame = long_frame(table, options, column, groupings=labels)
    if _is_panel(frame, options):
        panel = PanelCalibrator(options.level, totals=None if options.totals is None else groupings, random_state=0)
        panel.conformalize(frame, _history(options, frame), forecast=column)
        paths = frame.filter([SERIES, CUTOFF]).drop_duplicates()
        return panel, f"{counted(len(paths), 'window')} of {len(panel_ids(panel)):,} series"
    joint = OnlineCalibrator(options.level, missing=_missing(options), random_state=0)
    joint.conformalize(frame, forecast=column)
    if groupings:
        tell(f"A joint calibration keeps no groups: predict reads {listing(labels)} from its file.")
    n, horizon, k = joint.residuals_.shape
    return joint, f"{counted(n, 'path')} of {counted(horizon, 'step')} and {k} series"


def _calibrate_pairs(table: Table, options: Namespace) -> tuple[Any, str]:
    """Return a calibrator of exchangeable rows, and what it was calibrated on, in words."""
    if any(options.totals or []):
        raise ValueError(NO_GROUPS)
    targets = find_targets(table, options.value)
    if usual_column(table, TIME) and not table.find(f"{targets[0]}_pred"):
        tell(
            f"{table.name} has times but no {CUTOFF}, so its rows count as exchangeable. For forecasts of a time "
            f"series, add the column {CUTOFF}: the last time that each one saw.",
            "warning",
        )
    features = named_columns(table, options.features)
    y_pred, X, y_true = read_pairs(table, targets, features, with_truth=True, hint=" To use some, pass --features.")
    calibrator = EllipsoidCalibrator(options.level, missing=_missing(options), random_state=0)
    calibrator.conformalize(y_true, y_pred, X)
    return calibrator, f"{counted(calibrator.n_rows_, 'row')} of {listing(targets)}"


def predict(options: Namespace) -> None:
    check_answer_flags(options)
    calibrator = _calibrator(options)
    table = open_table(options)
    if isinstance(calibrator, PanelCalibrator):
        regions = _predict_panel(calibrator, table, options)
    elif isinstance(calibrator, OnlineCalibrator):
        regions = _predict_jointly(calibrator, table, options)
    else:
        regions = _predict_pairs(calibrator, table, options)
    result = answer(_subjects(regions, calibrator, table, options), options)
    if options.out:
        write_table(result, options.out)
    if options.update:
        calibrator.save(options.model)
    if options.json:
        facts = {"confidence_level": regions.confidence_level, "n": len(regions), "size": regions.size.mean()}
        print_json(facts | {answer_kind(options): records(result)})
    elif not options.out:
        print(as_csv(result), end="")


def _predict_panel(calibrator: PanelCalibrator, table: Table, options: Namespace) -> Regions:
    frame = _backtest(table, options, calibrator)
    history = _history(options, frame)
    if history is not None:
        calibrator.update(history)
    truth = None
    if TRUTH in frame and frame[TRUTH].notna().any():
        truth = frame.filter([SERIES, TIME, TRUTH])
    return calibrator.predict_region(frame, truth, confidence_level=options.level)


def _predict_jointly(calibrator: OnlineCalibrator, table: Table, options: Namespace) -> Regions:
    frame = _backtest(table, options, calibrator)
    if CUTOFF not in frame:
        return calibrator.predict_region(frame, confidence_level=options.level)
    if TRUTH not in frame:
        frame[TRUTH] = np.nan
    return predict_backtest(calibrator, frame, options.level)


def _predict_pairs(calibrator: EllipsoidCalibrator, table: Table, options: Namespace) -> Regions:
    if options.update:
        raise ValueError(
            "--update is for a calibration of forecasts. This one does not change: calibrate again to renew it."
        )
    y_pred, X, _ = read_pairs(table, *needed_columns(calibrator), with_truth=False)
    rows = pd.RangeIndex(1, len(y_pred) + 1)
    if X is not None:
        X = X.set_axis(rows)
    return calibrator.predict_region(y_pred.set_axis(rows), X, confidence_level=options.level)


def evaluate(options: Namespace) -> None:
    calibrator = _calibrator(options)
    table = open_table(options)
    missing = _missing(options)
    history = None
    own = None
    if isinstance(calibrator, OnlineCalibrator | PanelCalibrator):
        history = _backtest(table, options, calibrator)
        regions, y_true = calibrator.backtest(history, confidence_level=options.level)
        report = coverage.evaluate(regions, y_true, missing=missing)
        own = own_intervals(regions[known_rows(y_true.reshape(len(y_true), -1), regions.index, missing)])
        earlier = _history(options, history)
        if earlier is not None:
            history = pd.concat([earlier, history.filter([SERIES, TIME, TRUTH])])
    else:
        y_pred, X, y_true = read_pairs(table, *needed_columns(calibrator), with_truth=True)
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
    if options.drop_missing and hasattr(calibrator, "missing"):
        calibrator.set_params(missing="drop")
    return calibrator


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
    if not isinstance(calibrator, OnlineCalibrator):
        raise ValueError(NO_GROUPS)
    return sums_within(regions, groups_of(table, _row_series(table, options, targets), names))


def _row_series(table: Table, options: Namespace, known: pd.Index) -> pd.Series:
    """Return the series on each row of a long file, spelled as the `known` ones are. Any other is NaN."""
    keys = key_columns(table, options)
    if SERIES not in keys:
        raise ValueError(NO_GROUPS)
    times = pd.DataFrame({name: table.cells[keys[name]] for name in (TIME, CUTOFF) if name in keys})
    series = one_spelling(pd.Series(table.cells[keys[SERIES]], dtype=object), times, known)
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
    """Return whether each series gets a region of its own. A joint one needs many cutoffs, the same in all series."""
    if options.mode is not None:
        return bool(options.mode == "panel")
    if SERIES not in frame or frame[SERIES].nunique() == 1:
        return options.history is not None
    k = frame[SERIES].nunique()
    windows = frame.groupby([SERIES, CUTOFF]).size()
    n_cutoffs = frame[CUTOFF].nunique()
    is_uneven = len(windows) < k * n_cutoffs
    is_panel = is_uneven or n_cutoffs < FEW_CUTOFFS or k * windows.max() > MAX_DIMENSION or options.history is not None
    if is_panel:
        tell_panel_mode(k)
    return bool(is_panel)


def _history(options: Namespace, frame: pd.DataFrame) -> pd.DataFrame | None:
    if options.history is None:
        return None
    table = open_table(Namespace(**vars(options) | {"file": options.history}))
    return long_frame(table, options, None, known=dict.fromkeys(frame.get(SERIES, ())))


def _backtest(table: Table, options: Namespace, calibrator: OnlineCalibrator | PanelCalibrator) -> pd.DataFrame:
    """Return a long table with the calibrated model's forecasts, and with the series spelled as they were then."""
    if isinstance(calibrator, PanelCalibrator):
        known = panel_ids(calibrator)
        groupings = Groupings.of(calibrator.totals).columns
    else:
        known = target_names(calibrator)
        groupings = grouping_columns(table, options)
    column = forecast_column(table, options, calibrator.forecast_column_, groupings)
    return long_frame(table, options, column, known, groupings)


def _missing(options: Namespace) -> Missing:
    return "drop" if options.drop_missing else "raise"
