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

FEW_REPEATS = 0.02  # as a share of the rows
MAX_ID_COLUMNS = 4
MAX_CANDIDATES = 12  # columns, whose combinations are all tried
VALUE_NAMES = ("y", "value", "obs_value", "target", "sales", "demand", "units", "quantity", "qty", "close", "amount")
PRODUCT = re.compile(r"item|product|sku|article|stock_?code|category")


def id_columns(rows: TimedRows, options: Namespace) -> list[str]:
    """Return the fewest columns within whose groups no time repeats; none for a wide table."""
    table = rows.table
    if options.id:
        return named_columns(table, options.id)
    if all(table.find(name) for name in (SERIES, TIME, TRUTH)):
        return [table.column(SERIES)]
    if options.sum:
        return likeliest_id(rows)
    if rows.times.duplicated().mean() <= FEW_REPEATS:
        return []
    codes = pd.DataFrame({name: pd.factorize(np.array(table.cells[name], object))[0] for name in label_columns(rows)})
    when = rows.times.factorize()[0]
    for count in range(1, MAX_ID_COLUMNS + 1):
        fits: list[tuple[bool, int, int, list[str]]] = []
        for names in map(list, combinations(codes.columns[:MAX_CANDIDATES], count)):
            groups = codes.groupby(names).ngroup().to_numpy()
            repeats = pd.Index(groups * len(when) + when).duplicated().mean()
            if repeats <= FEW_REPEATS and groups.max() < len(when) / 3:
                fits.append((repeats > 0, groups.max(), len(fits), names))
        if fits:
            return min(fits)[-1]
    return []


def likeliest_id(rows: TimedRows) -> list[str]:
    """Return the column by which orders are likeliest to be added up: that of the product, or the only one of text."""
    labels = label_columns(rows)
    products = [name for name in labels if PRODUCT.search(key(name))]
    texts = [name for name in labels if rows.table.has_text(name)]
    return products[:1] or (texts if len(texts) == 1 else [])


def label_columns(rows: TimedRows) -> list[str]:
    """Return the columns that may name series: each has several labels, and each label several rows."""
    table = rows.table
    names = [name for name in table.cells if name not in rows.columns and key(name) not in VALUE_NAMES]
    names = [name for name in names if is_label(table, name) and not is_calendar_name(name)]
    return [name for name in names if 1 < len(set(table.cells[name])) <= len(table) / 3]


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
    if (empty := names == "").any():
        raise ValueError(f"{table.name}, line {table.lines[empty.argmax()]}: {listing(columns)} is empty. Fill it.")
    return names
