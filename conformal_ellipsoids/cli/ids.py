"""Find the columns that tell a table's series apart, and name each series."""

from __future__ import annotations

import re
from argparse import Namespace
from itertools import combinations

import numpy as np
import pandas as pd

from ..arguments import listing
from ..inputs.long_table import SERIES, TIME, TRUTH
from .columns import named_columns
from .files.tables import Table, key
from .measures import is_calendar_name
from .times import TimedRows
from .totals import grouping_columns

FEW_REPEATS = 0.02  # as a share of the rows; clock changes and slips repeat fewer times
MAX_ID_COLUMNS = 4  # the combinations to try grow steeply with more
MIN_ROWS_A_LABEL = 3  # on average; a column with fewer numbers the lines and not the series
MAX_CANDIDATES = 12  # columns, whose combinations are all tried
VALUE_NAMES = ("y", "value", "obs_value", "target", "sales", "demand", "units", "quantity", "qty", "close", "amount")
PRODUCT = re.compile(r"item|product|sku|article|stock_?code|category")


def id_columns(rows: TimedRows, options: Namespace) -> list[str]:
    """Return the columns that name the series of a long table; none for a wide table."""
    table = rows.table
    if options.layout == "wide":
        return []
    if options.id:
        return named_columns(table, options.id)
    if all(table.find(name) for name in (SERIES, TIME, TRUTH)):
        return [table.column(SERIES)]
    if options.sum:
        return _order_id_columns(rows, grouping_columns(table, options))
    if rows.times.duplicated().mean() <= FEW_REPEATS:
        return []
    return _fewest_id_columns(rows)


def _fewest_id_columns(rows: TimedRows) -> list[str]:
    """Return the fewest columns within whose groups times hardly repeat. No repeats win, and then fewer groups."""
    labels = label_columns(rows)[:MAX_CANDIDATES]
    codes = pd.DataFrame({name: pd.factorize(np.array(rows.table.cells[name], object))[0] for name in labels})
    time_codes = rows.times.factorize()[0]
    n_rows = len(time_codes)
    for count in range(1, MAX_ID_COLUMNS + 1):
        ranks = {}
        for names in combinations(labels, count):
            groups = codes.groupby(list(names)).ngroup().to_numpy()
            repeats = pd.Index(groups * n_rows + time_codes).duplicated().mean()
            if repeats <= FEW_REPEATS and groups.max() < n_rows / MIN_ROWS_A_LABEL:
                ranks[names] = (repeats > 0, groups.max())
        if ranks:
            return list(min(ranks, key=ranks.__getitem__))
    return []


def _order_id_columns(rows: TimedRows, groupings: list[str]) -> list[str]:
    """Return the columns by which orders are added up: the product, and any of --totals that varies within one."""
    ids = _product_column(rows)
    if not ids:
        return groupings
    cells = pd.DataFrame({name: rows.table.cells[name] for name in ids + groupings})
    counts = cells.where(cells != "").groupby(ids).nunique().max()
    return [*counts.index[counts > 1], *ids]


def _product_column(rows: TimedRows) -> list[str]:
    """Return the first column that is named like a product, or else the only one of text, or else none."""
    labels = label_columns(rows)
    products = [name for name in labels if PRODUCT.search(key(name))]
    texts = [name for name in labels if rows.table.has_text(name)]
    if not products and len(texts) == 1:
        return texts
    return products[:1]


def label_columns(rows: TimedRows) -> list[str]:
    """Return the columns that may name series: each has several labels, and each label several rows."""
    table = rows.table
    names = [name for name in table.cells if name not in rows.columns and key(name) not in VALUE_NAMES]
    names = [name for name in names if is_label(table, name) and not is_calendar_name(name)]
    return [name for name in names if 1 < len(set(table.cells[name])) <= len(table) / MIN_ROWS_A_LABEL]


def row_id_columns(table: Table, candidates: list[str]) -> list[str]:
    """Return the fewest of these columns that give each row a name of its own, or none."""
    labels = [name for name in candidates if is_label(table, name)][:MAX_CANDIDATES]
    for count in range(1, MAX_ID_COLUMNS + 1):
        for names in combinations(labels, count):
            if len(set(zip(*(table.cells[name] for name in names), strict=True))) == len(table):
                return list(names)
    return []


def is_label(table: Table, column: str) -> bool:
    return table.kind(column) == "text" or all(cell.isdigit() for cell in set(table.cells[column]))


def joined_names(table: Table, columns: list[str]) -> pd.Series:
    """Return the name of each row's series."""
    labels = zip(*(table.cells[name] for name in columns), strict=True)
    names = pd.Series(["/".join(filter(None, parts)) for parts in labels], dtype=object)
    empty = names == ""
    if empty.any():
        raise ValueError(f"{table.name}, line {table.lines[empty.argmax()]}: {listing(columns)} is empty. Fill it.")
    return names
