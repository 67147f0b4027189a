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
from ..inputs.long_table import CUTOFF, SERIES, TIME, TRUTH, LongTable
from ..inputs.quantile_columns import columns_of, is_quantile, looks_like_quantile, model_of
from .files.sources import Reading
from .files.tables import Table, key
from .gaps import missing_codes
from .main import tell

# As Chronos and AutoGluon name the columns of a long table.
OTHER_NAMES = {SERIES: "item_id", TIME: "timestamp", TRUTH: "target"}


def open_table(options: Namespace) -> Table:
    """Check the options that need no data, so that a slip costs no wait, and read the file."""
    if options.level is not None:
        check_share(options.level, "--level")
    _check_outputs(options)
    decimal = {"point": ".", "comma": ",", None: None}[options.decimal]
    marks = None
    if options.command == "forecast":
        marks = tuple(options.missing_code or ())
    return Table.read(options.file, Reading(options.encoding, decimal, options.date_order, options.sheet, tell, marks))


def _check_outputs(options: Namespace) -> None:
    """Refuse a file to write that cannot be made, or that the command reads or writes already."""
    inputs = [options.file]
    if options.command != "forecast":  # whose --model is no file
        inputs += [getattr(options, "model", None), options.history]
    taken = [Path(path).expanduser().resolve() for path in inputs if path]
    for flag in ("out", "report"):
        path = getattr(options, flag, None)
        if path is None:
            continue
        target = Path(path).expanduser().resolve()
        if target in taken:
            raise ValueError(f"--{flag} {path} would overwrite another file of this command. Choose another name.")
        if target.is_dir() or not target.parent.is_dir():
            raise ValueError(f"--{flag} {path} must be a file's name, in a folder that exists.")
        taken.append(target)


def named_columns(table: Table, names: list[str]) -> list[str]:
    """Return the columns that a flag names, with spaces or commas between them."""
    parts = []
    for name in names:
        if table.find(name):
            parts.append(name)
        else:
            parts += name.split(",")
    return list(dict.fromkeys(table.column(part) for part in parts if part))


def tell_left_out(table: Table, used: Iterable[Any], hint: str = "") -> None:
    used = set(used)
    unused = [column for column in table.cells if column not in used]
    if unused:
        tell(f"Left out the columns {listing(unused, 30)}.{hint}")


def number_frame(table: Table, columns: dict[Any, str]) -> pd.DataFrame:
    """Return columns as numbers under new names, indexed by the file's line so that errors can name it."""
    return pd.DataFrame(
        {name: table.numbers(column) for name, column in columns.items()}, [f"line {number}" for number in table.lines]
    )


def long_frame(
    table: Table, options: Namespace, forecast: str | None, known: Iterable[Any] = (), groupings: Iterable[str] = ()
) -> pd.DataFrame:
    """Return a long table under the usual names, with the `forecast`, its quantiles, and the `groupings` that it has.

    Each series gets one spelling: a `known` one if any.
    """
    found = key_columns(table, options)
    numbers = {}
    if TRUTH in found:
        numbers[TRUTH] = found[TRUTH]
    if forecast is not None:
        numbers |= {name: name for name in _columns_of_model(table, forecast, found.values())}
    labels = {name: column for name in groupings if (column := table.find(name))}
    tell_left_out(table, [*found.values(), *numbers.values(), *labels.values()])
    frame = number_frame(table, numbers)
    for name, column in labels.items():
        frame[name] = [cell or None for cell in table.cells[column]]
    for code in missing_codes(frame.filter([TRUTH]))[:1]:
        tell(f"The truth holds {code:.10g}, which looks like a code for missing. If so, empty those cells.", "warning")
    for name in (TIME, CUTOFF):
        if name in found:
            frame[name] = table.times(found[name]).array
    if SERIES in found:
        ids = pd.Series(table.cells[found[SERIES]], frame.index, dtype=object).replace("", np.nan)
        frame[SERIES] = one_spelling(ids, frame, known)
    # Sorted, so that the result does not depend on the order of the lines.
    return frame.sort_values([name for name in (SERIES, CUTOFF, TIME) if name in frame], key=_sort_key)


