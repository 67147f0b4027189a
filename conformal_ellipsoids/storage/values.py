"""Plain values as JSON and arrays: numbers, text, labels, times and small tables.

A JSON object with a "type" is such a value. One without is a section of the schema.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array

ARRAY_KINDS = "biuf"


class Section(dict[str, Any]):
    """A part of the schema, with fixed keys. Unlike a user's mapping, it is written as a plain JSON object."""


class ValueEncoder:
    """Turns values into JSON, and collects the arrays that it refers to by number."""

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
        if isinstance(value, Section):
            return {name: self.encode(part) for name, part in value.items()}
        if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS:
            if self.numbers.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                self.arrays.append(value)
            return {"type": "array", "number": self.numbers[id(value)]}
        kind, parts = _parts(value)
        return {"type": kind} | {name: self.encode(part) for name, part in parts.items()}


def decode(node: Any, array: Callable[[int], Array]) -> Any:
    """Return the value of a JSON node. Version 1 gave its sections a capitalised type too, which is dropped."""
    if isinstance(node, list):
        return [decode(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    kind = node.get("type")
    parts = {name: decode(part, array) for name, part in node.items() if name != "type"}
    if kind is None or kind[0].isupper():
        return Section(parts)
    return array(parts["number"]) if kind == "array" else _BUILDERS[kind](**parts)


def _parts(value: Any) -> tuple[str, dict[str, Any]]:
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


def _offset(kind: str, n: int, options: dict[str, Any]) -> Any:
    offset = getattr(pd.offsets, kind)
    if not issubclass(offset, pd.offsets.BaseOffset):
        raise ValueError(f"{kind} is no time step")
    return offset(
        n, **options | {name: [text[:5] for text in options[name]] for name in ("start", "end") if name in options}
    )


def _times(since_epoch: Array, unit: str, zone: Any, name: Any) -> pd.Index:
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
