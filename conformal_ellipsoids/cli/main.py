"""The `conformal-ellipsoids` command: its arguments, and how it ends."""

from __future__ import annotations

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from .models.catalog import MODELS

PROGRAM = "conformal-ellipsoids"
FILE_HELP = "CSV, TSV, Parquet, Excel or .tsf, gzipped or not; - for standard input"
# The library's remedies name its own arguments. Here they name the flags.
REMEDIES = {
    r"pass the data with reset_index\(drop=True\)": "pass --ignore-time",
    r"^y_true": "The truth",
    r"^y_pred": "The prediction",
    r"missing='drop'": "--drop-missing",
    r"confidence_level=": "--level ",
    r"confidence_level": "--level",
    r"Keep the one to calibrate, or name it with forecast=": "Choose one with --forecast",
    r"call conformalize again": "calibrate again",
    r"^cumulative adds": "--cumulative adds",
    r"Pass totals=\[\] for the grand total": "Pass --totals for the grand total",
    r", or pass revise=True to update to move a series": "",
}


_told: set[str] = set()  # a run says each thing once


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message}\nSee {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog=PROGRAM, description="Joint prediction regions that keep their promised coverage.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=import_module(__package__.partition(".")[0]).__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_flags in [
        ("demo", "wrap a VAR of Seattle's weather, and compare its bands with MAPIE's intervals", _demo_flags),
        ("forecast", "choose a model for your series, backtest its bands, and give the next ones", _forecast_flags),
        ("calibrate", "calibrate on predictions saved by any tool", _calibrate_flags),
        ("predict", "give the bands, quantiles or scenarios of new predictions", _predict_flags),
        ("evaluate", "measure coverage and size on new predictions and their truth", _evaluate_flags),
    ]:
        description = f"{summary[0].upper()}{summary[1:]}."
        add_flags(commands.add_parser(name, help=summary, description=description, allow_abbrev=False))
    return top


def _demo_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--out", default="demo.png", metavar="PICTURE", help="where to save the picture (default: demo.png)"
    )


def _forecast_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", help=f"a column a series, a row a series, or a line a value. {FILE_HELP}")
    command.add_argument("--horizon", type=int, required=True, help="the steps in a region")
    _add_series_flags(command)
    command.add_argument(
        "--model",
        choices=list(MODELS),
        help="a built-in model (default: the best in a backtest); var is not for panels",
    )
    command.add_argument(
        "--allow-negative", action="store_true", help="let any series' bands go below 0, and do not round counts"
    )
    _add_calibration_flags(command)
    _add_answer_flags(command)
    _add_totals_flag(
        command, "answer for the totals of the series that share these columns' values; with none, the grand total"
    )
    _add_output_flags(command, has_report=True)
    _add_file_flags(command)


def _calibrate_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file",
        help="columns NAME and NAME_pred, or unique_id, ds, cutoff, y and a forecast. A model's quantiles, such as "
        f"NAME_q0.1, 0.1 or M-lo-80, may go beside the forecast or in its place. {FILE_HELP}",
    )
    command.add_argument("--out", required=True, metavar="MODEL", help="where to save the calibration")
    command.add_argument(
        "--features", nargs="+", default=[], metavar="NAME", help="columns that the regions may follow"
    )
    _add_calibration_flags(command)
    _add_totals_flag(command, "columns that group the series, for predict --totals; repeat the flag for each grouping")
    _add_backtest_flags(command)
    _add_file_flags(command)


def _predict_flags(command: argparse.ArgumentParser) -> None:
    _add_model_and_file(command)
    command.add_argument(
        "--update", action="store_true", help="for forecasts: save what was learned back into the model"
    )
    _add_answer_flags(command)
    _add_totals_flag(
        command, "answer for the totals by these columns, as named in calibrate; with none, the grand total"
    )
    _add_output_flags(command, has_report=False)
    _add_backtest_flags(command)
    _add_file_flags(command)


def _evaluate_flags(command: argparse.ArgumentParser) -> None:
    _add_model_and_file(command)
    _add_totals_flag(command, "also test the bands of the totals by these columns; with none, of the grand total")
    command.set_defaults(scope="all", cumulative=False)  # the bands of the totals that it tests
    _add_output_flags(command, has_report=True)
    _add_backtest_flags(command)
    _add_file_flags(command)


