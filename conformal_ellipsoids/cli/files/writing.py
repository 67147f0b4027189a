"""Write a table so that a spreadsheet shows users' text as text."""

from __future__ import annotations

import gzip
import io
from pathlib import Path
from typing import Any

import pandas as pd

from ...atomic import replacing
from .numbers import is_number


def as_csv(frame: pd.DataFrame, delimiter: str = ",") -> str:
    return frame.map(_inert).to_csv(index=False, sep=delimiter, lineterminator="\n")


def write_table(frame: pd.DataFrame, path: str) -> None:
    """Write Parquet, Excel or TSV if the name ends that way, and else CSV. A name ending in .gz is gzipped."""
    suffixes, content = [suffix.lower() for suffix in Path(path).suffixes[-2:]], io.BytesIO()
    if ".parquet" in suffixes:
        frame.to_parquet(content, index=False)
    elif ".xlsx" in suffixes:
        zoned = {name: frame[name].astype(str) for name, kind in frame.dtypes.items() if getattr(kind, "tz", None)}
        with pd.ExcelWriter(content, engine="openpyxl") as writer:
            frame.assign(**zoned).to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    cell.data_type = "s" if cell.data_type in "fe" else cell.data_type
    else:
        content.write(as_csv(frame, "\t" if ".tsv" in suffixes else ",").encode())
    with replacing(path) as file:
        file.write(gzip.compress(content.getvalue()) if suffixes[-1:] == [".gz"] else content.getvalue())


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number(cell)
    return f"'{cell}" if is_formula else cell