def _sort_key(column: pd.Series) -> pd.Series:
    if column.name == SERIES:
        return column.map(key)
    return column


def usual_column(table: Table, usual: str) -> str | None:
    """Return the column of a long table that has this usual name, or another library's for it."""
    column = table.find(usual) or table.find(OTHER_NAMES.get(usual, usual))
    if usual == TRUTH and column and key(column) != TRUTH and table.kind(column) != "number":
        return None  # a "target" of text names the series
    return column


def key_columns(table: Table, options: Namespace) -> dict[str, str]:
    """Return the columns of series, times, cutoffs and truth that a long table has, by their usual names."""
    flags = {SERIES: options.id, TIME: options.time, CUTOFF: None, TRUTH: options.value}
    found = {}
    for usual, named in flags.items():
        if named:
            found[usual] = table.column(named)
        elif column := usual_column(table, usual):
            found[usual] = column
    for usual, kind, flag in [(TIME, "date", "--time"), (SERIES, "text", "--id")]:
        others = [name for name in table.cells if name not in found.values() and table.kind(name) == kind]
        if usual not in found and len(others) == 1 and (usual == TIME or _repeats_times(table, found)):
            tell(f"Read {others[0]!r} as {usual}. If not, pass {flag}.")
            found[usual] = others[0]
    if TIME not in found:
        raise ValueError(f"{table.name} has no column {TIME!r}; it has {listing(table.cells)}. Name one with --time.")
    return found


def forecast_column(table: Table, options: Namespace, calibrated: Any = None, groupings: Iterable[str] = ()) -> str:
    """Return the forecast that --forecast names, or that was `calibrated`, or the only one.

    The library chooses, from the names alone. A model that has only quantiles goes by the name of its median.
    """
    taken = [*key_columns(table, options).values(), *map(table.find, groupings)]
    numeric = [name for name in table.cells if name not in taken and table.kind(name) == "number"]
    header = LongTable(pd.DataFrame(columns=numeric, dtype=float), pd.Index([]), pd.Index([]), table.name)
    chosen = options.forecast and (table.find(options.forecast) or options.forecast)
    usual = calibrated and (table.find(calibrated) or calibrated)
    column: str = header.forecast_column(chosen, usual)
    if calibrated is not None and key(model_of(calibrated)) != key(model_of(column)):
        tell(
            f"The calibration is for the forecasts {calibrated!r}, but {table.name} gives {column!r}. If that is "
            "another model, the coverage does not hold: calibrate on it.",
            "warning",
        )
    return column


def _columns_of_model(table: Table, forecast: str, keys: Iterable[str]) -> list[str]:
    """Return a forecast's column and its quantiles, with any misnamed ones, of which the library warns."""
    free = [name for name in table.cells if name not in set(keys)]
    own = {forecast, *columns_of(forecast, free).values()}
    misnamed = {name for name in free if looks_like_quantile(name) and not is_quantile(name)}
    return [name for name in free if name in own or (name in misnamed and table.kind(name) == "number")]


def _repeats_times(table: Table, found: dict[str, str]) -> bool:
    """Return whether times repeat, so that some other column must name series."""
    columns = [table.cells[found[name]] for name in (TIME, CUTOFF) if name in found]
    return len(set(zip(*columns, strict=True))) < len(table)


def one_spelling(ids: pd.Series, frame: pd.DataFrame, known: Iterable[Any]) -> pd.Series:
    """Return the ids with one spelling for each series: a `known` one, or else the commonest.

    Names that differ only in case, width or a final stop are one series, unless `frame` has both at the same time.
    """

    def loose(name: Any) -> str:
        return key(unicodedata.normalize("NFKC", str(name))).rstrip(".")

    keys = ids.map({name: loose(name) for name in ids.dropna().unique()})
    if frame.filter([TIME, CUTOFF]).assign(id=keys).duplicated().any():
        return ids.map({name: name for name in ids.dropna()} | {str(name): name for name in known})
    usual = {loose(name): name for name in ids.value_counts(ascending=True).index}
    return keys.map(usual | {loose(name): name for name in known})
