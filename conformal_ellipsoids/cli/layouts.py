"""The series in a table of any layout, as a frame with a row a time and a column a series."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arguments import counted, listing
from ..inputs.calendars import time_listing
from ..inputs.long_table import SERIES, TIME, TRUTH
from .columns import named_columns, number_frame, one_spelling, tell_left_out
from .files.sources import MAX_CELLS
from .files.tables import Table, key
from .ids import FEW_REPEATS, VALUE_NAMES, id_columns, joined_names, label_columns, row_id_columns
from .main import tell
from .measures import measures
from .rows_layout import MIN_COLUMNS, runs_across, times_across
from .sales import SUM_ADVICE, has_several_lines_a_day, summed_times, tell_if_zeros_are_absent, with_zeros
from .times import TimedRows, timed_rows, with_a_row_a_period
from .totals import grouping_columns


class FileSeries(NamedTuple):
    y: pd.DataFrame  # in time order, NaN where unknown
    layout: str  # "wide", "long" or "rows"
    table: Table | None = None  # the rows that were used, unless the layout is wide
    row_series: pd.Series | None = None  # the name of the series on each of those rows


def read_layout(table: Table, options: Namespace) -> FileSeries:
    """Return the table's series, in the layout that --layout names or that the table shows."""
    if options.layout == "rows":
        return _from_rows(table, options)
    if options.layout is None and not options.columns:
        table = with_a_row_a_period(table, grouping_columns(table, options))
    rows = timed_rows(table, options)
    if options.layout is None and not (options.time or options.id) and runs_across(table, rows.columns):
        tell("Read a row a series, with the times across the columns. If not, pass --layout wide.")
        return _from_rows(table, options)

    if options.sum:
        rows = rows._replace(times=summed_times(rows.times))
    elif has_several_lines_a_day(rows.times) and not options.ignore_time:
        tell(f"{table.name} has several lines a day, at no regular times. {SUM_ADVICE}", "warning")
    ids = id_columns(rows, options)
    if options.layout == "long" and not ids:
        raise ValueError(f"No columns of {table.name} tell its series apart. Name them with --id.")
    if not rows.columns and not options.ignore_time:
        tell("No column holds times, so rows count as steps, oldest first. To name one, pass --time.")
    if ids:
        return _from_long(rows, options, ids)
    return _from_wide(rows, options)


def _offer_id(rows: TimedRows) -> None:
    labels = [name for name in label_columns(rows) if rows.table.has_text(name)]
    if labels:
        tell(f"Read each column as one series. If {listing(labels)} tells several apart, pass --id.")


def _wide_columns(rows: TimedRows, options: Namespace) -> tuple[list[str], str]:
    """Return the columns that are series, and what to tell of the others."""
    if options.columns or options.value:
        return named_columns(rows.table, options.columns or [options.value]), ""
    columns = measures(rows.table, rows.times, rows.columns)
    hint = " To choose others, pass --columns."
    if options.sum:  # prices and discounts do not add up
        return [name for name in columns if key(name) in VALUE_NAMES] or columns, hint
    return columns, f" They are text, constants, keys, rare marks or parts of the time.{hint}"


def _from_wide(rows: TimedRows, options: Namespace) -> FileSeries:
    table = rows.table
    if options.sum or not (rows.columns or options.ignore_time):  # then no repeated time would have shown an id
        _offer_id(rows)
    columns, hint = _wide_columns(rows, options)
    tell_left_out(table, columns + rows.columns + grouping_columns(table, options), hint)

    y = number_frame(table, {name: name for name in columns}).set_axis(rows.times)
    if options.sum:
        y = y.groupby(level=0).sum(min_count=1)
    y = _in_time_order(y, f"{table.name} repeats times in {listing(rows.columns)}", options.ignore_time)
    return FileSeries(_with_absent(y, y.isna() & (len(columns) > 1), table.name, options), "wide")


def _from_long(rows: TimedRows, options: Namespace, ids: list[str]) -> FileSeries:
    table = rows.table
    names = joined_names(table, ids)
    times = rows.times
    if not rows.columns:
        times = pd.Index(names.groupby(names).cumcount())
    occasions = np.arange(len(times)) if options.sum else times  # orders may share a time, whatever their spelling
    names = one_spelling(names, pd.DataFrame({TIME: occasions}), ())

    asked = options.columns or []
    value = options.value
    if len(asked) == 1 and asked[0] not in set(names) and table.find(asked[0]):  # --columns names the values
        value = value or asked[0]
        asked = []
    keys = [*rows.columns, *ids, *grouping_columns(table, options)]
    value = table.column(value or _value_column(table, times, keys, names))
    if [key(name) for name in (*ids, value)] != [SERIES, TRUTH]:
        tell(
            f"Read {counted(names.nunique(), 'value')} of {listing(ids)} as series, and {value!r} as their values. If "
            "not, pass --id or --value."
        )
    tell_left_out(table, [*keys, value])

    values = _by_time_and_series(table, value, times, names, options.sum)
    y = _chosen(table, values.unstack(1).sort_index(), asked)
    is_absent = pd.Series(False, values.index).unstack(1, fill_value=True).reindex_like(y)
    return FileSeries(_with_absent(y, is_absent, table.name, options), "long", table, names)


