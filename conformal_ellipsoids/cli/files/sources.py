"""From a file's bytes to rows of text, whatever its container, encoding and delimiter."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import sys
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ...arguments import listing
from .tsf import is_tsf, tsf_lines

# Each cell becomes a Python string, so a file at either limit already takes gigabytes.
MAX_BYTES = 2**29
MAX_CELLS = 50_000_000
# The start of a file, which tells its delimiter; long enough to outweigh any titles.
SNIFFED_CHARACTERS = 2**21
SNIFFED_LINES = 200
GZIP_MAGIC = b"\x1f\x8b"
ZIP_MAGIC = b"PK\x03\x04"  # also of .xlsx
XLS_MAGIC = b"\xd0\xcf\x11\xe0"
PARQUET_MAGIC = b"PAR1"
DELIMITERS = "\t;|,"  # on a tie the rarer one wins, since commas also stand inside numbers
BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
Lines = list[tuple[int, list[str]]]  # each with its number in the file


@dataclass(frozen=True)
class Reading:
    """What settles the ambiguities of a file, and where to tell of the choices that were made."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    notify: Callable[[str], Any] = print
    missing_marks: tuple[str, ...] | None = None  # the user's own; None if the command takes none


@dataclass(frozen=True)
class Source:
    lines: Lines
    delimiter: str | None = None
    has_header: bool = False  # known to be the first line


class _TooLarge(ValueError):
    pass


def read_source(path: str, name: str, reading: Reading) -> Source:
    """Return the cells of a file, or of standard input if `path` is '-'. The content tells the format."""
    data = _file_bytes(path, name)
    try:
        data = _unpacked(data, name)
    except _TooLarge:
        raise
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError) as error:
        raise _damaged(name, error) from error
    if data.startswith(PARQUET_MAGIC):
        return _parquet(data, name)
    if data.startswith((ZIP_MAGIC, XLS_MAGIC)):
        return _workbook(data, name, reading)
    text = _decoded(data, name, reading)
    if is_tsf(text):
        _check_size(name, n_cells=text.count(","))
        return Source(tsf_lines(text, name), ",", has_header=True)
    return _delimited(text, name)


def _file_bytes(path: str, name: str) -> bytes:
    if path == "-":
        return _limited(sys.stdin.buffer, name)
    _check_size(name, Path(path).expanduser().stat().st_size)
    with Path(path).expanduser().open("rb") as file:
        return _limited(file, name)


def _unpacked(data: bytes, name: str) -> bytes:
    """Return what a gzip holds, or a zip of one file. Anything else is returned as it is."""
    if data.startswith(GZIP_MAGIC):
        data = _limited(gzip.GzipFile(fileobj=io.BytesIO(data)), name)
    if not data.startswith(ZIP_MAGIC):
        return data
    archive = zipfile.ZipFile(io.BytesIO(data))
    _check_size(name, sum(member.file_size for member in archive.infolist()))
    members = [each for each in archive.namelist() if not each.endswith("/") and not each.startswith("__MACOSX")]
    if len(members) == 1:
        return archive.read(members[0])
    return data


def _limited(file: Any, name: str) -> bytes:
    """Read a stream to its end, and stop as soon as it is too large."""
    parts = []
    while part := file.read(2**24):
        parts.append(part)
        _check_size(name, sum(map(len, parts)))
    return b"".join(parts)


def _check_size(name: str, n_bytes: int = 0, n_cells: int = 0) -> None:
    if n_cells > MAX_CELLS:
        limit = f"{MAX_CELLS:,} cells"
    elif n_bytes > MAX_BYTES:
        limit = f"{MAX_BYTES // 2**20} MiB once unpacked"
    else:
        return
    raise _TooLarge(f"{name} is above the limit of {limit}. Keep only the latest rows, or load it in Python.")


def _damaged(name: str, error: Exception) -> ValueError:
    return ValueError(f"{name} is damaged or locked ({error!s:.100}). Save it again, as CSV if you can.")


