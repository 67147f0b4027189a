"""The saved form: a zip of one JSON document and plain arrays. Reading it runs no code. See docs/saving.md."""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, BinaryIO
from uuid import uuid4

import numpy as np
import pandas as pd

from .arguments import Array

FORMAT, VERSION = "conformal-ellipsoids", 1
DOCUMENT, CHECKSUM = "state.json", "sha256.txt"
MAX_UNPACKED_BYTES = 2**31
ARRAY_KINDS = "biuf"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` only once it is whole, so that a failure leaves the old one."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise ValueError(f"Cannot write {os.fspath(path)}: give a file's name, in a folder that exists.")
    draft = target.with_name(f".{uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


class Saves:
    """Adds `save` to an estimator whose fitted state is in the attributes `_saved`."""

    _saved: tuple[str, ...]
    _fitted: Any
    get_params: Any

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration, online state included, for `load`. A wrapped model is not saved."""
        self._fitted  # noqa: B018  (raises unless calibrated)
        options = {
            name: value for name, value in self.get_params(deep=False).items() if name not in ("model", "estimator")
        }
        if isinstance(options["random_state"], np.random.Generator | np.random.RandomState):
            options["random_state"] = None  # spent: all that it decided is in the state
        state = {name: getattr(self, name) for name in self._saved if hasattr(self, name)}
        kind = next(base for base in type(self).__mro__ if base.__module__.startswith(__package__)).__name__
        write(path, kind, {"options": options, "state": state})


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    encoder = _Encoder()
    document = {"format": FORMAT, "version": VERSION, "kind": kind, "content": encoder.encode(content)}
    size = sum(array.nbytes for array in encoder.arrays)
    if size > 0.99 * MAX_UNPACKED_BYTES:
        raise ValueError(
            f"The state takes {size / 2**30:.1f} GiB, above the limit of 2 GiB. Calibrate fewer series at a time."
        )
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        digest = hashlib.sha256(text := json.dumps(document, allow_nan=False).encode())
        archive.writestr(DOCUMENT, text)
        for number, array in enumerate(encoder.arrays):
            np.lib.format.write_array(member := io.BytesIO(), array, version=(1, 0), allow_pickle=False)
            archive.writestr(f"{number}.npy", member.getvalue())
            digest.update(member.getvalue())
        archive.writestr(CHECKSUM, digest.hexdigest())


class _Encoder:
    """Turns values into JSON, in which anything but a scalar or a list is {"type": ..., parts}."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.numbers: dict[int, int] = {}  # by identity, so that shared matrices are saved once and stay shared

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in ARRAY_KINDS + "U":
            value = value.item()
        if value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS:
            if self.numbers.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                self.arrays.append(value)
            return {"type": "array", "number": self.numbers[id(value)]}
        kind, parts = _parts(value)
        return {"type": kind} | {name: self.encode(part) for name, part in parts.items()}


def _parts(value: Any) -> tuple[str, dict[str, Any]]:
    if is_dataclass(value) and type(value).__module__.startswith(__package__):
        return type(value).__name__, {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, float):
        return "float", {"text": str(value)}
    if isinstance(value, tuple):
        return "tuple", {"items": list(value)}
    if isinstance(value, range | np.ndarray):
        return "list", {"items": list(value)}
    if isinstance(value, Mapping):
        return "mapping", {"keys": list(value), "values": list(value.values())}
    if isinstance(value, pd.DataFrame):
        columns = [pd.Index(value.iloc[:, j]) for j in range(value.shape[1])]
        return "frame", {"index": value.index, "columns": value.columns, "values": columns}
    if isinstance(value, pd.Series):
        return "series", {"index": value.index, "values": value.to_numpy(), "name": value.name}
    if isinstance(value, pd.Index):
        return _index_parts(value)
    if isinstance(value, pd.offsets.BaseOffset):
        options = {name: option for name, option in value.kwds.items() if name not in ("calendar", "offset")}
        options |= {
            name: [str(item)[:10] for item in options[name]] for name in ("holidays", "start", "end") if name in options
        }
        return "offset", {"kind": type(value).__name__, "n": value.n, "options": options}
    if isinstance(value, pd.Timestamp | pd.Period):
        return "time", {"index": pd.Index([value])}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if hasattr(value, "isoformat") and not hasattr(value, "hour"):
        return "date", {"text": value.isoformat()}
    raise ValueError(
        f"A {type(value).__name__} cannot be saved as plain arrays and JSON. Use scale='auto' in place of a scale "
        "model of your own, and text or numbers as labels; or pickle the object."
    )


def _index_parts(index: pd.Index) -> tuple[str, dict[str, Any]]:
    name = {"name": index.name}
    if isinstance(index, pd.MultiIndex):
        return "levels", {"levels": [index.get_level_values(i) for i in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return "range", {"start": index.start, "stop": index.stop, "step": index.step} | name
    if isinstance(index, pd.CategoricalIndex):
        return "categories", {"codes": index.codes, "categories": index.categories, "ordered": index.ordered} | name
    if isinstance(index, pd.PeriodIndex):
        return "periods", {"ordinals": index.asi8, "freq": index.freqstr} | name
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else pd._libs.tslibs.timezones.get_timezone(index.tz)
        if zone is not None and not isinstance(zone, str):
            zone = index.tz.utcoffset(None).total_seconds() if str(index.tz) != "UTC" else "UTC"
        return "times", {"since_epoch": index.asi8, "unit": index.unit, "zone": zone} | name
    return "index", {"values": index.to_numpy()} | name


class Archive:
    """An open saved file. Its sizes are checked before anything is unpacked."""

    def __init__(self, file: zipfile.ZipFile, records: Mapping[str, type]) -> None:
        self.file, self.records = file, records
        self.arrays: dict[int, Array] = {}

    def document(self) -> Any:
        return json.loads(self.file.read(DOCUMENT))

    def verify(self) -> None:
        """Refuse a file that was edited and zipped again, which the zip's own checks would pass."""
        digest = hashlib.sha256(self.file.read(DOCUMENT))
        for number in range(sum(name.endswith(".npy") for name in self.file.namelist())):
            digest.update(self.file.read(f"{number}.npy"))
        if digest.hexdigest() != self.file.read(CHECKSUM).decode():
            raise ValueError("its checksum does not match")

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        kind, parts = node["type"], {name: self.decode(part) for name, part in node.items() if name != "type"}
        return self._array(**parts) if kind == "array" else (_BUILDERS.get(kind) or self.records[kind])(**parts)

    def _array(self, number: int) -> Array:
        if number not in self.arrays:
            member = io.BytesIO(self.file.read(f"{number}.npy"))
            np.lib.format.read_magic(member)
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
            if dtype.kind not in ARRAY_KINDS:
                raise ValueError(f"array {number} does not hold numbers")
            # Unlike np.load, this allocates no more than the member holds, whatever its header claims.
            flat = np.frombuffer(member.read(), dtype).astype(dtype.newbyteorder("="))
            self.arrays[number] = flat.reshape(shape, order="F" if is_fortran else "C")
        return self.arrays[number]


def _offset(kind: str, n: int, options: dict[str, Any]) -> Any:
    offset = getattr(pd.offsets, kind)
    if not issubclass(offset, pd.offsets.BaseOffset):
        raise ValueError(f"{kind} is no time step")
    return offset(
        n, **options | {name: [text[:5] for text in options[name]] for name in ("start", "end") if name in options}
    )


def _times(since_epoch: Array, unit: str, zone: Any, name: Any) -> pd.Index:
    from datetime import timedelta, timezone

    times = pd.DatetimeIndex(since_epoch.view(f"M8[{unit}]"), name=name)
    zone = timezone(timedelta(seconds=zone)) if isinstance(zone, float) else zone
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


_BUILDERS: dict[str, Any] = {
    "float": lambda text: float(text),
    "tuple": lambda items: tuple(items),
    "list": lambda items: items,
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "frame": lambda index, columns, values: pd.DataFrame(
        {j: column.array for j, column in enumerate(values)}, index
    ).set_axis(columns, axis=1),
    "series": lambda index, values, name: pd.Series(values, index, name=name),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "categories": lambda codes, name, **kind: pd.CategoricalIndex(pd.Categorical.from_codes(codes, **kind), name=name),
    "periods": lambda ordinals, freq, name: pd.PeriodIndex.from_ordinals(ordinals, freq=freq, name=name),
    "times": _times,
    "time": lambda index: index[0],
    "date": lambda text: pd.Timestamp(text).date(),
    "interval": pd.Interval,
    "offset": _offset,
}
