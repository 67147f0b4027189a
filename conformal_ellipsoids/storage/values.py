"""Plain values as JSON and arrays: numbers, text, labels, times and small tables.

A JSON object with a "type" is such a value. One without is a section of the schema. Each type is taken apart into
simpler values, and has a builder that puts it together again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments import Array
from . import numpy_values, pandas_values, python_values, time_values

ARRAY_KINDS = "biuf"
FAMILIES = (numpy_values, time_values, pandas_values, python_values)  # Python's last: the others subclass its types
BUILDERS: dict[str, Any] = {kind: build for family in FAMILIES for kind, build in family.BUILDERS.items()}


class Section(dict[str, Any]):
    """A part of the schema, with fixed keys. Unlike a user's mapping, it is written as a plain JSON object."""


class ValueEncoder:
    """Turns values into JSON, and collects the arrays that it refers to by number."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.numbers: dict[int, int] = {}  # by identity, so that shared matrices are saved once and stay shared

    def encode(self, value: Any) -> Any:
        if _is_json_scalar(value):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, Section):
            return {name: self.encode(_as_python(part)) for name, part in value.items()}
        if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS:
            if self.numbers.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                self.arrays.append(value)
            return {"type": "array", "number": self.numbers[id(value)]}
        kind, parts = _taken_apart(value)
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
    if kind == "array":
        return array(parts["number"])
    return BUILDERS[kind](**parts)


def _is_json_scalar(value: Any) -> bool:
    if isinstance(value, np.generic):
        return False
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or isinstance(value, int | str)


def _as_python(value: Any) -> Any:
    """Return a NumPy scalar as Python's, where both read alike. A level of 0.9 in single precision does not."""
    if isinstance(value, np.generic) and (value.dtype.kind in "biuU" or value.dtype == np.float64):
        return value.item()
    return value


def _taken_apart(value: Any) -> tuple[str, dict[str, Any]]:
    for family in FAMILIES:
        if (found := family.take_apart(value)) is not None:
            return found
    raise ValueError(
        f"A {type(value).__name__} cannot be saved as plain arrays and JSON, since only its own code could restore it. "
        "Use scale='auto' in place of a scale model of your own, text, numbers or times as labels and covariates, and "
        "one of pandas' own offsets as a time step; or pickle the object."
    )
