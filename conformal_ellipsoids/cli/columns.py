"""What the commands read from a table."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import check_share, listing
from ..inputs.long_table import CUTOFF, SERIES, TIME, TRUTH
from .files.sources import Reading
from .files.tables import Table, key
from .main import tell


def open_table(options: Namespace) -> Table:
    """Check the options that need no data, so that a slip costs no wait, and read the file."""
    if options.level is not None:
        check_share(options.level, "--level")
    taken = [Path(path).expanduser().resolve() for name in ("file", "model") if (path := getattr(options, name, None))]
    for flag in ("out", "report"):
        if (path := getattr(options, flag, None)) is not None:
            target = Path(path).expanduser().resolve()
            if target in taken:
                raise ValueError(f"--{flag} {path} would overwrite another file of this command. Choose another name.")
            if target.is_dir() or not target.parent.is_dir():
                raise ValueError(f"--{flag} {path} must be a file's name, in a folder that exists.")
            taken.append(target)
    decimal = {"point": ".", "comma": ",", None: None}[options.decimal]
    return Table.read(options.file, Reading(options.encoding, decimal, options.date_order, options.sheet, tell))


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


def long_frame(
    table: Table, forecast: str | None = None, with_forecasts: bool = False, known: Iterable[Any] = ()
) -> pd.DataFrame:
    """Return the long layout's columns that the table has. Each series gets one spelling: a `known` one if any."""
    found = {name: column for name in (SERIES, TIME, CUTOFF, TRUTH) if (column := table.find(name))}
    if with_forecasts:
        others = [
            column
            for column in table.cells
            if column not in found.values() and column != "index" and table.kind(column) == "number"
        ]
        if forecast is None and len(others) != 1:
            raise ValueError(
                f"{table.name} needs one column of forecasts, but has {listing(others) or 'none'}. Name it with "
                "--forecast."
            )
        found["forecast"] = table.column(forecast) if forecast else others[0]
    tell_left_out(table, found.values())
    frame = number_frame(table, {name: column for name, column in found.items() if name in (TRUTH, "forecast")})
    for name in (TIME, CUTOFF):
        if name in found:
            frame[name] = table.times(found[name]).array
    if SERIES in found:
        ids = pd.Series(table.cells[found[SERIES]], frame.index, dtype=object).replace("", np.nan)
        frame[SERIES] = _one_spelling(ids, frame, known)
    # Sorted, so that the result does not depend on the order of the lines.
    return frame.sort_values(
        [name for name in (SERIES, CUTOFF, TIME) if name in frame], key=lambda c: c.map(key) if c.name == SERIES else c
    )


def _one_spelling(ids: pd.Series, frame: pd.DataFrame, known: Iterable[Any]) -> pd.Series:
    """Names that differ only in case are one series, unless both have lines at the same time."""
    keys = ids.map(key, na_action="ignore")
    if frame.filter([TIME, CUTOFF]).assign(id=keys).duplicated().any():
        return ids.map({name: name for name in ids.dropna()} | {str(name): name for name in known})
    usual = {key(name): name for name in ids.value_counts(ascending=True).index}
    return keys.map(usual | {key(name): name for name in known})
