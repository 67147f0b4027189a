"""The series in a table of any layout, as a frame with a row a time and a column a series."""

from __future__ import annotations

import calendar
import re
from argparse import Namespace
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arguments import counted, listing
from ..inputs.calendars import time_listing
from ..inputs.long_table import SERIES, TIME, TRUTH
from .columns import named_columns, number_frame, one_spelling, tell_left_out
from .files.dates import YEARS, is_date, year_named
from .files.sources import MAX_CELLS
from .files.tables import Table, key
from .main import tell
from .times import CALENDAR_NAMES, COUNTER_NAMES, is_bookkeeping, row_times

FEW_REPEATS = 0.02  # as a share of the rows
MAX_ID_COLUMNS = 4
VALUE_NAMES = ("y", "value", "obs_value", "target", "sales", "demand", "units", "quantity", "qty", "close")


class FileSeries(NamedTuple):
    y: pd.DataFrame  # in time order, NaN where unknown
    layout: str  # "wide", "long" or "rows"
    table: Table | None = None  # the rows that were used, unless the layout is wide
    row_series: pd.Series | None = None  # the name of the series on each of those rows


def read_layout(table: Table, options: Namespace) -> FileSeries:
    if options.layout == "rows":
        return _from_rows(table, options)
    times, time_columns = row_times(table, options)
    if options.layout is None and not (options.time or options.id) and _runs_across(table, time_columns):
        tell("Read a row a series, with the times across the columns. If not, pass --layout wide.")
        return _from_rows(table, options)
    ids = [] if options.layout == "wide" else _id_columns(table, options, times, time_columns)
    if options.layout == "long" and not ids:
        raise ValueError(f"No columns of {table.name} tell its series apart. Name them with --id.")
    if not time_columns and not options.ignore_time:
        tell("No column holds times, so rows count as steps, oldest first. To name one, pass --time.")
        if not ids and (labels := [name for name in table.cells if _may_name(table, name) and _is_text(table, name)]):
            tell(f"Read each column as one series. If {labels[0]!r} tells several apart, pass --id.")
    if ids:
        return _from_long(table, options, times, time_columns, ids)
    if options.layout is None and not options.columns and (months := _month_columns(table, times)):
        tell("Read a row a year and a column a month, as one series. If not, pass --layout wide.")
        tell_left_out(table, months + time_columns)
        dates = pd.to_datetime([f"{year}-{month}" for year in times for month in range(1, 13)], format="%Y-%m")
        values = np.column_stack([table.numbers(name) for name in months]).ravel()
        return FileSeries(pd.DataFrame({TRUTH: values}, dates.rename("time")).sort_index(), "wide")
    return FileSeries(_from_wide(table, options, times, time_columns), "wide")


def _month_columns(table: Table, times: pd.Index) -> list[str]:
    """Return the columns from January to December, if each row is a year."""
    if times.dtype.kind not in "iu" or not times.is_unique or not times.isin(YEARS).all():
        return []
    found = [table.find(month) or table.find(month[:3]) for month in calendar.month_name[1:]]
    return list(filter(None, found)) if all(found) else []


def _from_wide(table: Table, options: Namespace, times: pd.Index, time_columns: list[str]) -> pd.DataFrame:
    named = named_columns(table, options.columns or ([options.value] if options.value else []))
    columns = named or _measures(table, times, time_columns)
    tell_left_out(table, columns + time_columns, "" if named else " To choose others, pass --columns.")
    y = number_frame(table, dict(zip(columns, columns, strict=True))).set_axis(times)
    return _in_time_order(y, f"{table.name} repeats times in {listing(time_columns)}", options.ignore_time)


def _measures(table: Table, times: pd.Index, taken: list[str]) -> list[str]:
    numeric = [name for name in table.cells if name not in taken and table.kind(name) == "number"]
    numeric = [name for name in numeric if key(name) not in COUNTER_NAMES]
    if not numeric:
        raise ValueError(f"{table.name} has no column of numbers to forecast, only {listing(table.cells)}.")
    return [name for name in numeric if not is_bookkeeping(name, table.numbers(name), times)] or numeric


