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

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + ".", allow_abbrev=False
        )

    demo = command("demo", "wrap a VAR of Seattle's weather, and compare its bands with MAPIE's intervals")
    demo.add_argument(
        "--out", default="demo.png", metavar="PICTURE", help="where to save the picture (default: demo.png)"
    )

    forecast = command("forecast", "choose a model for your series, backtest its bands, and give the next ones")
    forecast.add_argument("file", help=f"a column a series, a row a series, or a line a value. {FILE_HELP}")
    forecast.add_argument("--horizon", type=int, required=True, help="the steps in a region")
    forecast.add_argument(
        "--columns", nargs="+", metavar="NAME", help="the series to use (default: all that hold numbers)"
    )
    time = forecast.add_mutually_exclusive_group()
    time.add_argument(
        "--time", metavar="NAME", help="the column of times, or several, as in year,week (default: found)"
    )
    time.add_argument("--ignore-time", action="store_true", help="count rows as steps, where the times have gaps")
    forecast.add_argument(
        "--layout", choices=["wide", "long", "rows"], help="a column a series, a line a value, or a row a series"
    )
    forecast.add_argument("--id", nargs="+", metavar="NAME", help="the columns that name the series of a long file")
    forecast.add_argument(
        "--model",
        choices=list(MODELS),
        help="a built-in model (default: the best in a backtest); var is not for panels",
    )
    forecast.add_argument("--missing-code", nargs="+", metavar="VALUE", help="numbers or words for missing, or none")
    forecast.add_argument("--sum", action="store_true", help="add up the lines of each day, as in a list of orders")
    forecast.add_argument(
        "--absent", choices=["unknown", "zero"], help="what a time with no line means (default: unknown)"
    )
    forecast.add_argument(
        "--allow-negative", action="store_true", help="let any series' bands go below 0, and do not round counts"
    )

    calibrate = command("calibrate", "calibrate on predictions saved by any tool")
    calibrate.add_argument(
        "file",
        help="columns NAME and NAME_pred, or unique_id, ds, cutoff, y and a forecast. A model's quantiles, such as "
        f"NAME_q0.1, 0.1 or M-lo-80, may go beside the forecast or in its place. {FILE_HELP}",
    )
    calibrate.add_argument("--out", required=True, metavar="MODEL", help="where to save the calibration")
    calibrate.add_argument(
        "--features", nargs="+", default=[], metavar="NAME", help="columns that the regions may follow"
    )

    predict = command("predict", "give the bands, quantiles or scenarios of new predictions")
    evaluate = command("evaluate", "measure coverage and size on new predictions and their truth")
    for each in (predict, evaluate):
        each.add_argument("model", help="the file that calibrate wrote")
        each.add_argument("file", help=f"laid out as for calibrate. {FILE_HELP}")
        each.add_argument("--level", type=float, help="the promised coverage (default: as calibrated)")
    predict.add_argument(
        "--update", action="store_true", help="for forecasts: save what was learned back into the model"
    )

    for each in (forecast, calibrate):
        each.add_argument("--level", type=float, default=0.9, help="the promised coverage (default: 0.9)")
        each.add_argument(
            "--mode",
            choices=["joint", "panel"],
            help="one region over all series, or one for each (default: panel for many or unequal series)",
        )
    for each in (forecast, predict):
        each.add_argument("--out", metavar="FILE", help="write the answer to this .csv, .tsv, .parquet or .xlsx file")
        each.add_argument(
            "--scope",
            choices=["all", "series", "each", "shadow"],
            default="all",
            help="what a band holds at the level: all values together (default), each series' path, or each value; "
            "shadow gives the wider box around the ellipsoid",
        )
        _add_answer_flags(each)
    totals = {
        forecast: "answer for the totals of the series that share these columns' values; with none, the grand total",
        calibrate: "columns that group the series, for predict --totals; repeat the flag for each grouping",
        predict: "answer for the totals by these columns, as named in calibrate; with none, the grand total",
        evaluate: "also test the bands of the totals by these columns; with none, of the grand total",
    }
    for each, summary in totals.items():
        each.add_argument("--totals", nargs="*", action="append", metavar="COLUMN", help=summary)
    evaluate.set_defaults(scope="all", cumulative=False)  # the bands of the totals that it tests
    for each in (forecast, evaluate):
        each.add_argument("--report", metavar="HTML", help="write a self-contained report")
    for each in (forecast, predict, evaluate):
        each.add_argument("--json", action="store_true", help="print JSON")
    for each in (calibrate, predict, evaluate):
        each.add_argument("--forecast", metavar="NAME", help="in a long backtest, the column of forecasts")
        each.add_argument("--drop-missing", action="store_true", help="accept rows whose truth is missing")
        each.add_argument("--history", metavar="FILE", help="for a panel: the series so far, as unique_id, ds and y")
        each.add_argument("--id", metavar="NAME", help="in a long backtest, the column in place of unique_id")
        each.add_argument("--time", metavar="NAME", help="the column in place of ds")
    for each in (forecast, calibrate, predict, evaluate):
        each.add_argument("--value", metavar="NAME", help="in a long file, the column of values, in place of y")
        files = each.add_argument_group("where the file is ambiguous")
        files.add_argument("--date-order", choices=["dmy", "mdy"], help="whether the day or the month comes first")
        files.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark")
        files.add_argument("--encoding", help="such as cp1250")
        files.add_argument("--sheet", help="the sheet of an Excel workbook")
    return top


def _add_answer_flags(command: argparse.ArgumentParser) -> None:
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
    except OSError as error:
        tell(f"{error.filename}: {error.strerror}." if error.filename else error, "error")
        return 1
    except Exception as error:
        tell(error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}", "error")
        return 1
    return 0