def _by_time_and_series(table: Table, column: str, times: pd.Index, names: pd.Series, is_summed: bool) -> pd.Series:
    """Return a column's values, with one for each time and series that has lines."""
    if names.nunique() * times.nunique() > 4 * MAX_CELLS:
        raise ValueError(f"The series of {table.name} share too few times. Split the file, or load it in Python.")
    values = pd.Series(table.numbers(column), pd.MultiIndex.from_arrays([times, names], names=["time", None]))
    if is_summed:
        return values.groupby(level=[0, 1]).sum(min_count=1)
    if values.index.has_duplicates:
        return _without_repeats(values, table.name, column)
    return values


def _from_rows(table: Table, options: Namespace) -> FileSeries:
    columns, times = times_across(table)
    ids = named_columns(table, options.id or [])
    groupings = grouping_columns(table, options)
    if len(columns) < MIN_COLUMNS:
        columns = [name for name in table.cells if not table.has_text(name) and name not in ids + groupings]
    if times is None:
        times = pd.RangeIndex(len(columns))
    ids = ids or row_id_columns(table, [name for name in table.cells if name not in columns])
    names = _row_names(table, ids)
    tell_left_out(table, columns + ids + groupings)

    y = pd.DataFrame(np.array([table.numbers(name) for name in columns]), times, names.to_numpy())
    y = _in_time_order(y.rename_axis("time"), f"{table.name} repeats times in its names", options.ignore_time)
    y = _chosen(table, y, options.columns or [])
    return FileSeries(_with_absent(y, y.isna(), table.name, options), "rows", table, names)


def _row_names(table: Table, ids: list[str]) -> pd.Series:
    if not ids:
        return pd.Series([f"line {number}" for number in table.lines])
    names = joined_names(table, ids)
    if names.duplicated().any():
        raise ValueError(f"{table.name} has several rows for {listing(names[names.duplicated()])}. Add to --id.")
    return names


def _with_absent(y: pd.DataFrame, is_absent: pd.DataFrame, name: str, options: Namespace) -> pd.DataFrame:
    """Return the series with the values that have no line as --absent says."""
    if y.index.has_duplicates or options.ignore_time:
        return y
    if options.absent == "zero":
        return with_zeros(y, is_absent)
    if options.absent is None:
        tell_if_zeros_are_absent(y, name)
    return y


def _in_time_order(y: pd.DataFrame, repeats: str, ignore_time: bool) -> pd.DataFrame:
    """Sort the rows. A few times may repeat, as when clocks go back; `repeats` opens the message about those."""
    repeated = y.index.duplicated()
    if not repeated.any():
        return y.sort_index()
    repeats = f"{repeats}: {time_listing(y.index[repeated].unique())}"
    differs = repeated & ~y.reset_index(allow_duplicates=True).duplicated().to_numpy()
    if differs.mean() > FEW_REPEATS:
        if y.index.dtype.kind in "iu":
            raise ValueError(
                f"{repeats}. Name all the columns of the time, as in --time year,week, or with --id those that tell "
                "the series apart."
            )
        raise ValueError(f"{repeats}. {SUM_ADVICE} Otherwise, name the columns of the series with --id, or --time.")
    if ignore_time:
        tell(f"{repeats}. Each of those rows counts as a step.")
        return _oldest_first(y)
    if differs.any() and getattr(y.index, "is_normalized", True):
        raise ValueError(
            f"{repeats}. Keep one row for each, or pass --sum to add them up, or --ignore-time to count rows as steps."
        )
    tell(f"{repeats}. Their rows are averaged; --ignore-time counts each as a step.")
    return y.groupby(level=0).mean()


def _oldest_first(y: pd.DataFrame) -> pd.DataFrame:
    """Sort rows whose times repeat. If they are in order but for those, the repeats keep their places."""
    if y.index[0] > y.index[-1]:
        y = y.iloc[::-1]
    if y.index.unique().is_monotonic_increasing:
        return y
    return y.sort_index(kind="stable")


def _without_repeats(values: pd.Series, name: str, column: str) -> pd.Series:
    """Return one value for each time and series. A few may differ, as when clocks go back."""
    groups = values.groupby(level=[0, 1])
    differing = groups.min().index[groups.min() < groups.max()]
    if len(differing):
        where = listing(f"{series} at {time}" for time, series in differing[:9])
        if getattr(values.index.levels[0], "is_normalized", True) or len(differing) > FEW_REPEATS * len(values):
            raise ValueError(
                f"{name} gives different values of {column!r} for {where}. {SUM_ADVICE} Otherwise, name more columns "
                "with --id."
            )
        tell(f"{name} repeats times, for {where}. Their values are averaged.")
    return groups.mean()


def _value_column(table: Table, times: pd.Index, taken: list[str], names: pd.Series) -> str:
    """Return the column with a usual name, or else the first that moves within series."""
    for name in VALUE_NAMES:
        if table.find(name) and table.find(name) not in taken:
            return name
    candidates = measures(table, times, taken)
    for name in candidates:
        if pd.Series(table.cells[name]).groupby(names.to_numpy()).nunique().median() > 2:
            return name
    return candidates[0]


def _chosen(table: Table, y: pd.DataFrame, asked: list[str]) -> pd.DataFrame:
    """Return the series that --columns names, matched as a table's columns are, or else all."""
    if not asked:
        return y
    return y[named_columns(replace(table, cells={name: [] for name in y}), asked)]
