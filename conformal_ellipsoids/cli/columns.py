"""What the commands read from a table."""

from __future__ import annotations

import unicodedata
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import check_share, listing
from ..inputs.long_table import CUTOFF, SERIES, TIME, TRUTH
from ..inputs.quantile_columns import is_quantile
from .files.sources import Reading
from .files.tables import Table, key
from .gaps import missing_codes
from .main import tell


def open_table(options: Namespace) -> Table:
    """Check the options that need no data, so that a slip costs no wait, and read the file."""
    if options.level is not None:
        check_share(options.level, "--level")
    read = ["file"] if options.command == "forecast" else ["file", "model", "history"]
    taken = [Path(path).expanduser().resolve() for name in read if (path := getattr(options, name, None))]
    for flag in ("out", "report"):
        if (path := getattr(options, flag, None)) is not None:
            target = Path(path).expanduser().resolve()
            if target in taken:
                raise ValueError(f"--{flag} {path} would overwrite another file of this command. Choose another name.")
            if target.is_dir() or not target.parent.is_dir():
                raise ValueError(f"--{flag} {path} must be a file's name, in a folder that exists.")
            taken.append(target)
    decimal = {"point": ".", "comma": ",", None: None}[options.decimal]
    marks = tuple(options.missing_code or ()) if options.command == "forecast" else None
    return Table.read(options.file, Reading(options.encoding, decimal, options.date_order, options.sheet, tell, marks))


def named_columns(table: Table, names: list[str]) -> list[str]:
    """Return the columns that a flag names, with spaces or commas between them."""
    parts = [part for name in names for part in ([name] if table.find(name) else name.split(","))]
    return list(dict.fromkeys(table.column(part) for part in parts if part))


def tell_left_out(table: Table, used: Iterable[Any], hint: str = "") -> None:
    if unused := [column for column in table.cells if column not in set(used)]:
        tell(f"Left out the columns {listing(unused, 30)}.{hint}")


def number_frame(table: Table, columns: dict[Any, str]) -> pd.DataFrame:
    """Return columns as numbers under new names, indexed by the file's line so that errors can name it."""
    return pd.DataFrame(
        {name: table.numbers(column) for name, column in columns.items()}, [f"line {number}" for number in table.lines]
    )


def long_frame(table: Table, options: Namespace, forecast: str | None, known: Iterable[Any] = ()) -> pd.DataFrame:
    """Return a long table under the usual names, with the `forecast` column and its intervals.

    Each series gets one spelling: a `known` one if any.
    """
    found = key_columns(table, options)
    numbers = {TRUTH: found[TRUTH]} if TRUTH in found else {}
    if forecast is not None:
        numbers |= {name: name for name in table.cells if name == forecast or _is_interval_of(name, forecast)}
    tell_left_out(table, [*found.values(), *numbers.values()])
    frame = number_frame(table, numbers)
    if TRUTH in frame and (codes := missing_codes(frame[[TRUTH]])):
        tell(
            f"The truth holds {codes[0]:.10g}, which looks like a code for missing. If so, empty those cells.",
            "warning",
        )
    for name in (TIME, CUTOFF):
        if name in found:
            frame[name] = table.times(found[name]).array
    if SERIES in found:
        ids = pd.Series(table.cells[found[SERIES]], frame.index, dtype=object).replace("", np.nan)
        frame[SERIES] = one_spelling(ids, frame, known)
    # Sorted, so that the result does not depend on the order of the lines.
    return frame.sort_values(
        [name for name in (SERIES, CUTOFF, TIME) if name in frame], key=lambda c: c.map(key) if c.name == SERIES else c
    )


def key_columns(table: Table, options: Namespace) -> dict[str, str]:
    """Return the columns of series, times, cutoffs and truth that a long table has, by their usual names."""
    flags = {SERIES: options.id, TIME: options.time, CUTOFF: None, TRUTH: options.value}
    found = {
        usual: name for usual, flag in flags.items() if (name := table.column(flag) if flag else table.find(usual))
    }
    for usual, kind, flag in [(TIME, "date", "--time"), (SERIES, "text", "--id")]:
        others = [name for name in table.cells if name not in found.values() and table.kind(name) == kind]
        if usual not in found and len(others) == 1 and (usual == TIME or _tells_apart(table, found)):
            tell(f"Read {others[0]!r} as {usual}. If not, pass {flag}.")
            found[usual] = others[0]
    if TIME not in found:
        raise ValueError(f"{table.name} has no column {TIME!r}; it has {listing(table.cells)}. Name one with --time.")
    return found


def forecast_column(table: Table, options: Namespace, calibrated: Any = None) -> str:
    """Return the column that --forecast names, or that was `calibrated`, or the only one."""
    if options.forecast is None and calibrated is not None and (same := table.find(calibrated)):
        return same
    keys = [*key_columns(table, options).values(), "index"]
    others = [
        name for name in table.cells if name not in keys and table.kind(name) == "number" and not is_quantile(name)
    ]
    if options.forecast is None and len(others) != 1:
        raise ValueError(
            f"{table.name} needs one column of forecasts, but has {listing(others) or 'none'}. Name it with --forecast."
        )
    column = table.column(options.forecast) if options.forecast else others[0]
    if calibrated is not None and key(calibrated) != key(column):
        tell(
            f"The calibration is for the forecasts {calibrated!r}, but {table.name} gives {column!r}. If that is "
            "another model, the coverage does not hold: calibrate on it.",
            "warning",
        )
    return column


def _is_interval_of(column: str, forecast: str) -> bool:
    return is_quantile(column) and column.startswith((f"{forecast}-lo-", f"{forecast}-hi-"))


def _tells_apart(table: Table, found: dict[str, str]) -> bool:
    """Return whether times repeat, so that some other column must name series."""
    return len(set(zip(*(table.cells[found[name]] for name in (TIME, CUTOFF) if name in found), strict=True))) < len(
        table
    )


def one_spelling(ids: pd.Series, frame: pd.DataFrame, known: Iterable[Any]) -> pd.Series:
    """Names that differ only in case, width or a final stop are one series, unless both have lines at the same time."""

    def loose(name: Any) -> str:
        return key(unicodedata.normalize("NFKC", str(name))).rstrip(".")

    keys = ids.map({name: loose(name) for name in ids.dropna().unique()})
    if frame.filter([TIME, CUTOFF]).assign(id=keys).duplicated().any():
        return ids.map({name: name for name in ids.dropna()} | {str(name): name for name in known})
    usual = {loose(name): name for name in ids.value_counts(ascending=True).index}
    return keys.map(usual | {loose(name): name for name in known})