def _decoded(data: bytes, name: str, reading: Reading) -> str:
    encoding = next((known for mark, known in BYTE_ORDER_MARKS if data.startswith(mark)), reading.encoding)
    if encoding is None:
        encoding = _unmarked_utf16(data[:2000])
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try --encoding cp1252 or utf-16.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"{name} is not valid {encoding} ({error}). Name its encoding with --encoding.") from None
        # Digits and delimiters are alike in the Windows code pages, so a wrong guess can only misspell names.
        text = data.decode("cp1252", errors="replace")
        reading.notify(f"{name} is not UTF-8, and was read as Windows-1252. If names look wrong, pass --encoding.")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(f"{name} is not a table. Give a CSV, TSV, Parquet or Excel file, gzipped or not.")
    return text


def _unmarked_utf16(head: bytes) -> str | None:
    """Return the UTF-16 that a file's first bytes show by their zeros, if any."""
    if head.count(0) <= len(head) // 4:
        return None
    if head[1::2].count(0) > head[::2].count(0):
        return "utf-16-le"
    return "utf-16-be"


def _delimited(text: str, name: str) -> Source:
    declared = re.match(r'"?sep=(.)"?\r?\n', text)
    try:
        delimiter = declared[1] if declared else _likeliest_delimiter(text[:SNIFFED_CHARACTERS])
        _check_size(name, n_cells=text.count(delimiter) + max(text.count("\n"), text.count("\r")))
        lines = list(_split_lines(text, delimiter))
    except csv.Error as error:
        raise ValueError(
            f"{name} cannot be read as a table ({error}). Look for a quotation mark that is never closed."
        ) from None
    if declared:
        del lines[:1]
    return Source(lines, delimiter)


def _split_lines(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line that is not empty."""
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", text)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader if any(map(str.strip, cells)))


def _likeliest_delimiter(text: str) -> str:
    """Return the delimiter on which most lines agree. Spaces are the last resort, and a single column gets tabs."""
    agreement = {delimiter: _count_agreeing(text, delimiter) for delimiter in DELIMITERS}
    if any(agreement.values()):
        return max(agreement, key=agreement.__getitem__)
    if _count_agreeing(text, " "):
        return " "
    return "\t"


def _count_agreeing(text: str, delimiter: str) -> int:
    """Count the first lines that have the usual width, if a line of names has that width too."""
    sample = [cells for _, cells in islice(_split_lines(text, delimiter), SNIFFED_LINES)]
    width, count = max(Counter(map(len, sample)).items(), key=lambda item: item[::-1], default=(0, 0))
    is_named = any(len(cells) >= max(2, width - 1) and re.search(r"[^\W\d_]", "".join(cells)) for cells in sample)
    if width > 1 and (is_named or len(sample[0]) == width):
        return count
    return 0


def _parquet(data: bytes, name: str) -> Source:
    from pyarrow import ArrowException, parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        sizes = [file.metadata.row_group(i).total_byte_size for i in range(file.metadata.num_row_groups)]
    except (ArrowException, OSError, ValueError) as error:
        raise _damaged(name, error) from error
    _check_size(name, sum(sizes), file.metadata.num_rows * file.metadata.num_columns)
    try:
        frame = file.read().to_pandas()
    except Exception as error:  # pandas' own metadata in the file can be damaged too
        raise _damaged(name, error) from error
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    return Source([(0, list(map(str, frame.columns))), *_typed_lines(frame)], has_header=True)


def _workbook(data: bytes, name: str, reading: Reading) -> Source:
    try:
        sheets = pd.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False)
    except Exception as error:  # each Excel reader has errors of its own
        raise _damaged(name, error) from error
    if reading.sheet is not None and reading.sheet not in sheets:
        raise ValueError(f"{name} has no sheet {reading.sheet!r}, only {listing(sheets)}.")
    tables = [title for title, sheet in sheets.items() if len(sheet) > 5] or list(sheets)[:1]
    if reading.sheet is None and len(tables) != 1:
        raise ValueError(f"{name} has tables on the sheets {listing(tables)}. Choose one with --sheet.")
    return Source(_typed_lines(sheets[reading.sheet or tables[0]]))


def _typed_lines(frame: pd.DataFrame) -> Lines:
    rows = frame.astype(object).to_numpy().tolist()
    return [(number, list(map(_as_text, row))) for number, row in enumerate(rows, 1)]


def _as_text(cell: Any) -> str:
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", str(cell)):
        return f"{cell}e0"  # with an exponent, 1.234 cannot be taken for a thousand and more
    return str(cell)