def _add_series_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--columns", nargs="+", metavar="NAME", help="the series to use (default: all that hold numbers)"
    )
    time = command.add_mutually_exclusive_group()
    time.add_argument(
        "--time", metavar="NAME", help="the column of times, or several, as in year,week (default: found)"
    )
    time.add_argument("--ignore-time", action="store_true", help="count rows as steps, where the times have gaps")
    command.add_argument(
        "--layout", choices=["wide", "long", "rows"], help="a column a series, a line a value, or a row a series"
    )
    command.add_argument("--id", nargs="+", metavar="NAME", help="the columns that name the series of a long file")
    command.add_argument("--missing-code", nargs="+", metavar="VALUE", help="numbers or words for missing, or none")
    command.add_argument("--sum", action="store_true", help="add up the lines of each day, as in a list of orders")
    command.add_argument(
        "--absent", choices=["unknown", "zero"], help="what a time with no line means (default: unknown)"
    )


def _add_model_and_file(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", help="the file that calibrate wrote")
    command.add_argument("file", help=f"laid out as for calibrate. {FILE_HELP}")
    command.add_argument("--level", type=float, help="the promised coverage (default: as calibrated)")


def _add_calibration_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--level", type=float, default=0.9, help="the promised coverage (default: 0.9)")
    command.add_argument(
        "--mode",
        choices=["joint", "panel"],
        help="one region over all series, or one for each (default: panel for many or unequal series)",
    )


def _add_totals_flag(command: argparse.ArgumentParser, summary: str) -> None:
    command.add_argument("--totals", nargs="*", action="append", metavar="COLUMN", help=summary)


def _add_output_flags(command: argparse.ArgumentParser, has_report: bool) -> None:
    if has_report:
        command.add_argument("--report", metavar="HTML", help="write a self-contained report")
    command.add_argument("--json", action="store_true", help="print JSON")


def _add_backtest_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--forecast", metavar="NAME", help="in a long backtest, the column of forecasts")
    command.add_argument("--drop-missing", action="store_true", help="accept rows whose truth is missing")
    command.add_argument("--history", metavar="FILE", help="for a panel: the series so far, as unique_id, ds and y")
    command.add_argument("--id", metavar="NAME", help="in a long backtest, the column in place of unique_id")
    command.add_argument("--time", metavar="NAME", help="the column in place of ds")


def _add_file_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--value", metavar="NAME", help="in a long file, the column of values, in place of y")
    files = command.add_argument_group("where the file is ambiguous")
    files.add_argument("--date-order", choices=["dmy", "mdy"], help="whether the day or the month comes first")
    files.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark")
    files.add_argument("--encoding", help="such as cp1250")
    files.add_argument("--sheet", help="the sheet of an Excel workbook")


def _add_answer_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", metavar="FILE", help="write the answer to this .csv, .tsv, .parquet or .xlsx file")
    command.add_argument(
        "--scope",
        choices=["all", "series", "each", "shadow"],
        default="all",
        help="what a band holds at the level: all values together (default), each series' path, or each value; "
        "shadow gives the wider box around the ellipsoid",
    )
    instead = command.add_mutually_exclusive_group()
    instead.add_argument(
        "--quantiles", nargs="+", type=float, metavar="LEVEL", help="write quantiles, such as 0.1 0.5 0.9, not bands"
    )
    instead.add_argument("--scenarios", type=int, metavar="N", help="write N joint futures, not bands")
    command.add_argument("--seed", type=int, default=0, help="the seed of the scenarios (default: 0)")
    command.add_argument("--cumulative", action="store_true", help="answer for the running total up to each step")


def tell(message: Any, kind: str = "note") -> None:
    """Write one line to standard error, so that standard output holds the result alone."""
    text = " ".join(str(message).split())
    for phrase, flag in REMEDIES.items():
        text = re.sub(phrase, flag, text)
    if text not in _told:
        _told.add(text)
        print(f"{PROGRAM}: {kind}: {text}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    _told.clear()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    module = {"demo": "demo", "forecast": "series"}.get(options.command, "predictions")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(message, "warning")
            getattr(import_module(f"{__package__}.{module}"), options.command)(options)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        tell(_explanation(error), "error")
        return 1
    return 0


def _explanation(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, OSError | ValueError):
        return str(error)
    return f"{type(error).__name__}: {error}"
