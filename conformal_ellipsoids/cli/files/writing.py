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
    suffixes = [suffix.lower() for suffix in Path(path).suffixes[-2:]]
    if ".parquet" in suffixes:
        content = frame.to_parquet(index=False)
    elif ".xlsx" in suffixes:
        content = _as_workbook(frame)
    elif ".tsv" in suffixes:
        content = as_csv(frame, "\t").encode()
    else:
        content = as_csv(frame).encode()
    if suffixes[-1:] == [".gz"]:
        content = gzip.compress(content)
    with replacing(path) as file:
        file.write(content)


def _as_workbook(frame: pd.DataFrame) -> bytes:
    """Return an Excel file. Times with a zone, which Excel lacks, become text."""
    zoned = {name: frame[name].astype(str) for name, dtype in frame.dtypes.items() if getattr(dtype, "tz", None)}
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        frame.assign(**zoned).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):  # text that openpyxl took for a formula or an error
                    cell.data_type = "s"
    return content.getvalue()


def _inert(cell: Any) -> Any:
    """Return the cell, with a leading apostrophe if a spreadsheet would run it as a formula."""
    if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number(cell):
        return f"'{cell}"
    return cell