def _in_time_order(y: pd.DataFrame, repeats: str, ignore_time: bool) -> pd.DataFrame:
    """Sort the rows. A few times may repeat, as when clocks go back."""
    repeated = y.index.duplicated()
    if not repeated.any():
        return y.sort_index()
    repeats = f"{repeats}: {time_listing(y.index[repeated].unique())}"
    is_copy = y.reset_index(allow_duplicates=True).duplicated().to_numpy()
    if (repeated & ~is_copy).mean() > FEW_REPEATS:
        raise ValueError(
            f"{repeats}. Name the right column with --time, or with --id those that tell the series apart."
        )
    if ignore_time:
        tell(f"{repeats}. Each of those rows counts as a step.")
        y = y if y.index[0] <= y.index[-1] else y.iloc[::-1]
        return y if y.index[~y.index.duplicated()].is_monotonic_increasing else y.sort_index(kind="stable")
    if (repeated & ~is_copy).any() and getattr(y.index, "is_normalized", True):
        raise ValueError(f"{repeats}. Keep one row for each, or pass --ignore-time to count rows as steps.")
    tell(f"{repeats}. Their rows are averaged; --ignore-time counts each as a step.")
    return y.groupby(level=0).mean()


def _id_columns(table: Table, options: Namespace, times: pd.Index, time_columns: list[str]) -> list[str]:
    """Return the fewest columns within whose groups no time repeats; none for a wide table."""
    if options.id:
        return named_columns(table, options.id)
    if all(table.find(name) for name in (SERIES, TIME, TRUTH)):
        return [table.column(SERIES)]
    if times.duplicated().mean() <= FEW_REPEATS:
        return []
    codes = pd.DataFrame(
        {
            name: pd.factorize(np.array(cells, dtype=object))[0]
            for name, cells in table.cells.items()
            if name not in time_columns and key(name) not in (*CALENDAR_NAMES, *VALUE_NAMES) and _may_name(table, name)
        }
    )
    when = times.factorize()[0]
    for count in range(1, MAX_ID_COLUMNS + 1):
        fits: list[tuple[bool, int, int, list[str]]] = []
        for names in map(list, combinations(codes.columns[:12], count)):
            groups = codes.groupby(names).ngroup().to_numpy()
            repeats = pd.Index(groups * len(when) + when).duplicated().mean()
            if repeats <= FEW_REPEATS and groups.max() < len(when) / 3:
                fits.append((repeats > 0, groups.max(), len(fits), names))
        if fits:
            return min(fits)[-1]
    return []


def _may_name(table: Table, column: str) -> bool:
    return _is_label(table, column) and 1 < len(set(table.cells[column])) <= len(table) / 3


def _is_label(table: Table, column: str) -> bool:
    return table.kind(column) == "text" or all(cell.isdigit() for cell in set(table.cells[column]))


def _from_long(
    table: Table, options: Namespace, times: pd.Index, time_columns: list[str], ids: list[str]
) -> FileSeries:
    names = _joined_names(table, ids)
    if not time_columns:
        times = pd.Index(names.groupby(names).cumcount())
    names = one_spelling(names, pd.DataFrame({TIME: times}), ())
    asked = options.columns or []
    as_value = asked[0] if len(asked) == 1 and asked[0] not in set(names) and table.find(asked[0]) else None
    value = table.column(options.value or as_value or _value_column(table, times, [*time_columns, *ids], names))
    if [key(name) for name in (*ids, value)] != [SERIES, TRUTH]:
        tell(
            f"Read {counted(names.nunique(), 'value')} of {listing(ids)} as series, and {value!r} as their values. If "
            "not, pass --id or --value."
        )
    tell_left_out(table, [*time_columns, *ids, value])
    if names.nunique() * times.nunique() > 4 * MAX_CELLS:
        raise ValueError(f"The series of {table.name} share too few times. Split the file, or load it in Python.")
    values = pd.Series(table.numbers(value), pd.MultiIndex.from_arrays([times, names]))
    if values.index.has_duplicates:
        groups = values.groupby(level=[0, 1])
        if len(differing := groups.min().index[groups.min() < groups.max()]):
            where = listing(f"{name} at {time}" for time, name in differing[:9])
            if getattr(times, "is_normalized", True) or len(differing) > FEW_REPEATS * len(values):
                raise ValueError(
                    f"{table.name} gives different values of {value!r} for {where}. Keep one for each, or name more "
                    "columns with --id."
                )
            tell(f"{table.name} repeats times, for {where}. Their values are averaged.")
        values = groups.mean()
    y = _chosen(table, values.unstack(1).sort_index().rename_axis("time"), [] if as_value else asked)
    return FileSeries(y, "long", table, names)


