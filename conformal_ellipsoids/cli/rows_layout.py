"""Tables with a row a series, whose times run across the columns."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import compress

import pandas as pd

from .files.dates import is_date, unit_of, year_named
from .files.tables import Table, key
from .times import COUNTER_NAMES, is_of_finest_unit

MIN_COLUMNS = 4  # of times, for the rows to be series


def times_across(table: Table) -> tuple[list[str], pd.Index | None]:
    """Return the columns whose names are times, with those; or else the numbered ones, such as V1, V2, with None."""
    years = {name: year for name in table.cells if (year := year_named(name))}
    dated = [name for name in table.cells if is_date(name)]
    if len(dated) >= MIN_COLUMNS:
        units = [unit_of(name) for name in [*dated, *years]]
        if all(units):
            dated = list(compress(dated, is_of_finest_unit(list(filter(None, units)), "column")))
        names = replace(table, cells={"names": dated}, lines=[table.lines[0] - 1] * len(dated))
        return dated, names.times("names")
    if len(years) >= MIN_COLUMNS:
        return list(years), pd.Index(list(years.values()))
    numbered = [found for name in table.cells if (found := re.fullmatch(r"(\D*)(\d+)", name))]
    return [found[0] for found in numbered if found[1] == numbered[-1][1] and not table.has_text(found[0])], None


def runs_across(table: Table, time_columns: list[str]) -> bool:
    """Return whether the table has a row a series, rather than times in `time_columns`."""
    columns, times = times_across(table)
    if any(key(name) not in COUNTER_NAMES and name not in columns for name in time_columns):
        return False
    has_labels = any(table.kind(name) == "text" and table.has_text(name) for name in table.cells)
    is_mostly_numbered = len(columns) >= MIN_COLUMNS and len(columns) > len(table.cells) / 2
    return times is not None or (has_labels and is_mostly_numbered)