def _value_column(table: Table, times: pd.Index, taken: list[str], names: pd.Series) -> str:
    """Return the column with a usual name, or else the first that moves within series."""
    if usual := next((name for name in VALUE_NAMES if table.find(name) and table.find(name) not in taken), None):
        return usual
    measures = _measures(table, times, taken)
    moves = (pd.Series(table.cells[name]).groupby(names.to_numpy()).nunique().median() > 2 for name in measures)
    return next((name for name, does in zip(measures, moves, strict=True) if does), measures[0])


def _joined_names(table: Table, columns: list[str]) -> pd.Series:
    names = pd.Series(
        ["/".join(filter(None, parts)) for parts in zip(*(table.cells[name] for name in columns), strict=True)]
    )
    if (empty := names == "").any():
        raise ValueError(f"{table.name}, line {table.lines[empty.argmax()]}: {listing(columns)} is empty. Fill it.")
    return names.astype(object)


def _chosen(table: Table, y: pd.DataFrame, asked: list[str]) -> pd.DataFrame:
    return y[named_columns(replace(table, cells={name: [] for name in y}), asked)] if asked else y


def _across(table: Table) -> tuple[list[str], pd.Index | None]:
    """Return the columns whose names are times, with those; or else the numbered ones, such as V1, V2, with None."""
    if len(years := {name: year for name in table.cells if (year := year_named(name))}) > 3:
        return list(years), pd.Index(list(years.values()))
    if len(dated := [name for name in table.cells if is_date(name)]) > 3:
        return dated, replace(table, cells={"names": dated}, lines=[table.lines[0] - 1] * len(dated)).times("names")
    numbered = [found for name in table.cells if (found := re.fullmatch(r"(\D*)(\d+)", name))]
    return [found[0] for found in numbered if found[1] == numbered[-1][1] and not _is_text(table, found[0])], None


def _is_text(table: Table, column: str) -> bool:
    return table.kind(column) != "number" and any(table.cells[column])


def _runs_across(table: Table, time_columns: list[str]) -> bool:
    columns, times = _across(table)
    if any(key(name) not in COUNTER_NAMES and name not in columns for name in time_columns):
        return False
    has_labels = any(table.kind(name) == "text" and _is_text(table, name) for name in table.cells)
    return times is not None or (len(columns) > 3 and has_labels and len(columns) > len(table.cells) / 2)


def _from_rows(table: Table, options: Namespace) -> FileSeries:
    columns, times = _across(table)
    ids = named_columns(table, options.id or [])
    if len(columns) < 4:
        columns = [name for name in table.cells if not _is_text(table, name) and name not in ids]
    labels = [name for name in table.cells if name not in columns and _is_label(table, name)]
    subsets = (list(each) for count in range(1, MAX_ID_COLUMNS + 1) for each in combinations(labels[:12], count))
    ids = ids or next(
        (each for each in subsets if len(set(zip(*(table.cells[name] for name in each), strict=True))) == len(table)),
        [],
    )
    names = _joined_names(table, ids) if ids else pd.Series([f"line {number}" for number in table.lines])
    if names.duplicated().any():
        raise ValueError(f"{table.name} has several rows for {listing(names[names.duplicated()])}. Add to --id.")
    tell_left_out(table, columns + ids)
    values = [table.numbers(name) for name in columns]
    y = pd.DataFrame(np.array(values), pd.RangeIndex(len(columns)) if times is None else times, names.to_numpy())
    y = _in_time_order(y.rename_axis("time"), f"{table.name} repeats times in its names", options.ignore_time)
    return FileSeries(_chosen(table, y, options.columns or []), "rows", table, names)
